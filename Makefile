PYTHON ?= python3
BIN := .venv/bin
PACKAGES := datasets engine estimators strategies

# Python compiles what it imports, once. That is far less than pip would compile.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := install --quiet --no-compile

.PHONY: demo docs test test-long test-wheel pytest test-lowest lint paper bench bench-data bench-scale league clean

demo: .venv/installed
	$(BIN)/rollfolio run demo

docs: .venv/installed-docs
	rm -rf docs/generated build/site
	$(BIN)/sphinx-build --fail-on-warning --quiet docs build/site
	@echo "Open build/site/index.html"

test: lint pytest

pytest: .venv/installed-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

# The property tests, on ten times as many seeds.
test-long: .venv/installed-dev
	ROLLFOLIO_SEED_FACTOR=10 $(BIN)/pytest --numprocesses auto --dist loadgroup -m seeded

# The demo as on a slim container: from a wheel, with no extra, and no program on the PATH.
# The wheel is built from the source archive, so it shows that both are whole.
test-wheel: .venv/installed-dev
	rm -rf build/wheel && $(PYTHON) -m venv build/wheel
	$(BIN)/python -m build --quiet --outdir build/wheel/dist
	$(BIN)/twine check --strict build/wheel/dist/*
	build/wheel/bin/pip $(INSTALL) build/wheel/dist/*.whl
	cd build/wheel && timeout 300 env -i PATH=/nonexistent HOME="$$PWD" bin/rollfolio run demo
	test -s build/wheel/runs/out/demo/tearsheets/equal-weight.html

# Every dependency at the least version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv build/lowest
	sed -n '/^dependencies/,/^]/s/^ *"\([^>]*\)>=\([^,"]*\).*/\1==\2/p' pyproject.toml > build/lowest.txt
	build/lowest/bin/pip $(INSTALL) --constraint build/lowest.txt --editable '.[test]'
	build/lowest/bin/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

# mypy and import-linter cannot follow the package-dir mapping, so they get the installed layout as links.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed/rollfolio && mkdir -p build/typed/rollfolio
	cd build/typed/rollfolio && ln -s ../../../core/*.py .
	for name in $(PACKAGES); do ln -s ../../../$$name build/typed/rollfolio/$$name; done
	cd build/typed && ../../$(BIN)/mypy --config-file ../../pyproject.toml --strict \
		--explicit-package-bases -p rollfolio
	cd build/typed && ../../$(BIN)/lint-imports ../../pyproject.toml --no-cache

paper: .venv/installed
	$(BIN)/python benchmarks/paper.py

# PANELS adds files of returns as further markets.
league: .venv/installed-bench
	$(BIN)/rollfolio race league $(if $(PANELS),--set data.bad_returns=missing $(PANELS:%=--data %))

bench: .venv/installed-bench
	$(BIN)/python benchmarks/speed.py

bench-data: .venv/installed
	$(BIN)/python benchmarks/reading.py

bench-scale: .venv/installed
	$(BIN)/python benchmarks/scale.py

clean:
	rm -rf .venv build dist docs/generated *.egg-info

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Rollfolio needs Python 3.11 or later")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip $(INSTALL) --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip $(INSTALL) --editable '.[$*]'
	touch $@ .venv/installed
