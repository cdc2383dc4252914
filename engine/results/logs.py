"""The two tables that grow with both the history and the assets, and so are written as they come.

They are each rebalance's weights, and each month's contributions to the return.
"""

import datetime
import os
import shutil
import tempfile
import weakref
import zlib
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from rollfolio.assets import Array, Dates
from rollfolio.datasets.atomic import replacing
from rollfolio.engine import events
from rollfolio.engine.analysis.factors import CASH, COSTS, SPECIFIC, Factors, Groups, standardised
from rollfolio.engine.analysis.noise import NOISE
from rollfolio.engine.results.groups import groups_of_spec
from rollfolio.engine.simulation.backtest import Backtest
from rollfolio.engine.simulation.windows import Window

DATE = "datetime64[us]"
ROWS_BUFFERED = 60_000
# Contributions are worked out for a block of whole months at a time, of about so many cells.
BLOCK_CELLS, FEWEST_BLOCK_BARS, MOST_BLOCK_BARS = 30_000, 63, 252
# Of the variances by which the factors' regression is weighted.
HALFLIFE_BARS = 126


class OwnedFile:
    """A temporary file that is deleted with the object that owns it."""

    def __init__(self, name: str, contents: bytes | None = None) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="rollfolio-"), name)
        weakref.finalize(self, _remove, self.path.parent, os.getpid())
        if contents is not None:
            self.path.write_bytes(contents)

    def __reduce__(self) -> tuple[type, tuple[str, bytes]]:
        """A copy, which may be in another process, gets a file of its own."""
        return OwnedFile, (self.path.name, self.path.read_bytes())


def _remove(folder: Path, owner: int) -> None:
    if os.getpid() == owner:  # and not a forked child
        shutil.rmtree(folder, ignore_errors=True)


def _schema(texts: str, figures: str) -> Any:
    kinds = dict.fromkeys(texts.split(), pa.string()) | dict.fromkeys(figures.split(), pa.float64())
    return pa.schema({"date": pa.timestamp("us")} | kinds)


class Log(ABC):
    """A table's rows. With a `file`, they go there as they are made, while `writing`."""

    schema: ClassVar[Any]

    def __init__(self, file: Path | OwnedFile | None) -> None:
        self._owner = file
        self._waiting: list[Any] = []
        self._waiting_rows = 0
        self._writer: Any = None

    @property
    def file(self) -> Path | None:
        return self._owner.path if isinstance(self._owner, OwnedFile) else self._owner

    @contextmanager
    def writing(self) -> Iterator[None]:
        if self.file is None:
            yield
            return
        from pyarrow.parquet import ParquetWriter

        # Looking for repeats among the figures would take longer than writing them.
        keys = [field.name for field in self.schema if field.type != pa.float64()]
        options = {"use_dictionary": keys, "write_statistics": ["date"]}
        with (
            replacing(self.file) as file,
            ParquetWriter(file, self.schema, **options) as self._writer,
        ):
            yield
            self._flush()
        self._writer = None

    def frame(self) -> pd.DataFrame:
        frame: pd.DataFrame = pd.read_parquet(self.file) if self.file else self._table().to_pandas()
        return frame

    def _add(self, entry: Any, rows: int) -> None:
        self._waiting.append(entry)
        self._waiting_rows += rows
        if self._writer and self._waiting_rows >= ROWS_BUFFERED:
            self._flush()

    def _flush(self) -> None:
        self._writer.write_table(self._table())
        self._waiting, self._waiting_rows = [], 0
        pa.default_memory_pool().release_unused()  # or it would keep several batches for a while

    def _table(self) -> Any:
        if not self._waiting:
            return self.schema.empty_table()
        return pa.table(self._columns(self._waiting), schema=self.schema)

    @abstractmethod
    def _columns(self, entries: list[Any]) -> list[Any]: ...


class WeightsLog(Log):
    """A row for each trade and each asset that is eligible, held or being sold."""

    schema = _schema("strategy asset", "drifted target held risk_share")

    def __init__(self, assets: Sequence[str], file: Path | OwnedFile | None) -> None:
        super().__init__(file)
        self._assets = assets

    def add(self, trade: events.Rebalanced) -> None:
        self._add(trade, len(self._assets))

    def _columns(self, entries: list[events.Rebalanced]) -> list[Any]:
        drifted, target, held = (
            np.array([getattr(trade, name) for trade in entries])
            for name in ("drifted", "target", "weights")
        )
        has_row, variances = (drifted != 0) | (held != 0), np.full(held.shape, np.nan)
        for row, trade in enumerate(entries):
            has_row[row, trade.columns] = True
            if trade.variance_by_asset is not None:
                variances[row, trade.columns] = trade.variance_by_asset
        totals = np.nansum(variances, axis=1)
        rows, columns = np.nonzero(has_row)
        return [
            np.array([trade.decided for trade in entries], DATE)[rows],
            pa.array([trade.strategy for trade in entries]).take(rows),
            pa.array(self._assets).take(columns),
            *(weights[has_row] for weights in (drifted, target, held)),
            variances[has_row] / np.where(np.abs(totals) > NOISE**2, totals, np.nan)[rows],
        ]


