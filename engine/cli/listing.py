"""`rollfolio list`, `init`, `runs` and `compare`: what there is to use, and what has been run."""

import json
import shutil
from collections.abc import Mapping, Sequence
from glob import glob
from pathlib import Path
from typing import Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from rollfolio.datasets.markets import MARKETS
from rollfolio.datasets.named import DATASETS
from rollfolio.engine.analysis.metrics import METRICS
from rollfolio.engine.cli import terminal
from rollfolio.engine.files import check_export_name
from rollfolio.engine.results.manifest import (
    DEFAULT_ROOT,
    INCOMING,
    current_manifest,
    rerun_status,
    status_of,
)
from rollfolio.engine.spec.config import (
    bundled,
    bundled_folder,
    load_its_plugins,
    load_plugins,
    read_config,
)
from rollfolio.errors import ConfigError
from rollfolio.estimators.base import ESTIMATORS
from rollfolio.notices import prefixed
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


def list_runs(folder: Path | None) -> None:
    root, rows = folder or DEFAULT_ROOT, []
    if folder and not folder.is_dir():
        raise ConfigError(f"folder not found: {folder}")
    for place in (root, *sorted(root.glob("*"))):
        if place.name != INCOMING and (manifest := current_manifest(place)):
            started = manifest.get("started", "")[:16].replace("T", " ")
            source = manifest.get("data", {}).get("source", "")
            status, count = status_of(place, manifest), len(manifest.get("strategies", ()))
            if rerun := rerun_status(place):
                status += f" (rerun {rerun})"
            rows.append([manifest["name"], status, started, source, str(place), str(count)])
    if not rows:
        terminal.say(f"There are no runs under {root}. Try: rollfolio run demo")
        return
    headings = ["name", "status", "started (UTC)", "data", "folder", "strategies"]
    terminal.show_table(f"Runs under {root}", headings, rows, text_columns=5)


def compare_runs(
    folders: Sequence[str],
    out: Path,
    baseline: str | None,
    start: str | None,
    end: str | None,
    horizon: int | None,
) -> None:
    from rollfolio.engine.results.comparison import Compared
    from rollfolio.engine.results.verdict import answer, details

    check_export_name(out)
    load_plugins([])  # an installed metric can then be measured on the shared dates
    # A shell on Windows expands no pattern.
    found = ([name] if Path(name).exists() else sorted(glob(name)) or [name] for name in folders)  # noqa: PTH207
    runs = [folder for each in found for folder in each]
    comparison = Compared(runs, baseline, start, end, horizon=horizon)
    comparison.save(out)
    tests = {
        "sharpe_difference_p_holm": ("p (Sharpe)", ".3f"),
        "volatility_ratio_p_holm": ("p (variance)", ".3f"),
        "horizon_ratio_p_holm": ("p (horizon)", ".3f"),
    }
    table = comparison.table.set_axis(list(comparison.entries))
    tests |= terminal.metric_columns(
        comparison.metric_columns.get(n, n) for n in comparison.metric_names
    )
    terminal.tell(comparison.warnings)
    for name, run in comparison.runs.items():
        terminal.tell(prefixed(f"{name}: ", notice) for notice in run.warnings)
    terminal.show_frame(
        comparison.span, table.rename_axis("strategy").reset_index(), terminal.SUMMARY | tests
    )
    terminal.show(f"\n{answer(comparison)}\n{details(comparison)}")
    terminal.say(f"Report: {out}")
