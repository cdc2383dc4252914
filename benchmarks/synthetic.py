"""Large long-format files of synthetic returns, written four years at a time."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet

SCHEMA = pa.schema([("date", pa.date32()), ("asset", pa.string()), ("return", pa.float64())])


def write_long(path: Path, assets: int, days: int) -> None:
    """Like the market `equity`, but drawn from its factors, so that it needs no p × p matrix."""
    rng = np.random.default_rng(0)
    beta, sector = rng.normal(1.0, 0.3, assets).clip(0.2, 2.0), np.arange(assets) % 10
    exposure, specific = rng.uniform(0.6, 1.4, assets), rng.lognormal(0.0, 0.3, assets)
    names = pa.array([f"A{number:04}" for number in range(assets)])
    dates = np.busday_offset("1830-01-04", np.arange(days), roll="forward")
    kind = pyarrow.csv.CSVWriter if path.suffix == ".csv" else pyarrow.parquet.ParquetWriter
    with kind(path, SCHEMA) as writer:
        for first in range(0, days, 1008):
            block = dates[first : first + 1008]
            returns = 0.16 * rng.standard_normal((len(block), 1)) * beta
            returns += 0.11 * rng.standard_normal((len(block), 10))[:, sector] * exposure
            returns += 0.22 * rng.standard_normal((len(block), assets)) * specific
            returns *= np.sqrt(3 / rng.chisquare(5, (len(block), 1)) / 252)
            columns = np.tile(np.arange(assets), len(block))
            cells = [
                block.repeat(assets),
                names.take(columns),
                returns.clip(-0.7, 2).round(6).ravel(),
            ]
            writer.write_table(pa.table(cells, schema=SCHEMA))
