PYTHON ?= python3
BIN := .venv/bin
PACKAGES := datasets engine estimators strategies

# Python compiles what it imports, once. That is far less than pip would compile.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := install --quiet --no-compile

.PHONY: demo test pytest test-lowest lint paper bench bench-data bench-scale league clean

demo: .venv/installed
	$(BIN)/rollfolio run demo

test: lint pytest

pytest: .venv/installed-dev
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadgroup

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
	rm -rf .venv build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Rollfolio needs Python 3.11 or later")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip $(INSTALL) --editable .
	touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip $(INSTALL) --editable '.[$*]'
	touch $@ .venv/installed
