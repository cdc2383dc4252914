"""The examples in the manual and the docstrings run, and the manual's links lead somewhere."""

import doctest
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

import rollfolio as rf

BLOCK = r"^```(\w+)\n(.*?)^```"
PAGES = [
    page
    for folder in (".", "docs", "docs/methods")
    for page in sorted((ROOT / folder).glob("*.md"))
]
WITH_EXAMPLES = [name for name in rf.__all__ if ">>>" in (getattr(rf, name).__doc__ or "")]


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
        elif language != "math":
            assert language == "sh"
            for command in re.findall(r"^rollfolio (?!.*--scheduler)(.*)", code, re.MULTILINE):
                cli(tmp_path, *shlex.split(command))
    for link in re.findall(r"\]\(([\w./-]+)", text):
        assert (page.parent / link).exists(), link


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_docstrings_example_runs_on_its_own_and_prints_what_it_says(name, no_pages):
    text, names = getattr(rf, name).__doc__, {"__name__": "__main__"}
    example = doctest.DocTestParser().get_doctest(text, names, name, None, 0)
    outcome = doctest.DocTestRunner(verbose=False).run(example)
    assert outcome.attempted and not outcome.failed


def test_each_main_class_and_function_has_an_example():
    """The others are errors, short forms of GMV's keys, or shown in their plugin's example."""
    helpers = r"(check|register)_\w+|\w*(Error|Context)|Bounds|Exposure|Memory|Rates|Record|Truth"
    others = set(rf.__all__) - {*WITH_EXAMPLES, "events"}
    main = {name for name in others if not re.fullmatch(helpers, name)}
    assert {name for name in main if not issubclass(getattr(rf, name), rf.Constraint)} == set()


def test_the_examples_pass_pyright_against_the_installed_layout(tmp_path):
    pyright = shutil.which("pyright", path=str(Path(sys.executable).parent))
    if pyright is None:
        pytest.skip("pyright is not installed: it comes with the extra [dev]")
    copy_as_installed(tmp_path / "site")
    (tmp_path / "examples").mkdir()
    codes = [script.read_text("utf-8") for script in sorted(ROOT.glob("examples/*.py"))]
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
