"""Writing a panel as clean Parquet or DuckDB."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from rollfolio.datasets.atomic import replacing
from rollfolio.datasets.panel import Panel
from rollfolio.errors import DataError

DATABASE_SUFFIXES = (".duckdb", ".db", ".ddb")
# Left to itself, a newer DuckDB writes files that older ones cannot open.
OLDEST_STORAGE = "v1.0.0"


def check_target(target: Path, overwrite: bool) -> None:
    if target.suffix.lower() not in (".parquet", *DATABASE_SUFFIXES):
        raise DataError(f"{target.name} must end in .parquet or .duckdb")
    if target.is_dir() or (target.exists() and not overwrite):
        raise DataError(f"{target} exists. Choose another name, or pass --overwrite for a file.")


def write_panel(panel: Panel, target: Path) -> None:
    """A long table, `date, asset, return` and `rf` if there is one, so names stay values."""
    fields = [("date", pa.date32()), ("asset", pa.string()), ("return", pa.float64())]
    schema = pa.schema(fields + ([("rf", pa.float64())] if panel.rf.any() else []))
    target.parent.mkdir(parents=True, exist_ok=True)
    with replacing(target) as temporary:
        if target.suffix.lower() == ".parquet":
            with pq.ParquetWriter(temporary, schema) as writer:
                for batch in _batches(panel, schema):
                    writer.write_batch(batch)
            return
        try:
            with duckdb.connect(
                str(temporary), config={"storage_compatibility_version": OLDEST_STORAGE}
            ) as connection:
                batches = pa.RecordBatchReader.from_batches(schema, _batches(panel, schema))
                connection.from_arrow(batches).create("returns")
        except duckdb.Error as error:
            raise OSError(str(error)) from None
        finally:
            temporary.with_name(f"{temporary.name}.wal").unlink(missing_ok=True)


def _batches(panel: Panel, schema: Any) -> Iterator[Any]:
    names = pa.array(panel.assets)
    for first, block in panel.blocks():
        rows, columns = np.nonzero(~np.isnan(block))
        arrays = [panel.dates[first + rows], names.take(columns), block[rows, columns]]
        yield pa.record_batch([*arrays, panel.rf[first + rows]][: len(schema)], schema=schema)
