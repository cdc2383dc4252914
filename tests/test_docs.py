"""The docs' examples run, and the references name every key."""

import re
import shlex
import subprocess
import sys

import pytest
from helpers import ROOT, cli

from rollfolio.datasets.markets import MARKETS
from rollfolio.engine.config import schema
from rollfolio.estimators.base import ESTIMATORS
from rollfolio.strategies.base import ALLOCATORS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path):
    """A block that starts with `# name.ext` is that file. Others run in order."""
    text = page.read_text("utf-8")
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if file := re.match(r"# (\w+\.\w+)\n", code):
            (tmp_path / file[1]).write_text(code, encoding="utf-8")
        elif language == "python":
            done = subprocess.run(
                [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True
            )
            assert done.returncode == 0, done.stderr
        else:
            assert language == "sh"
            for command in re.findall(r"^rollfolio (?!.*--scheduler)(.*)", code, re.MULTILINE):
                cli(tmp_path, *shlex.split(command))
    for link in re.findall(r"\]\(([\w./-]+)", text):
        assert (page.parent / link).exists(), link


def test_the_references_name_every_key():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    named = ESTIMATORS.classes | ALLOCATORS.classes | MARKETS
    models = [schema.DataOptions, schema.BacktestOptions, schema.StudyOptions, *named.values()]
    words = {*named, *(key for model in models for key in model.model_fields)}
    assert [word for word in words if f"`{word}" not in text] == []
