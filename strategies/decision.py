"""A decision: what an allocator answered, and what the account trades."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from rollfolio.assets import Array
from rollfolio.estimators.estimate import Diagnostics
from rollfolio.notices import Notice

if TYPE_CHECKING:
    from rollfolio.strategies.optimiser.program import Program

Edge = tuple[str, str, float]


@dataclass(frozen=True)
class Fit:
    """The record of one estimator's fit on one window.

    `diagnostics` and `repairs` are the estimate's, and `seconds` is the time that it took. `edges`
    has the strongest partial correlations as (asset, asset, value), at the last rebalance only.
    `tables` names those that it read.
    """

    diagnostics: Diagnostics
    repairs: list[Notice]
    seconds: float
    edges: list[Edge] = field(default_factory=list)
    tables: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Decision:
    """What one strategy made of one fit.

    `target` has a weight for each eligible asset. It is None to hold, and on a failure, which
    `failure` and `traceback` then describe. `predicted_variance` is per period. `errors` holds e_v,
    e_v_inverse, e_w and e_r where the market's truth is known, and `notes` the allocator's remarks.
    `tables` names those that the allocator or the trigger read.

    `fired` is False if the strategy's trigger did not fire. Under a volatility target, `scale` is
    what the budget was multiplied by, and `correction` what the predicted variance was. Under a
    limit on tracking error, `active_variance` is the predicted variance against the index.
    `limits` has the stated limits, in a form that is private. So are the `scores` of a race or a
    study, which a listener never gets.
    """

    target: Array | None = None
    fit: Fit | None = None
    predicted_variance: float = float("nan")
    errors: list[float] | None = None
    notes: list[Notice] = field(default_factory=list)
    failure: str | None = None
    traceback: str = ""
    tables: list[str] = field(default_factory=list)
    fired: bool = True
    scale: float = 1.0
    correction: float | None = None
    active_variance: float = float("nan")
    limits: "Program | None" = field(default=None, repr=False)
    scores: list[list[float]] | None = field(default=None, repr=False)

    @property
    def weights(self) -> Array:
        """The `target` of a decision that has one."""
        if self.target is None:
            raise AttributeError("this decision holds or has failed, so it has no weights")
        return self.target
