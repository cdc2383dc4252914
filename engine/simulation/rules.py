"""A backtest's settings, with what they name read and checked against the data."""

from dataclasses import dataclass

from rollfolio.assets import Array
from rollfolio.engine.simulation.costs import Costs
from rollfolio.engine.simulation.settings import BacktestOptions
from rollfolio.engine.simulation.universe import Membership


@dataclass(frozen=True)
class WindowRules:
    """What decides a window's bars and its assets."""

    length: int
    expanding: bool
    min_coverage: float
    max_gap_days: int
    membership: Membership | None
    max_length: int | None = None  # it expands to this, and then rolls
    min_history: int | None = None
    warm_starts: bool = True  # without them, a window that no strategy needs is not fitted
    needs_returns: bool = True  # an asset that is closed for most of the window is not eligible

    def has_bars_of(self, other: "WindowRules") -> bool:
        mine, theirs = ((own.length, own.max_length, own.min_history) for own in (self, other))
        return mine == theirs

    def first_row(self, last_row: int) -> int:
        if self.max_length is not None:
            return max(last_row + 1 - self.max_length, 0)
        return 0 if self.expanding else max(last_row + 1 - self.length, 0)


@dataclass(frozen=True)
class Today:
    """The last bar, when the aim is today's weights. A real account may replace the backtest's."""

    row: int
    held: Array | None = None
    wealth: float | None = None


@dataclass(frozen=True)
class Rules:
    options: BacktestOptions
    window: WindowRules  # of the strategies that have none of their own
    first_row: int  # of every strategy's first rebalance
    costs: Costs
    freezes: bool  # on_closed is "freeze", and some asset is closed at some time
    stop_on_ruin: bool
    today: Today | None = None

    @property
    def holds_on_error(self) -> bool:
        """A failure in the history must not keep a strategy from today's decision."""
        return self.options.on_error == "hold" or self.today is not None
