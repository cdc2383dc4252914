"""Correcting a risk forecast, which is too low because an optimiser seeks out estimation errors.

The correction is the strategy's own record of realised against predicted risk. Until that is long
enough, the strategy is fitted on the window's earlier part, and its portfolio is tried on the rest.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from rollfolio.assets import Array
from rollfolio.engine.analysis.noise import NOISE
from rollfolio.engine.simulation.contexts import AccountState, PluginFailure, allocator_context
from rollfolio.engine.simulation.ledger import Ledger
from rollfolio.engine.simulation.windows import TablesOnBar, Window
from rollfolio.estimators import Estimate, Estimator, Memory
from rollfolio.estimators.twins import fit_distinct
from rollfolio.notices import Notice
from rollfolio.strategies import Allocator, Context
from rollfolio.strategies.base import decide, takes_mandate
from rollfolio.strategies.decision import Mandate

HALFLIFE_REBALANCES = 12
DECAY = 0.5 ** (1 / HALFLIFE_REBALANCES)
# A limit on risk never rests on a shorter record than this.
FEWEST_BARS = 12

HELD_OUT_SHARE = 0.25


class Correction(NamedTuple):
    """The exponentially weighted sums over some holding periods."""

    ratios: float = 0.0
    weights: float = 0.0
    periods: int = 0
    bars: int = 0

    @property
    def ratio(self) -> float:
        """The mean of realised over predicted variance; 1 without a record."""
        return self.ratios / self.weights if self.periods else 1.0

    @property
    def trusted_ratio(self) -> float | None:
        return self.ratio if self.bars >= FEWEST_BARS and self.ratios > 0 else None


class RiskRecord:
    """A holding period runs from the bar after one trade to the bar of the next."""

    def __init__(self) -> None:
        self._finished = Correction()
        self._predicted = math.nan
        self._squares, self._bars = 0.0, 0

    def earned(self, excess: float) -> None:
        self._squares += excess * excess
        self._bars += 1

    def correction(self, period_ends: bool) -> Correction:
        """Count the current period too, if it ends on this bar and had a prediction."""
        past = self._finished
        if not (period_ends and self._bars and self._predicted > NOISE**2):
            return past
        ratios = DECAY * past.ratios + self._squares / self._bars / self._predicted
        return Correction(
            ratios, DECAY * past.weights + 1, past.periods + 1, past.bars + self._bars
        )

    def start_period(self, predicted_variance: float) -> None:
        if self._predicted > NOISE**2:
            self._finished = self.correction(True)
        self._predicted, self._squares, self._bars = predicted_variance, 0.0, 0


class ActiveRiskRecord(RiskRecord):
    """The same for the difference from an index, which is held without costs beside the book."""

    def __init__(self) -> None:
        super().__init__()
        self.index: Ledger | None = None

    def follow(self, index: Array | None, predicted_variance: float) -> None:
        self.start_period(predicted_variance)
        self.index = None
        if index is not None:
            self.index = Ledger(len(index), None)
            self.index.trade(index, None)


@dataclass
class HoldOut:
    """Whatever goes wrong is added to `notes`, and the next best correction is taken."""

    estimator: Estimator
    allocator: Allocator
    window: Window
    account: AccountState | None
    tables: TablesOnBar
    notes: list[str]

    def correction(self, against_index: bool = False) -> float:
        """Return realised over predicted variance, of the portfolio or of its active part."""
        if self._fitted is None:
            return 1.0
        estimate, context = self._fitted
        weights = self._portfolios[against_index]
        if weights is None or not estimate.variance(weights) > NOISE**2:
            # An optimiser finds an estimate's errors much as the minimum-variance portfolio does.
            weights, name = np.ones(len(context.assets)), "equal weights"
            if takes_mandate(self.allocator):
                weights, name = estimate.solve(weights), "the minimum-variance portfolio"
            text = f"the hold-out had no portfolio, so it corrects the risk by {name}"
            self.notes.append(Notice(text, "hold-out-replaced"))
        later = self.window.contents[0][len(context.returns) :] @ weights
        return float((later**2).mean() / estimate.variance(weights)) or 1.0

    @cached_property
    def _fitted(self) -> tuple[Estimate, Context] | None:
        periods, problem = len(self.window.contents[0]), "the window is too short"
        cash = self.account and AccountState(np.zeros_like(self.account.held), self.account.wealth)
        whole = allocator_context(self.window, cash, self.tables, sees_scale=True)
        shortest = min(FEWEST_BARS, periods // 2)
        for length in dict.fromkeys([max(int(HELD_OUT_SHARE * periods), shortest), shortest]):
            context = whole.narrowed(periods=periods - length)
            try:
                memory = Memory(context=context)
                estimate = fit_distinct(
                    self.estimator.refit, context.returns, context.assets, memory
                )
            except Exception as error:
                problem = PluginFailure(self.estimator, error).message
            else:
                return estimate, context
        text = f"the risk forecast is not corrected, as the hold-out failed: {problem}"
        self.notes.append(Notice(text, "hold-out-failed"))
        return None

    @cached_property
    def _portfolios(self) -> tuple[Array | None, Array | None]:
        """The weights that the shorter window gives, and their difference from the index."""
        assert self._fitted is not None
        try:
            decision = decide(self.allocator, *self._fitted, Mandate())
        except Exception:
            return None, None
        weights, limits = decision.target, decision.limits
        index = None if limits is None else limits.index
        if weights is None or index is None:
            return weights, None
        # A portfolio that is the index differs from it only by the solver's error.
        return weights, weights - index if np.abs(weights - index).max() > 1e-6 else None