class ContributionsLog(Log):
    """What each asset, each factor, the cash and the costs made in each month.

    That is in money, for a wealth of 1 at the run's start, so that any months can be added up. The
    loop only hands over each bar's arrays, and the sums are made for a block of bars at a time.
    """

    schema = _schema("strategy kind name", "contribution")

    def __init__(self, backtest: Backtest, file: Path | OwnedFile | None) -> None:
        super().__init__(file)
        panel, spec = backtest.panel, backtest.spec
        self._market = _FactorReturns(backtest, groups_of_spec(spec, panel.notes))
        factors = [*self._market.factors.names, SPECIFIC]
        self._names = {"asset": panel.assets, "factor": factors, "account": (CASH, COSTS)}
        self.model: dict[str, Any] = {"factors": factors}  # for the manifest
        # By strategy: the sum of each asset's weight times its return, and the wealth.
        self.total_gains: dict[str, Array] = defaultdict(float)  # type: ignore[arg-type]
        self._wealth: dict[str, float] = {}
        self._bars: dict[str, list[tuple[Array, Array, float, float]]] = defaultdict(list)
        self._months = panel.dates.astype("datetime64[M]").view(np.int64)
        bars = BLOCK_CELLS // len(panel.assets)
        self._block_bars = min(max(bars, FEWEST_BLOCK_BARS), MOST_BLOCK_BARS)
        self._start_block(backtest.earning_rows.start)

    def _start_block(self, row: int) -> None:
        last_month = self._months[min(row + self._block_bars, len(self._months)) - 1]
        self._block = slice(row, int(self._months.searchsorted(last_month, "right")))
        self._block_end: Any = self._market.panel.dates.item(self._block.stop - 1)

    def add_window(self, row: int, strategy: str, window: Window | None) -> None:
        """Take the assets that a strategy may hold after this row: none, once it has stopped."""
        self._market.add_window(row, strategy, window)

    def add(self, date: datetime.date, name: str, bar: tuple[Array, Array, float, float]) -> None:
        """Take a bar's opening weights, each asset's gain, the net return and the cost."""
        if date > self._block_end:
            self._end_block()
            self._start_block(self._block.stop)
        self._bars[name].append(bar)

    @contextmanager
    def writing(self) -> Iterator[None]:
        with super().writing():
            yield
            self._end_block()
        self.model |= {"checksum": self._market.checksum, "unknown": self._market.unknown}
        del self._market  # a result keeps none of the data

    def _end_block(self) -> None:
        if not self._bars:
            return
        panel, months = self._market.panel, self._months[self._block]
        stacked = {
            name: [*map(np.array, zip(*self._bars.pop(name), strict=True))]
            for name in [*self._bars]
        }
        held = [weights for weights, *_ in stacked.values()]
        returns, values = self._market.of_block(self._block, held)
        rf, dates = panel.rf[self._block], panel.dates[self._block]
        for name, (weights, gains, net, cost) in stacked.items():
            earned = slice(len(net))  # it may have stopped
            wealth = np.concatenate([[self._wealth.get(name, 1.0)], 1 + net]).cumprod()
            self._wealth[name] = wealth[-1]
            self.total_gains[name] += np.ones(len(net)) @ gains

            ends = np.append(
                (months[1 : len(net)] > months[: len(net) - 1]).nonzero(), len(net) - 1
            )
            into_months = (months[ends, None] == months[earned]) * wealth[:-1]
            exposures = self._market.factors.exposures_of(weights, values[earned])
            by_asset, by_factor = into_months @ gains, into_months @ (exposures * returns[earned])
            specific = by_asset.sum(axis=1) - by_factor.sum(axis=1)
            cash, costs = into_months @ ((1 - exposures[:, 0]) * rf[earned]), into_months @ -cost
            money = np.column_stack([by_asset, by_factor, specific, cash, costs])
            self._add((name, dates[ends], money), money.size)

    def _columns(self, entries: list[tuple[str, np.ndarray, Array]]) -> list[Any]:
        strategies, dates, blocks = zip(*entries, strict=True)
        money = np.concatenate(blocks)
        rows, columns = np.nonzero(money)
        entry_of_row = np.repeat(np.arange(len(entries)), list(map(len, blocks)))
        return [
            np.concatenate(dates).astype(DATE)[rows],
            pa.array(strategies).take(entry_of_row[rows]),
            pa.array([kind for kind, names in self._names.items() for _ in names]).take(columns),
            pa.array([name for names in self._names.values() for name in names]).take(columns),
            money[rows, columns],
        ]


