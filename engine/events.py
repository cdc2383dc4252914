"""What listeners receive.

A listener is any function of one `Event`. Weights have an entry for every asset in the data, except
in a `Decision`, and must not be changed.

Within a bar, events come in this order: `Delisted`, `Returned`, `Earned`, `Drifted`,
`UniverseChanged`, `Fitted`, `Decided` or `Skipped`, `Noted`, `Unfilled`, `CapExceeded`,
`LiquidityAssumed`, `Rebalanced`, `Filled`, `Paid`, `Ruined` and `BarClosed`. But a delayed trade or
a fill comes before the day's decision, and a strategy that a bar's returns ruin is paid and ruined
at once. `Earned`, `Drifted` and `Paid` come on each bar out of sample, and `BarClosed` on each from
the first rebalance on.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import date

import numpy as np

from rollfolio.assets import Array
from rollfolio.notices import Notice
from rollfolio.strategies.decision import Decision, Fit

__all__ = [
    "BarClosed",
    "CapExceeded",
    "Decided",
    "Decision",
    "Delisted",
    "Drifted",
    "Earned",
    "Event",
    "Filled",
    "Fit",
    "Fitted",
    "LiquidityAssumed",
    "Listener",
    "Noted",
    "Paid",
    "Rebalanced",
    "Returned",
    "Ruined",
    "Skipped",
    "Unfilled",
    "UniverseChanged",
]


def _no_weights() -> Array:
    return np.empty(0)


@dataclass(frozen=True, slots=True)
class Event:
    """Something that happened on the bar dated `date`."""

    date: date


@dataclass(frozen=True, slots=True)
class Earned(Event):
    """A strategy earned the bar's total return `gross`, before costs."""

    strategy: str
    gross: float


@dataclass(frozen=True, slots=True)
class Drifted(Event):
    """A strategy's `weights` after the bar's returns, and before any trade."""

    strategy: str
    weights: Array


@dataclass(frozen=True, slots=True)
class UniverseChanged(Event):
    """The `size` eligible assets differ from the last rebalance's."""

    entered: tuple[str, ...]
    exited: tuple[str, ...]
    size: int


@dataclass(frozen=True, slots=True)
class Fitted(Event):
    """The estimator with this label was fitted, once for all of its strategies."""

    estimator: str
    fit: Fit


@dataclass(frozen=True, slots=True)
class Decided(Event):
    """An allocator chose weights for `columns`, chose to hold, or failed.

    `held` has the weights that it started from, with any orders in flight. `forecast_variance` is
    the predicted variance, corrected by the strategy's `record` of so many holding periods.
    """

    strategy: str
    columns: np.ndarray
    decision: Decision
    held: Array = field(default_factory=_no_weights)
    forecast_variance: float = float("nan")
    record: int = 0


@dataclass(frozen=True, slots=True)
class Skipped(Event):
    """A strategy's trigger did not fire, so it keeps the weights `held`, and nothing is traded."""

    strategy: str
    columns: np.ndarray  # the eligible assets
    decision: Decision
    held: Array


@dataclass(frozen=True, slots=True)
class Noted(Event):
    """A notice about costs, frozen assets or a limit. The `kind` "failure" means a cost failed."""

    strategy: str
    kind: str
    message: Notice
    traceback: str = ""


@dataclass(frozen=True, slots=True)
class Rebalanced(Event):
    """An order from `drifted` to `target` was traded, which left the strategy with `weights`.

    `decided` is the last date that its estimator saw. The orders for the closed assets in `waiting`
    are not in `turnover`, which is None for a free purchase. `active_variance` and
    `variance_by_asset` are the decision's.
    """

    strategy: str
    decided: date
    columns: np.ndarray  # the eligible assets
    drifted: Array
    target: Array
    turnover: float | None
    predicted_variance: float
    weights: Array = field(default_factory=_no_weights)
    waiting: tuple[str, ...] = ()
    forecast_variance: float = float("nan")
    active_variance: float = float("nan")
    variance_by_asset: Array | None = None


@dataclass(frozen=True, slots=True)
class Filled(Event):
    """`assets` were closed for the rebalance decided on `decided`, and have now been traded."""

    strategy: str
    decided: date
    assets: tuple[str, ...]
    turnover: float | None
    weights: Array


@dataclass(frozen=True, slots=True)
class CapExceeded(Event):
    """Trades that were forced after the decision took `excess` more than `max_turnover`."""

    strategy: str
    excess: float


@dataclass(frozen=True, slots=True)
class LiquidityAssumed(Event):
    """These traded `assets` have no known traded value.

    With `has_fallback` they got the 5th percentile of the others'. Without, no asset has one.
    """

    strategy: str
    assets: tuple[str, ...]
    has_fallback: bool


@dataclass(frozen=True, slots=True)
class Returned(Event):
    """A delisted asset, of which `weight` was sold on `sold`, is back with the return `move`."""

    strategy: str
    asset: str
    move: float
    sold: date
    weight: float


@dataclass(frozen=True, slots=True)
class Delisted(Event):
    """`delisting_return` was applied to held assets that are delisted."""

    strategy: str
    assets: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Unfilled(Event):
    """Assets were delisted between a decision and its trade. Their weight stays in cash."""

    strategy: str
    assets: tuple[str, ...]


@dataclass(frozen=True, slots=True)
class Paid(Event):
    """A strategy's account of one out-of-sample bar. The last three add up to `cost`."""

    strategy: str
    gross: float
    net: float
    rf: float
    turnover: float
    cost: float
    impact: float = 0.0
    trading_cost: float = 0.0
    holding_cost: float = 0.0


@dataclass(frozen=True, slots=True)
class Ruined(Event):
    """A `net` return of −100% or worse. Unless `on_ruin` says otherwise, the strategy stops."""

    strategy: str
    net: float
    stopped: bool


@dataclass(frozen=True, slots=True)
class BarClosed(Event):
    """The last event of a bar: `done` of `total` bars have been simulated."""

    done: int
    total: int


Listener = Callable[[Event], None]
