import gc
import os
import shutil
from pathlib import Path

import pytest

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Workers take seconds to start, so a command has them only where a test asks with --jobs.
os.environ.setdefault("LOKY_MAX_CPU_COUNT", "1")
gc.set_threshold(50_000)
pytest.register_assert_rewrite("helpers")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if "seed" in item.fixturenames:
            item.add_marker("seeded")


def pytest_collection_finish():
    gc.freeze()  # or every full collection would search all the libraries


@pytest.fixture(autouse=True)
def private_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ROLLFOLIO_CACHE", str(tmp_path / "cache"))


@pytest.fixture
def no_pages(monkeypatch):
    """Store runs without their report and tear-sheets, which take seconds."""
    from rollfolio.engine.run.runner import Runner

    publish = Runner.publish

    def without_report(runner, result):
        runner.report = False
        publish(runner, result)

    monkeypatch.setattr(Runner, "publish", without_report)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    with sync_playwright() as playwright:
        found = shutil.which("chromium") or shutil.which("google-chrome")
        if not found and not Path(playwright.chromium.executable_path).exists():
            assert not os.environ.get("CI"), "CI must install Chromium"
            pytest.skip("no chromium on PATH, so no page can be opened")
        yield playwright.chromium.launch(executable_path=found, args=quiet)
