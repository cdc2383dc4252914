"""Sizes past which input is refused, before it can exhaust the machine."""

import os

from rollfolio.errors import DataError

MAX_ASSETS = 50_000
MAX_DATES = 200_000
MAX_CELLS = 2_000_000_000
MAX_UNPACKED_BYTES = 16 * 2**30
# Tables of numbers pack about threefold. Small archives may pack as well as they like.
MAX_PACKING_RATIO = 200
RATIO_APPLIES_FROM = 256 * 2**20
MAX_MATRIX_BYTES = 32 * 2**30
MATRICES_PER_FIT = 8
COPIES_PER_DRAW = 4


def check_shape(dates: int, assets: int) -> None:
    for count, limit, what in (
        (assets, MAX_ASSETS, "assets"),
        (dates, MAX_DATES, "distinct dates"),
        (dates * assets, MAX_CELLS, "dates × assets"),
    ):
        if count > limit:
            raise DataError(
                f"the data has {count:,} {what} or more, and the limit is {limit:,}. "
                "Check `asset_column` and `date_column`, or split the data."
            )


def check_unpacked(name: str, unpacked: int, packed: int) -> None:
    limit = min(MAX_UNPACKED_BYTES, max(RATIO_APPLIES_FROM, MAX_PACKING_RATIO * packed))
    if unpacked > limit:
        raise DataError(
            f"{name} unpacks to more than the limit of {limit / 2**20:,.0f} MiB for an archive of "
            "its size. If it is genuine, unpack it and read the unpacked file."
        )


def check_market(periods: int, assets: int) -> None:
    """A market's history is drawn whole, in memory."""
    fits_in_memory(assets)
    most = min(MAX_DATES, _memory() // (COPIES_PER_DRAW * 8 * assets))
    if periods > most:
        raise DataError(
            f"a market of {assets:,} assets can have at most {most:,} periods here, not {periods:,}"
        )


def _memory() -> int:
    if not hasattr(os, "sysconf"):
        return MAX_MATRIX_BYTES
    return min(MAX_MATRIX_BYTES, os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))


def fits_in_memory(assets: int) -> int:
    """How many fits on this many assets can run at once. If not even one can, it raises."""
    available, needed = _memory(), MATRICES_PER_FIT * 8 * max(assets, 1) ** 2
    if needed > available:
        raise DataError(
            f"the p × p matrices of {assets:,} assets need about {needed / 2**30:.0f} GiB of "
            f"memory, and the limit here is {available / 2**30:.0f} GiB. "
            "Narrow the universe with `assets`, `exclude` or `membership`."
        )
    return available // needed
