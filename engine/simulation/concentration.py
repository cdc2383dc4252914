"""Finding an asset that takes a large weight because its price has nearly stopped moving.

A takeover bid does that. A bond fund moves little too, but it never moved as the others do.
"""

from collections.abc import Iterator

import numpy as np

from rollfolio.assets import Array
from rollfolio.datasets.panel import Panel
from rollfolio.frequency import is_daily
from rollfolio.notices import Notice

# A weight is large above this, and above so many times an equal share.
LARGE_WEIGHT, EQUAL_SHARES = 0.15, 3
# Moves are measured over blocks of a month of days, or of so many slower bars.
DAILY_BLOCK, SLOWER_BLOCK, MOST_BLOCKS = 21, 12, 60
# Its latest move is below this share of the median asset's, and of its own usual move.
STILL_BELOW = 0.25
# In a tenth of the blocks, it moved more than this share of the median asset's move.
ALIKE_ABOVE = 0.5
# And then it moved as a stock does: by more than this, times the root of a year's bars.
STOCK_LIKE_ABOVE = 0.08
# The warning is given again when the weight has grown by this factor.
GROWTH = 1.25


class PinnedPrices:
    """Watches one strategy's targets, and names each such asset."""

    def __init__(self, panel: Panel) -> None:
        self._panel = panel
        self._block = DAILY_BLOCK if is_daily(panel.periods_per_year or 0) else SLOWER_BLOCK
        self._next_look: dict[int, float] = {}  # by asset: the row from which to look at it again
        self._warned_at: dict[int, float] = {}  # the size of its weight

    def warnings(
        self, row: int, columns: np.ndarray, weights: Array, again: bool
    ) -> Iterator[Notice]:
        """Look at the `weights` of the eligible `columns`. `again` repeats earlier warnings."""
        least = min(max(LARGE_WEIGHT, EQUAL_SHARES / len(columns)), 0.5)
        for k in np.flatnonzero(np.abs(weights) > least).tolist():
            column, size = columns[k], abs(weights[k])
            is_new = size > GROWTH * self._warned_at.get(column, 0.0)
            if not (again or (is_new and self._next_look.get(column, 0) <= row)):
                continue
            self._next_look[column] = row + self._block // 4
            if self._has_stopped(row, columns, k):
                self._warned_at[column] = size
                asset = self._panel.assets[column]
                text = (
                    f"{asset} gets a weight of {weights[k]:.0%} because it has lately moved far "
                    "less than it used to. If its price is stale or pinned, its risk is "
                    "understated. Set `max_weight` or `asset_bounds`, or `exclude` it"
                )
                yield Notice(text, "pinned-price", assets=[asset], subject=asset)

    def _has_stopped(self, row: int, columns: np.ndarray, k: int) -> bool:
        if (count := min((row + 1) // self._block, MOST_BLOCKS)) < 2:
            return False
        latest = np.abs(self._panel.rows(row + 1 - self._block, row + 1)[:, columns]).sum(axis=0)
        # Assets with gaps sort last, which can only raise the median.
        if latest[k] > STILL_BELOW * np.sort(latest)[len(latest) // 2]:
            return False  # as nearly always, and then no history needs to be read
        sizes = np.abs(self._panel.rows(row + 1 - count * self._block, row + 1)[:, columns])
        blocks = sizes.reshape(count, self._block, len(columns))
        known = np.count_nonzero(~np.isnan(blocks), axis=1)
        moves = np.nansum(blocks, axis=1) / np.where(known > self._block // 4, known, np.nan)
        moves = moves[~np.isnan(moves[:, k])]
        its_moves, typical = moves[:, k], np.nanmedian(moves, axis=1).clip(min=1e-12)
        if len(its_moves) < 2 or its_moves[-1] >= STILL_BELOW * typical[-1]:
            return False
        usual, alike = (
            np.quantile(x, 0.9, method="higher") for x in (its_moves, its_moves / typical)
        )
        is_change = (
            its_moves[-1] / typical[-1] < STILL_BELOW * alike
            and its_moves[-1] < STILL_BELOW * usual
        )
        was_lively = usual * (self._panel.periods_per_year or 1) ** 0.5 > STOCK_LIKE_ABOVE
        return bool(is_change and was_lively and alike > ALIKE_ABOVE)
