"""`rollfolio check` and `rollfolio import`."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rollfolio.datasets.named import DATASETS
from rollfolio.datasets.options import ReadOptions
from rollfolio.engine.cli import terminal
from rollfolio.engine.files import paths_in, refuse_overwriting
from rollfolio.engine.spec.config import bundled, load_config, load_spec, parse_override
from rollfolio.engine.spec.spec import DataOptions, Spec
from rollfolio.engine.spec.strategies import assign
from rollfolio.errors import ConfigError
from rollfolio.notices import SERIOUS
from rollfolio.settings import checked


def _is_config(file: str) -> bool:
    is_bundled = file in bundled() and file not in DATASETS and not Path(file).exists()
    return is_bundled or file.lower().endswith(".toml")


def _data_settings(kind: str | None, unit: str | None, overrides: Sequence[str]) -> list[str]:
    flags = [f"{key}={value}" for key, value in (("kind", kind), ("unit", unit)) if value]
    return [override.removeprefix("data.") for override in (*flags, *overrides)]


def _in_config(settings: Sequence[str]) -> list[str]:
    return [s if s.startswith(("tables.", "backtest.")) else f"data.{s}" for s in settings]


def data_options(
    file: str, kind: str | None, unit: str | None, overrides: Sequence[str]
) -> DataOptions:
    settings = _data_settings(kind, unit, overrides)
    if _is_config(file):
        data = load_config(file, _in_config(settings))[0].data
        if data.market is not None:
            raise ConfigError("this config has a synthetic market, and no file")
        return data
    values: dict[str, Any] = {
        "dataset" if file in DATASETS and not Path(file).exists() else "path": file
    }
    for setting in settings:
        assign(values, *parse_override(setting))
    return checked(DataOptions, values, ConfigError)


def check_file(file: str, kind: str | None, unit: str | None, overrides: Sequence[str]) -> None:
    """Exit status 2 means that a run would refuse the data."""
    from rollfolio.datasets import quality
    from rollfolio.datasets.source import inspect_named_or_path

    spec = _spec_with_tables(file, _data_settings(kind, unit, overrides))
    with tempfile.TemporaryDirectory(prefix="rollfolio-") as scratch:
        staged = Path(scratch, "returns")
        if spec is not None and spec.source.markets:
            panel, findings, options = spec.source.read(staged), quality.Findings(), ReadOptions()
        else:
            data = data_options(file, kind, unit, overrides)
            options = data.reading()
            panel, findings = inspect_named_or_path(data.path, data.dataset, options, staged)
        bad_returns = findings.describe(panel)
        try:
            quality.enforce(panel, findings, options)
            if spec is not None:
                from rollfolio.engine.simulation.backtest import prepare_backtest
                from rollfolio.engine.simulation.tables import warn_of_look_ahead_in

                # Without a run, there is no telling which tables a user's plugin reads.
                tables = prepare_backtest(spec, panel, Path(scratch)).tables
                warn_of_look_ahead_in(tables.known, tables, panel)
        finally:
            sections: dict[str, Sequence[str]] = {
                f"How {panel.source} is read": panel.notes.facts,
                "Bad returns": bad_returns,
                "Warnings": [n for n in panel.notes.warnings if n.severity == SERIOUS],
                "Notes": [n for n in panel.notes.warnings if n.severity != SERIOUS],
            }
            for title, lines in sections.items():
                if lines:
                    terminal.show("\n  ".join([title, *lines]))
    if not findings.bad and not panel.notes.warnings:
        terminal.show("Nothing is suspect.")


def _spec_with_tables(file: str, settings: Sequence[str]) -> Spec | None:
    """A config's spec, if it may read more than its data."""
    if _is_config(file):
        overrides = _in_config(settings)
        config = load_config(file, overrides)[0]
        if config.study is None and (config.tables or config.data.market is not None):
            return load_spec(file, overrides)
    return None


def convert_file(file: str, data: DataOptions, out: Path, overwrite: bool) -> None:
    from rollfolio.datasets.export import check_target, write_panel
    from rollfolio.datasets.source import open_source

    refuse_overwriting([out], [Path(file), *paths_in(data)])
    check_target(out, overwrite)
    with tempfile.TemporaryDirectory(prefix="rollfolio-") as scratch:
        panel = open_source(data.path, data.dataset, None, data.reading(), Path(scratch, "returns"))
        terminal.tell(panel.notes.warnings)
        write_panel(panel, out)
    terminal.show(
        f"Wrote {out}: returns of {len(panel.assets):,} assets on {len(panel.dates):,} dates."
    )
    if panel.delistings:
        terminal.show(
            "Its returns include the file's delisting returns: set no `delisting_return`."
        )
    if panel.rf.any():
        terminal.show('To use its risk-free rate, set risk_free = { column = "rf" }.')
