"""A finished run's tables: writing them and opening them."""

import logging
from pathlib import Path
from typing import Any

import pandas as pd

from rollfolio.datasets.atomic import replacing
from rollfolio.engine.results.figures import SUMMARY_COLUMNS
from rollfolio.engine.results.recorder import COLUMNS, WEIGHTS
from rollfolio.engine.results.result import Result
from rollfolio.engine.results.tables import weights_in_batches
from rollfolio.engine.store.folder import DEFAULT_ROOT, rerun_status, status_of
from rollfolio.engine.store.manifest import check_format
from rollfolio.engine.store.publishing import TABLES, current_file, current_manifest
from rollfolio.engine.store.text import file_name, read_csv, write_csv
from rollfolio.errors import ConfigError

# These exist only where they have rows.
OPTIONAL = ("errors", "edges", "positions", "order_fees", "factors", "signals")
STUDY_TABLES = ("diagnostics", "notices", "edges", "errors")
STUDY_FIGURES = ("n", "p", "replications")


def _small_tables(result: Result) -> list[str]:
    """All but the weights, which are written as they are made and read only when asked for."""
    tables = TABLES if result.manifest["kind"] == "backtest" else STUDY_TABLES
    return [name for name in tables if name != "weights"]


def save_tables(result: Result, folder: Path) -> None:
    for name in _small_tables(result):
        if name not in OPTIONAL or len(result.table(name)):
            with replacing(folder / f"{name}.parquet") as temporary:
                result.table(name).to_parquet(temporary, index=False)
    write_csv(result.summary, folder / "summary.csv")


def save_weights(result: Result, folder: Path) -> None:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    with replacing(folder / "weights.parquet") as file, ParquetWriter(file, WEIGHTS) as writer:
        for batch in weights_in_batches(result):
            writer.write_table(pa.Table.from_pandas(batch, WEIGHTS), max(len(batch), 1))


def complete_run(run: str | Path) -> tuple[Path, dict[str, Any]]:
    """Find a finished run or race by its folder or its name. Return the folder and the manifest."""
    places = [Path(run), DEFAULT_ROOT / run, DEFAULT_ROOT / file_name(str(run))]
    folder = next((place.resolve() for place in places if current_manifest(place)), None)
    if folder is None or (manifest := current_manifest(folder)) is None:
        raise ConfigError(f"{run} is not a Rollfolio run. `rollfolio runs` lists them.")
    check_format(folder, manifest)
    if manifest["status"] != "complete":
        raise ConfigError(
            f"{folder} is not complete: its status is {status_of(folder, manifest)}. "
            "Run the same command again to resume it."
        )
    if status := rerun_status(folder):
        logging.getLogger("rollfolio").warning(
            "%s has the results of %s. A later run there has not replaced them: its status is %s.",
            *(folder, manifest["started"], status),
        )
    return folder, manifest


def open_run(run: str | Path) -> Result:
    folder, manifest = complete_run(run)
    if manifest["kind"] == "race":
        raise ConfigError(f"{folder} is a race: see its report.html, or open it with load_race")

    def load(table: str) -> pd.DataFrame:
        now = current_manifest(folder) or {}
        if now.get("id", now) != manifest.get("id", manifest):
            raise ConfigError(f"{folder} has been run again since it was opened. Open it again.")
        name = "summary.csv" if table == "summary" else f"{table}.parquet"
        file = current_file(folder, name)
        if table in OPTIONAL and file is None:
            return pd.DataFrame(columns=COLUMNS[table].split())
        if manifest["kind"] == "study" and table not in (*STUDY_TABLES, "summary"):
            raise ConfigError(f"a study has no {table}: it measures errors, and keeps no ledger")
        file = file or folder / name
        try:
            if table == "summary":
                swept = {
                    key for own in manifest.get("sweeps", {}).values() for key in own["settings"]
                }
                figures = SUMMARY_COLUMNS if manifest["kind"] == "backtest" else STUDY_FIGURES
                text = {f"{key}_setting" if key in figures else key for key in swept}
                return read_csv(file, ("strategy", "market", "reason", *text))
            return pd.read_parquet(file)
        except (OSError, ValueError) as error:
            raise ConfigError(f"{file} is missing or damaged ({error}). Run it again.") from None

    result = Result(manifest, load, folder)
    # Once loaded, they stay usable if the folder is run again.
    for table in ("summary", *_small_tables(result)):
        result.table(table)
    return result
