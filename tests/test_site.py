"""The site builds offline, with its gallery; its links hold; and its reference is whole."""

import os
import re
import shutil
import socket
import subprocess
import sys
from html import unescape
from urllib.parse import unquote

import pytest
from helpers import DATA, ROOT
from sphinx.util.inventory import InventoryFile

import rollfolio as rf
from rollfolio.datasets.options import RiskFree, SideFile
from rollfolio.engine.spec.races import RaceOptions
from rollfolio.engine.spec.spec import BacktestOptions, DataOptions, ReportOptions, StudyOptions
from rollfolio.settings import Component
from rollfolio.strategies.strategy import StrategySettings

pytestmark = pytest.mark.xdist_group("site")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Built from a copy, behind a proxy that refuses every download. This runs the gallery."""
    root = tmp_path_factory.mktemp("site")
    for folder in ("docs", "examples"):
        shutil.copytree(ROOT / folder, root / folder, ignore=shutil.ignore_patterns("generated"))
    for page in ROOT.glob("*.md"):
        shutil.copy(page, root)
    kept = {k: v for k, v in os.environ.items() if not re.search("(?i)proxy|rollfolio_data", k)}
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        offline = {"HTTPS_PROXY": f"http://127.0.0.1:{closed.getsockname()[1]}"}
        done = subprocess.run(
            [sys.executable, "-m", "sphinx", "--fail-on-warning", "--quiet", "docs", "html"],
            cwd=root,
            env=kept | offline | {"ROLLFOLIO_CACHE": str(root / "cache")},
            capture_output=True,
            text=True,
        )
    assert done.returncode == 0, done.stdout + done.stderr
    return root / "html"


def test_every_link_leads_somewhere_and_nothing_is_loaded_from_elsewhere(site):
    pages = {page: page.read_text("utf-8") for page in site.rglob("*.html")}
    anchors = {page: set(re.findall(r' id="(.*?)"', text)) for page, text in pages.items()}
    for page, text in pages.items():
        assert "generated:" not in text, page
        for tag, address in re.findall(r'<(\w+) [^>]*?(?:href|src)="([^"]*)"', text):
            if "//" in address:
                assert tag == "a", (page, address)
                continue
            path, _, anchor = unquote(address).partition("#")
            target = (page.parent / path.partition("?")[0]).resolve() if path else page
            assert target.exists() and (not anchor or anchor in anchors[target]), (page, address)


def text_of(page):
    html = page.read_text("utf-8").replace("<dd>", " ")
    return unescape(re.sub(r"<.*?>", "", html, flags=re.DOTALL))


@pytest.fixture(scope="module")
def entries(site):
    """All that the search can lead to."""
    inventory = InventoryFile.loads((site / "objects.inv").read_bytes(), uri="").data
    return {name for names in inventory.values() for name in names}


def test_the_reference_has_every_public_name_member_and_flag(site, entries):
    pages = [*site.glob("generated/*.html"), site / "commands.html", site / "data.html"]
    words = set(re.findall(r"[\w-]+", " ".join(map(text_of, pages))))
    for line in (DATA / "interface.txt").read_text("utf-8").splitlines():
        name, _, rest = line.partition(":")
        if name.startswith("rollfolio "):
            assert {f"{name} {flag}" for flag in rest.split()} <= entries, line
        elif not name.startswith(("[", "config")):
            assert {word.lstrip(".") for word in rest.split()} <= words, line
        if "." in name and name != "engine.events":
            assert {f"rollfolio.{name}", f"rollfolio.{name.partition('.')[2]}"} & entries, name


def test_the_reference_explains_every_key_of_a_config_and_of_a_plugin(entries):
    tables = {
        "data": DataOptions.model_fields,
        "backtest": BacktestOptions.model_fields,
        "report": ReportOptions.model_fields,
        "study": StudyOptions.model_fields,
        "race": [*RaceOptions.model_fields, "markets"],
        "tables": rf.Table.model_fields.keys() - {"frame"},
        "strategies": [*StrategySettings.model_fields, "estimator", "allocator", "label"],
        "risk_free": RiskFree.model_fields.keys() - {*DataOptions.model_fields, "series"},
        "side_file": SideFile.model_fields.keys() - {*DataOptions.model_fields, "frame"},
        "config": ["name", "plugins"],
    }
    assert {f"{table}.{key}" for table, keys in tables.items() for key in keys} <= entries
    for name in rf.__all__:
        if isinstance(plugin := getattr(rf, name), type) and issubclass(plugin, Component):
            shared = rf.GMV.model_fields if "budget" in plugin.model_fields else ()
            for key in plugin.model_fields.keys() - {"label"}:
                assert f"{'GMV' if key in shared else name}.{key}" in entries


def test_a_configs_keys_are_shown_as_toml_with_their_defaults(site):
    config, python = text_of(site / "config.html"), text_of(site / "generated" / "running.html")
    shown = ["window (required)", "min_coverage = 0.95", 'on_closed = "wait"', '"start" or "end"']
    assert all(text in config for text in [*shown, "expanding = false", "{AAA = 25}"])
    assert all(text in python for text in ["expanding = False", '{"AAA": 25}'])
    assert not re.findall(r"estimator \(required|a Series|DataFrame|None", config)


def test_formulas_are_typeset(site):
    assert "<mfrac>" in (site / "methods" / "allocators.html").read_text("utf-8")
    assert [page.name for page in site.glob("methods/*.html") if "$" in text_of(page)] == []


def test_each_example_has_its_picture_and_says_where_a_dataset_is_absent(site):
    scripts = sorted(ROOT.glob("examples/*.py"))
    assert scripts
    for script in scripts:
        page = (site / "generated" / "gallery" / f"{script.stem}.html").read_text("utf-8")
        assert f"sphx_glr_{script.stem}_001.png" in page
        fell_back = "is needed, but the download failed" in page
        assert fell_back == ("dataset=" in script.read_text("utf-8")), script


def test_pages_fit_a_phone_and_the_search_leads_to_a_key(site, browser):
    page = browser.new_page(viewport={"width": 360, "height": 800})
    for path in site.rglob("*.html"):
        page.goto(path.as_uri())
        assert page.locator(".content").evaluate("box => box.scrollWidth") <= 360, path
    page.goto(f"{(site / 'search.html').as_uri()}?q=max_gap_days")
    page.locator("#search-results li a").first.click()
    page.wait_for_url("**/config.html*")
    assert "closed, not delisted" in page.locator(":target").inner_text()
