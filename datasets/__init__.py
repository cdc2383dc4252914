"""Files, DuckDB, named datasets and synthetic markets, as returns."""

from rollfolio.datasets.markets import Equity, Market, SparseFactor, Toeplitz, register
from rollfolio.datasets.panel import Truth
from rollfolio.datasets.source import read_returns
from rollfolio.datasets.table import Table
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
