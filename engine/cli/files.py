"""`rollfolio check` and `rollfolio import`."""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rollfolio.datasets.named import DATASETS
from rollfolio.datasets.options import checked
from rollfolio.engine.cli import terminal
from rollfolio.engine.config.loading import assign, load_config, parse_override
from rollfolio.engine.config.schema import DataOptions
from rollfolio.engine.errors import ConfigError
from rollfolio.engine.store.inputs import paths_in, refuse_overwriting


def data_options(
    file: str, kind: str | None, unit: str | None, overrides: Sequence[str]
) -> DataOptions:
    flags = [f"{key}={value}" for key, value in (("kind", kind), ("unit", unit)) if value]
    settings = [override.removeprefix("data.") for override in (*flags, *overrides)]
    if file.lower().endswith(".toml"):
        data = load_config(file, [f"data.{setting}" for setting in settings])[0].data
        if data.market is not None:
            raise ConfigError("this config has a synthetic market, and no file")
        return data
    values: dict[str, Any] = {
        "dataset" if file in DATASETS and not Path(file).exists() else "path": file
    }
    for setting in settings:
        assign(values, *parse_override(setting))
    return checked(DataOptions, values, ConfigError)


def check_file(data: DataOptions) -> None:
    """Exit status 2 means that a run would refuse the data."""
    from rollfolio.datasets import quality
    from rollfolio.datasets.source import inspect_named_or_path

    options = data.reading()
    with tempfile.TemporaryDirectory(prefix="rollfolio-") as scratch:
        panel, findings = inspect_named_or_path(
            data.path, data.dataset, options, Path(scratch, "returns")
        )
        sections = {
            f"How {panel.source} is read": panel.notes.facts,
            "Bad returns": findings.describe(panel),
            "Warnings": panel.notes.warnings,
        }
        for title, lines in sections.items():
            if lines:
                terminal.show("\n  ".join([title, *lines]))
        quality.enforce(panel, findings, options)
    if not findings.bad and not panel.notes.warnings:
        terminal.show("Nothing is suspect.")


def convert_file(file: str, data: DataOptions, out: Path, overwrite: bool) -> None:
    from rollfolio.datasets.export import check_target, write_panel
    from rollfolio.datasets.source import open_source

    refuse_overwriting([out], [Path(file), *paths_in(data)])
    check_target(out, overwrite)
    with tempfile.TemporaryDirectory(prefix="rollfolio-") as scratch:
        panel = open_source(data.path, data.dataset, None, data.reading(), Path(scratch, "returns"))
        terminal.warn(panel.notes.warnings)
        write_panel(panel, out)
    terminal.show(
        f"Wrote {out}: returns of {len(panel.assets):,} assets on {len(panel.dates):,} dates."
    )
    if panel.rf.any():
        terminal.show('To use its risk-free rate, set risk_free = { column = "rf" }.')
