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


def _in_config(overrides: Sequence[str]) -> list[str]:
    """For these two commands, a key of [data] needs no "data." in front."""
    return [
        o if o.startswith(("data.", "tables.", "backtest.")) else f"data.{o}" for o in overrides
    ]


def _data_options(file: str, overrides: Sequence[str]) -> DataOptions:
    if _is_config(file):
        data = load_config(file, _in_config(overrides))[0].data
        if data.market is not None:
            raise ConfigError("this config has a synthetic market, and no file")
        return data
    values: dict[str, Any] = {
        "dataset" if file in DATASETS and not Path(file).exists() else "path": file
    }
    for override in overrides:
        assign(values, *parse_override(override.removeprefix("data.")))
    return checked(DataOptions, values, ConfigError)


def check_file(file: str, overrides: Sequence[str]) -> None:
    """Exit status 2 means that a run would refuse the data."""
    from rollfolio.datasets import quality
    from rollfolio.datasets.source import inspect_named_or_path

    spec = _spec_with_tables(file, _in_config(overrides))
    with tempfile.TemporaryDirectory(prefix="rollfolio-") as scratch:
        staged = Path(scratch, "returns")
        if spec is not None and spec.source.markets:
            panel, findings, options = spec.source.read(staged), quality.Findings(), ReadOptions()
        else:
            data = _data_options(file, overrides)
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


def _spec_with_tables(file: str, overrides: Sequence[str]) -> Spec | None:
    """A config's spec, if it may read more than its data."""
    if _is_config(file):
        config = load_config(file, overrides)[0]
        if config.study is None and (config.tables or config.data.market is not None):
            return load_spec(file, overrides)
    return None


def convert_file(file: str, overrides: Sequence[str], out: Path, overwrite: bool) -> None:
    from rollfolio.datasets.export import check_target, write_panel
    from rollfolio.datasets.source import open_source

    data = _data_options(file, overrides)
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
