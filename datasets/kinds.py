"""Telling prices from returns, for a file that comes without a config."""

from pathlib import Path

import numpy as np

from rollfolio.assets import Array
from rollfolio.datasets.load import open_values
from rollfolio.datasets.options import ReadOptions
from rollfolio.errors import DataError

MOST_CELLS = 2_000_000
FEWEST_VALUES = 8
# A column of prices is near its last value, by this share of the column's deviation. Returns are
# 1.4 deviations from theirs.
PRICES_BELOW, RETURNS_ABOVE = 0.6, 0.8
LEAST_SHARE_OF_FALLS = 0.1


def kind_of_values(file: Path, options: ReadOptions) -> tuple[str, str]:
    """Return the `kind` that the values show, and the evidence. Refuse if they show none."""
    try:
        values, are_log_returns = _sample(file, options)
    except DataError as error:
        try:  # some layouts can be read only as prices
            values, are_log_returns = _sample(file, options.model_copy(update={"kind": "prices"}))
        except DataError:
            raise error from None
    if are_log_returns:
        return "log_returns", "the values are named so"
    columns = [column[np.isfinite(column)] for column in values.T]
    columns = [column for column in columns if len(column) >= FEWEST_VALUES and column.std() > 0]
    steps = np.array([np.diff(column).std() / column.std() for column in columns])
    falls = np.array([(column < 0).mean() for column in columns])
    are_prices = (steps < PRICES_BELOW) & (falls < LEAST_SHARE_OF_FALLS)
    are_returns = (steps > RETURNS_ABOVE) & (falls >= LEAST_SHARE_OF_FALLS)
    if 2 * are_prices.sum() > len(columns) and not are_returns.any():
        return "prices", "the values are positive, and each is near the one before"
    if 2 * are_returns.sum() > len(columns) and not _has_price_levels(columns, are_prices):
        return "returns", "the values rise and fall around zero"
    raise DataError(
        f"{file.name} could hold prices or returns. Say which: --kind prices, or --kind returns."
    )


def _has_price_levels(columns: list[Array], are_smooth: np.ndarray) -> bool:
    """A smooth column of small values may be an interest rate, which the data check points out."""
    return any(columns[k].mean() > 1 for k in np.flatnonzero(are_smooth))


def _sample(file: Path, options: ReadOptions) -> tuple[Array, bool]:
    with open_values(file, options) as values:
        blocks, cells = [np.empty((0, len(values.names)))], 0
        for _, block in values.blocks:
            blocks.append(block.copy())
            if (cells := cells + int(np.isfinite(block).sum())) > MOST_CELLS:
                break
        assets = len(values.names) - bool(options.rate_column)
        return np.concatenate(blocks)[:, :assets], values.are_log_returns
