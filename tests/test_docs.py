"""The docs' examples run, and the references name every key."""

import json
import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from forked import run_forked
from helpers import ROOT, cli, copy_as_installed

from rollfolio.datasets.markets import MARKETS
from rollfolio.engine.spec import config as schema
from rollfolio.estimators.base import ESTIMATORS
from rollfolio.strategies.base import ALLOCATORS
from rollfolio.strategies.constraints import CONSTRAINTS
from rollfolio.strategies.costs import COSTS
from rollfolio.strategies.forecasts import FORECASTS
from rollfolio.strategies.triggers import TRIGGERS

BLOCK = r"^```(\w+)\n(.*?)^```"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path):
    """A block that starts with `# name.ext` is that file. Others run in order."""
    text = page.read_text("utf-8")
    for language, code in re.findall(BLOCK, text, re.DOTALL | re.MULTILINE):
        if file := re.match(r"# (\w+\.\w+)\n", code):
            (tmp_path / file[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            done = run_forked(code, [], tmp_path)
            assert done.returncode == 0, done.stderr
        else:
            assert language == "sh"
            for command in re.findall(r"^rollfolio (?!.*--scheduler)(.*)", code, re.MULTILINE):
                cli(tmp_path, *shlex.split(command))
    for link in re.findall(r"\]\(([\w./-]+)", text):
        assert (page.parent / link).exists(), link


def test_the_references_name_every_key():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    named = ESTIMATORS.classes | ALLOCATORS.classes | FORECASTS.classes | MARKETS.classes
    named |= CONSTRAINTS.classes | COSTS.classes | TRIGGERS.classes
    models = [schema.DataOptions, schema.BacktestOptions, schema.StudyOptions, *named.values()]
    words = {*named, *(key for model in models for key in model.model_fields)}
    assert [word for word in words if f"`{word}" not in text] == []


def test_the_examples_pass_pyright_against_the_installed_layout(tmp_path):
    pyright = shutil.which("pyright", path=str(Path(sys.executable).parent))
    if pyright is None:
        pytest.skip("pyright is not installed: it comes with the extra [dev]")
    copy_as_installed(tmp_path / "site")
    (tmp_path / "examples").mkdir()
    cells = json.loads((ROOT / "docs/example.ipynb").read_text("utf-8"))["cells"]
    codes = ["\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")]
    for page in PAGES:
        blocks = re.findall(BLOCK, page.read_text("utf-8"), re.DOTALL | re.MULTILINE)
        codes += [code for language, code in blocks if language == "python"]
    for number, code in enumerate(codes):
        named = re.match(r"# (\w+\.py)\n", code)
        (tmp_path / "examples" / (named[1] if named else f"e{number}.py")).write_text(code, "utf-8")
    settings = {"include": ["examples"], "extraPaths": ["site"], "reportUnusedExpression": False}
    (tmp_path / "pyrightconfig.json").write_text(json.dumps(settings))
    command = [pyright, "--pythonpath", sys.executable]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_example_notebook_runs_and_has_no_outputs(tmp_path):
    cells = json.loads((ROOT / "docs" / "example.ipynb").read_text("utf-8"))["cells"]
    code = [cell for cell in cells if cell["cell_type"] == "code"]
    assert code and not any(cell["outputs"] or cell["execution_count"] for cell in code)
    script = "\n".join("".join(cell["source"]) for cell in code)
    done = run_forked(script, [], tmp_path)
    assert done.returncode == 0, done.stderr
