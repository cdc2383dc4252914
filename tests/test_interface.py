"""The public interface is what tests/data/interface.txt lists, and all of it is explained."""

import ast
import inspect
import re
import subprocess
import sys
import tomllib
from importlib import import_module

import pytest
import typer
from helpers import DATA, ROOT
from pydantic import BaseModel

import rollfolio
from rollfolio.datasets.markets import MARKETS
from rollfolio.datasets.named import DATASETS
from rollfolio.engine import Compared, Portfolio, Race, Result
from rollfolio.engine.analysis.metrics import METRICS
from rollfolio.engine.cli.app import app
from rollfolio.engine.spec import config as schema
from rollfolio.engine.spec.config import bundled
from rollfolio.estimators.base import ESTIMATORS
from rollfolio.strategies.base import ALLOCATORS
from rollfolio.strategies.constraints import CONSTRAINTS
from rollfolio.strategies.costs import COSTS
from rollfolio.strategies.forecasts import FORECASTS
from rollfolio.strategies.triggers import TRIGGERS

MODULES = ["", "datasets", "estimators", "strategies", "engine", "engine.events"]
SOURCE = ["core", "datasets", "estimators", "strategies", "engine"]


# These have other members too, which the reports use, and which are private.
RESULTS = {
    Compared: "baseline save table verdict",
    Portfolio: "frontier plot risk stress",
    Race: "assets cells plot ranking save table tests verdict warnings",
}


def module_at(path):
    return import_module(f"rollfolio.{path}".rstrip("."))


def members(value):
    """A function's arguments; a class's fields or arguments, then its methods and properties."""
    if inspect.isfunction(value) or inspect.ismethod(value):
        return list(inspect.signature(value).parameters)
    if not isinstance(value, type) or issubclass(value, Exception):
        return []
    if value in RESULTS:
        return [f".{name}" for name in RESULTS[value].split()]
    if issubclass(value, BaseModel):
        arguments = list(value.model_fields)
    else:
        arguments = [] if value is Result else list(inspect.signature(value).parameters)
    inherited = str if issubclass(value, str) else BaseModel
    own = [name for name in dir(value) if name[0] != "_" and not hasattr(inherited, name)]
    return arguments + [f".{name}" for name in own if name not in arguments]


def interface():
    for path in MODULES:
        module = module_at(path)
        yield from (
            (f"{path}.{name}".lstrip("."), members(getattr(module, name)))
            for name in (module.__all__ if path else ["Notice"])  # the others are the packages'
        )
    yield "config", schema.Config.model_fields
    yield "[data]", schema.DataOptions.model_fields
    yield "[backtest]", schema.BacktestOptions.model_fields
    yield "[study]", schema.StudyOptions.model_fields
    yield "[report]", schema.ReportOptions.model_fields
    registries = {
        "estimators": ESTIMATORS.classes,
        "allocators": ALLOCATORS.classes,
        "forecasts": FORECASTS.classes,
        "constraints": CONSTRAINTS.classes,
        "costs": COSTS.classes,
        "triggers": TRIGGERS.classes,
        "metrics": METRICS.classes,
    }
    for kind, classes in (registries | {"markets": MARKETS.classes}).items():
        built_in = (name for name, cls in classes.items() if cls.__module__.startswith("rollfolio"))
        yield kind, sorted(built_in)
    yield "datasets", DATASETS
    yield "bundled configs", bundled()
    group = typer.main.get_command(app)
    for name, command in {"": group, **group.commands}.items():
        flags = [flag for option in command.params for flag in option.opts if flag[0] == "-"]
        yield f"rollfolio {name}".strip(), flags


def test_the_interface_changes_only_on_purpose():
    """Add to the list when a name is meant to be public. Nothing may ever leave it."""
    lines = [" ".join([f"{name}:", *words]) for name, words in interface()]
    assert lines == (DATA / "interface.txt").read_text("utf-8").splitlines()


def imported_by(node):
    if isinstance(node, ast.ImportFrom):
        assert not node.level, "imports are absolute, so that this test can follow them"
        return [f"{node.module}.{alias.name}" for alias in node.names]
    return [alias.name for alias in node.names] if isinstance(node, ast.Import) else []


def test_no_package_uses_anothers_underscored_names():
    folders = {file.parent for name in SOURCE for file in (ROOT / name).rglob("*.py")}
    for folder in folders:
        nodes = [n for file in folder.glob("*.py") for n in ast.walk(ast.parse(file.read_bytes()))]
        attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
        stored = [n for n in nodes if isinstance(getattr(n, "ctx", None), ast.Store)]
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        defined |= {getattr(node, "attr", getattr(node, "id", "")) for node in stored}
        used = {node.attr for node in attributes if re.fullmatch(r"_[a-z]\w*", node.attr)}
        assert used - defined - {"_exit"} == set(), folder
        package = ".".join(["rollfolio", *folder.relative_to(ROOT).parts])
        for path in (path for node in nodes for path in imported_by(node)):
            owner, is_private, _ = path.partition("._")
            is_own = package in (owner, owner.rpartition(".")[0])
            assert not (path.startswith("rollfolio.") and is_private and not is_own), (folder, path)


def test_one_import_has_every_public_name():
    packages = [module_at(path) for path in MODULES[1:5]]
    homes = {name: each for each in packages for name in each.__all__ if name != "register"}
    assert set(rollfolio.__all__) == {*homes, "Notice"} and not hasattr(rollfolio, "register")
    assert all(getattr(rollfolio, name) is getattr(home, name) for name, home in homes.items())
    for_editors = ast.walk(ast.parse((ROOT / "core" / "__init__.py").read_bytes()))
    seen = {path.rpartition(".")[2] for node in for_editors for path in imported_by(node)}
    assert seen >= set(rollfolio.__all__) <= set(dir(rollfolio))
    declared = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    assert rollfolio.__version__ == declared and rollfolio.optimize is rollfolio.optimise


def test_the_import_loads_no_library():
    code = "import sys, rollfolio; print({'numpy', 'pandas', 'pydantic'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("path", MODULES[1:])
def test_help_explains_every_public_name_and_setting(path):
    module = module_at(path)
    for name in {*module.__all__, "Notice"} - {"Listener"}:
        value = getattr(rollfolio if name == "Notice" else module, name)
        text = value.__doc__ or ""
        assert text and not text.startswith(f"{name}("), name
        for member in members(value):
            if member.startswith("."):
                if member[1:] in getattr(value, "__dataclass_fields__", ()):
                    assert f"`{member[1:]}`" in text, name + member
                    continue
                method = getattr(value, member[1:])
                assert (own := inspect.getdoc(method)), name + member
                for argument in set(members(method)) - {"self", "cls"}:
                    assert re.search(rf"\b{argument}\b", own), f"{name}{member}: {argument}"
            elif path != "engine.events" and member != "label":
                assert re.search(rf"\b{member}\b", text), f"{name}: {member}"
