"""`make bench-data`: a long CSV, against DuckDB's own reader and pivot."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import common
import duckdb
from synthetic import write_long

from rollfolio.datasets import read_returns

ASSETS = 1000


def measure(days: int, folder: Path) -> list[str]:
    write_long(file := folder / f"{days}.csv", ASSETS, days)

    def with_duckdb() -> None:
        with duckdb.connect() as connection:
            connection.execute("SET enable_progress_bar = false")
            connection.execute("CREATE TABLE cells AS FROM read_csv(?)", [str(file)])
            connection.sql('PIVOT cells ON asset USING first("return") ORDER BY date').df()

    ours, theirs = common.seconds(lambda: read_returns(file), 3), common.seconds(with_duckdb, 3)
    return [f"{days * ASSETS:,}", f"{ours:.2f} s", f"{theirs:.2f} s", f"{ours / theirs:.2f}"]


def rows() -> Iterator[list[str]]:
    with tempfile.TemporaryDirectory() as scratch:
        yield from (measure(days, Path(scratch)) for days in (1000, 10_000))


if __name__ == "__main__":
    print(f"{ASSETS} assets on {common.hardware()}; DuckDB {duckdb.__version__}")
    common.print_table(["rows", "read_returns, with its check", "DuckDB", "ratio"], rows())