class Logs(NamedTuple):
    """Each is named as its table is."""

    weights: WeightsLog
    contributions: ContributionsLog

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self.weights.writing(), self.contributions.writing():
            yield


class _FactorReturns:
    """The factors' returns, which all strategies share, for one block of bars after another."""

    def __init__(self, backtest: Backtest, groups: Groups) -> None:
        self.panel = panel = backtest.panel
        self.factors = Factors(groups, backtest.spec.exposures, panel.assets)
        self.checksum = 0  # of the factors' returns, which two runs may or may not share
        # By exposure: the largest share of assets without a value, and the first and last such bar.
        self.unknown: dict[str, dict[str, Any]] = {}
        self._tables = {name: backtest.tables.known[name] for name in backtest.spec.exposures}
        self._may_hold: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}  # names and columns
        self._holders = np.zeros(len(panel.assets), dtype=int)  # so many strategies may hold each
        self._universes = {0: self._holders == 0}  # by the row from which each holds
        self._squares, self._counts = np.zeros((2, len(panel.assets)))
        first = backtest.earning_rows.start
        self._remember(panel.rows(max(first - HALFLIFE_BARS, 0), first))

    def add_window(self, row: int, strategy: str, window: Window | None) -> None:
        nothing = (), np.empty(0, dtype=int)
        assets, columns = (window.assets, window.columns) if window else nothing
        earlier_assets, earlier_columns = self._may_hold.get(strategy, nothing)
        if assets is not earlier_assets and assets != earlier_assets:
            self._may_hold[strategy] = assets, columns
            self._holders[earlier_columns] -= 1
            self._holders[columns] += 1
            self._universes[row + 1] = self._holders > 0

    def of_block(self, rows: slice, held: Sequence[Array]) -> tuple[Array, Array]:
        """Return the factors' returns, and the exposures as they were known on each bar before.

        `held` has each strategy's weights, bars by assets, as far as it went.
        """
        panel, (starts, masks) = self.panel, zip(*self._universes.items(), strict=True)
        latest = np.searchsorted(starts, np.arange(rows.start, rows.stop), "right") - 1
        for start in starts[: latest[-1]]:
            del self._universes[start]
        # Where nothing changes, one row serves every bar.
        eligible = masks[latest[0]][None] if latest[0] == latest[-1] else np.array(masks)[latest]
        included = eligible
        if not eligible.all():  # a trigger or a delay keeps assets that are no longer eligible
            included = np.broadcast_to(eligible, (len(latest), len(panel.assets))).copy()
            for weights in held:
                included[: len(weights)] |= weights != 0
        values = np.empty((len(latest), len(self._tables), len(panel.assets)))
        for number, (name, table) in enumerate(self._tables.items()):
            known = table.along(panel.assets, rows.start - 1, rows.stop - 1)
            values[:, number] = standardised(known, eligible)
            self._note_unknown(name, included, ~np.isfinite(known), panel.dates[rows])
        precisions = self._precisions()
        returns, has_return = self._remember(panel.rows(rows.start, rows.stop))
        returns = self.factors.returns(returns, precisions * (included & has_return), values)
        self.checksum = zlib.crc32(returns.tobytes(), self.checksum)
        return returns, values

    def _note_unknown(
        self, name: str, included: np.ndarray, is_unknown: np.ndarray, dates: Dates
    ) -> None:
        shares = (included & is_unknown).sum(axis=1) / included.sum(axis=1).clip(min=1)
        if len(dates := dates[shares > 0]):
            seen = self.unknown.setdefault(name, {"share": 0.0, "first": str(dates[0])})
            seen |= {"share": max(seen["share"], float(shares.max())), "last": str(dates[-1])}

    def _precisions(self) -> Array:
        """An asset without a past counts as a typical one."""
        variances = self._squares / self._counts.clip(min=1e-300)
        known = np.sort(variances[variances > NOISE**2])
        if not len(known):
            return np.ones(len(variances))
        variances[self._counts == 0] = known[len(known) // 2]
        return np.asarray(1 / variances.clip(min=known[len(known) // 20]))

    def _remember(self, returns: Array) -> tuple[Array, Any]:
        """Add these rows to the variances. Return them without gaps, and where they had none."""
        has_return: Any = True
        count = len(returns)
        squares = np.einsum("tj,tj->j", returns, returns)
        if np.isnan(squares).any():
            has_return = ~np.isnan(returns)
            returns, count = np.where(has_return, returns, 0.0), has_return.sum(axis=0)
            squares = np.einsum("tj,tj->j", returns, returns)
        kept = 0.5 ** (len(returns) / HALFLIFE_BARS)
        self._squares, self._counts = kept * self._squares + squares, kept * self._counts + count
        return returns, has_return
