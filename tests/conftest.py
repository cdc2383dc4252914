import gc
import os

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
