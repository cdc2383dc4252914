"""`rollfolio list` and `rollfolio init`."""

import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from rollfolio.datasets.named import DATASETS
from rollfolio.datasets.synthetic.market import MARKETS
from rollfolio.engine.cli import terminal
from rollfolio.engine.config.loading import bundled, bundled_folder, load_its_plugins, read_config
from rollfolio.engine.config.plugins import load_plugins
from rollfolio.engine.results.metrics import METRICS
from rollfolio.errors import ConfigError
from rollfolio.estimators.base import ESTIMATORS
from rollfolio.settings import Component
from rollfolio.strategies.base import ALLOCATORS
from rollfolio.strategies.constraints import CONSTRAINTS
from rollfolio.strategies.costs import COSTS
from rollfolio.strategies.forecasts import FORECASTS
from rollfolio.strategies.triggers import TRIGGERS

STARTER = ("config.toml", "my_strategies.py")


def show_catalogue(config: str | None) -> None:
    load_plugins([])
    if config:
        load_its_plugins(*read_config(config, []))
    _show_classes("Estimators", ESTIMATORS.classes)
    _show_classes("Allocators", ALLOCATORS.classes)
    _show_classes("Forecasts", FORECASTS.classes)
    _show_classes("Constraints", CONSTRAINTS.classes)
    _show_classes("Costs", COSTS.classes)
    _show_classes("Triggers", TRIGGERS.classes)
    _show_classes("Metrics", METRICS.classes)
    _show_classes("Markets (synthetic)", MARKETS.classes)
    terminal.show("Datasets")
    for name, dataset in DATASETS.items():
        terminal.show(f"  {name}: {dataset.description}")
    terminal.show(f"\nBundled configs\n  {', '.join(bundled())}")


def _show_classes(title: str, classes: Mapping[str, type[BaseModel]]) -> None:
    terminal.show(title)
    for name, cls in sorted(classes.items()):
        summary = (cls.__doc__ or "").strip().partition("\n")[0]
        terminal.show(f"  {name}: {summary}".removesuffix(": "))
        for key, field in cls.model_fields.items():
            if key != "label":
                terminal.show(f"      {_setting(key, field):<27} {_meaning(field)}".rstrip())
    terminal.show("")


def _meaning(field: FieldInfo) -> str:
    """The field's description, or else the words that it may take."""
    if field.description or get_origin(field.annotation) is not Literal:
        return field.description or ""
    return ", ".join(map(str, get_args(field.annotation)))


def _setting(key: str, field: FieldInfo) -> str:
    if field.is_required():
        return f"{key}=(required)"
    default = field.get_default(call_default_factory=True, validated_data={})
    shown = default.display_name if isinstance(default, Component) else default
    return key if default is None else f"{key}={json.dumps(shown, default=str)}"


def write_starter(folder: Path) -> None:
    if taken := [name for name in STARTER if (folder / name).exists()]:
        raise ConfigError(f"{folder / taken[0]} exists, and is left alone. Choose another folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for name in STARTER:
        shutil.copyfile(bundled_folder() / "starter" / name, folder / name)
    terminal.show(f"Wrote {' and '.join(STARTER)}. Next: rollfolio run {folder / STARTER[0]}")
