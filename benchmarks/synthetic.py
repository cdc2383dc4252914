"""Large long-format files of synthetic returns, written four years at a time."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

from rollfolio.datasets import Equity

SCHEMA = pa.schema([("date", pa.date32()), ("asset", pa.string()), ("return", pa.float64())])


def write_long(path: Path, assets: int, days: int) -> None:
    market, rng = Equity(n_assets=assets, periods=days), np.random.default_rng(0)
    truth = market.truth(rng)
    names = pa.array([f"A{number:04}" for number in range(assets)])
    dates = np.busday_offset("1830-01-04", np.arange(days), roll="forward")
    kind = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with kind(path, SCHEMA) as writer:
        for first in range(0, days, 1008):
            block = dates[first : first + 1008]
            returns = market.model_copy(update={"periods": len(block)}).draw(truth, rng)
            columns = np.tile(np.arange(assets), len(block))
            cells = [
                block.repeat(assets),
                names.take(columns),
                returns.clip(-0.7, 2).round(6).ravel(),
            ]
            writer.write_table(pa.table(cells, schema=SCHEMA))
