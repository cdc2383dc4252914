"""A plugin's key follows all the code behind it, and nothing else."""

import importlib
import sys

import pytest

from rollfolio.engine.run import keys
from rollfolio.estimators import LedoitWolf

FILES = {
    "keyed_plugin.py": (
        "from rollfolio.estimators import LedoitWolf\n"
        "import keyed_helper\n"
        "class Mine(LedoitWolf):\n"
        "    def later(self):\n"
        "        from keyed_package.inner import SIZE\n"
    ),
    "keyed_helper.py": "import keyed_helpers_helper\n",
    "keyed_helpers_helper.py": "import keyed_helper\n",  # a cycle
    "keyed_package/__init__.py": "from .keyed_unused import *\n",
    "keyed_package/keyed_unused.py": "",
    "keyed_package/inner.py": "SIZE = 1\n",
    "keyed_unused.py": "",
}


@pytest.fixture
def plugin(tmp_path, monkeypatch):
    (tmp_path / "keyed_package").mkdir()
    for name, code in FILES.items():
        (tmp_path / name).write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module("keyed_plugin").Mine
    for name in [name for name in sys.modules if name.startswith("keyed_")]:
        del sys.modules[name]


def key(value, reuse_plugins=True):
    return keys.digest(keys.identity(value, reuse_plugins))


@pytest.mark.parametrize("file", FILES)
def test_an_edit_changes_the_key_if_the_plugin_can_reach_the_file(plugin, tmp_path, file):
    before = key(plugin())
    (tmp_path / file).write_text(FILES[file] + "EDITED = True\n")
    assert (key(plugin()) == before) == (file == "keyed_unused.py")


def test_an_installed_plugins_imports_are_followed_too(plugin, tmp_path, monkeypatch):
    installed = tmp_path / "site-packages"
    installed.mkdir()
    (installed / "keyed_installed.py").write_text(FILES["keyed_plugin.py"])
    monkeypatch.syspath_prepend(installed)
    component = importlib.import_module("keyed_installed").Mine()
    before = key(component)
    (tmp_path / "keyed_helper.py").write_text("EDITED = True\n")
    assert key(component) != before


def test_a_label_that_no_code_reads_is_not_in_the_key(plugin):
    assert key(plugin(label="a")) == key(plugin(label="b")) != key(LedoitWolf(label="a"))


def test_built_in_work_is_reused_even_where_plugins_work_is_not(plugin):
    assert key(plugin(), reuse_plugins=False) != key(plugin(), reuse_plugins=False)
    assert key(LedoitWolf(), reuse_plugins=False) == key(LedoitWolf())


def test_a_class_made_inside_a_function_is_never_reused():
    class Local(LedoitWolf):
        pass

    assert key(Local()) != key(Local())


def test_only_the_users_own_modules_count_as_theirs(plugin):
    modules = keys.users_modules()
    assert {"keyed_plugin", "keyed_helper", "keyed_helpers_helper"} <= modules.keys()
    assert not {"numpy", "json.decoder", "sys", "rollfolio.engine"} & modules.keys()
