"""Files, DuckDB, named datasets and synthetic markets, as returns."""

from rollfolio.datasets.frames import read_returns
from rollfolio.datasets.panel import Truth
from rollfolio.datasets.synthetic.market import Equity, Market, SparseFactor, Toeplitz, register
from rollfolio.datasets.tables.table import Table
from rollfolio.errors import DataError

__all__ = [
    "DataError",
    "Equity",
    "Market",
    "SparseFactor",
    "Table",
    "Toeplitz",
    "Truth",
    "read_returns",
    "register",
]
