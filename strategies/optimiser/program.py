"""The optimisation problem behind constrained portfolios."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.strategies.optimiser.risks import Risk, TailRisk

# The solvers keep every limit to this precision. A smaller weight or trade is no weight or trade.
DUST = 1e-9
# A limit counts as missed from this excess, which rounding over many assets does not reach.
NOTED_EXCESS = 100 * DUST


@dataclass(frozen=True)
class Row:
    """least ≤ coefficients @ w ≤ most.

    A budget or a target return grows with a volatility target's scale, by `per_scale`.
    """

    name: str
    coefficients: Array
    least: float
    most: float
    per_scale: float = 0.0
    is_aim: bool = False  # a target return is no limit, so `max_turnover` does not give way to it

    def shifted(self, amount: float) -> "Row":
        return replace(self, least=self.least + amount, most=self.most + amount)


@dataclass(frozen=True)
class Objective:
    """What is minimised beside the risk, in the same unit. With trades x = w − held, it is

    −reward′w + buy′x⁺ + sell′x⁻ + impact′|x|^1.5 + long′w⁺ + short′w⁻.
    """

    reward: Array | float = 0.0
    buy: Array | float = 0.0
    sell: Array | float = 0.0
    impact: Array | float = 0.0
    long: Array | float = 0.0
    short: Array | float = 0.0

    def times(self, factor: float) -> "Objective":
        return Objective(*(factor * term for term in vars(self).values()))

    @property
    def charges_trades(self) -> bool:
        return any(map(np.count_nonzero, (self.buy, self.sell, self.impact)))

    @property
    def charges_positions(self) -> bool:
        return any(map(np.count_nonzero, (self.long, self.short)))

    def value(self, weights: Array, held: Array) -> float:
        trades = weights - held
        terms = np.where(trades > 0, self.buy, -self.sell) * trades
        terms += (np.where(weights > 0, self.long, -self.short) - self.reward) * weights
        return float((terms + self.impact * np.abs(trades) ** 1.5).sum())


@dataclass(frozen=True)
class VarianceCap:
    """(w − centre)′Σ(w − centre) ≤ most, per period. `name` is the setting behind it."""

    name: str
    centre: Array
    most: float


@dataclass(frozen=True)
class Program:
    """Minimise `risk` + `objective` within these limits. The first of `rows` is the budget."""

    rows: list[Row]
    lower: Array
    upper: Array
    held: Array
    risk: Risk | None = None  # None if only the limits matter
    objective: Objective = Objective()
    sharpe_means: Array | None = None  # with these, the aim is the highest Sharpe ratio instead
    guess: Array | None = None  # weights that may be the solution, or near it
    scale: float = 1.0  # of a volatility target: `rows` and `objective` are stated at this scale
    lower_names: tuple[str, ...] = ()  # the settings behind the bounds, for messages
    upper_names: tuple[str, ...] = ()
    max_leverage: float | None = None
    max_assets: int | None = None
    min_position: float | None = None
    index: Array | None = None
    max_active_variance: float | None = None  # per period, against the index
    max_variance: float | None = None  # per period

    sold: float = 0.0  # the turnover that assets outside the program take
    max_turnover: float | None = None
    max_trade: Array | None = None
    no_trade_band: float | None = None
    frozen: np.ndarray | None = None  # the assets that must keep their weight
    outside: int = 0  # the number of positions that `beside` has left room for

    @classmethod
    def with_budget(cls, budget: Row, risk: Risk) -> "Program":
        """Start a program that has no other limit and no holdings."""
        size = len(budget.coefficients)
        return cls([budget], np.full(size, -np.inf), np.full(size, np.inf), np.zeros(size), risk)

    @property
    def budget(self) -> Row:
        return self.rows[0]

    @cached_property
    def measures_trades(self) -> bool:
        """Whether the solver has to tell purchases from sales."""
        return self.max_turnover is not None or self.objective.charges_trades

    @property
    def restricts_assets(self) -> bool:
        """Whether the market keeps some assets from being traded freely."""
        return self.frozen is not None or self.max_trade is not None

    @property
    def must_hold(self) -> np.ndarray:
        """Marks the assets whose bounds rule out a weight of 0."""
        return np.asarray((self.lower > 0) | (self.upper < 0))

    @property
    def depends_on_holdings(self) -> bool:
        return self.measures_trades or self.restricts_assets or self.no_trade_band is not None

    @property
    def variance_caps(self) -> list[VarianceCap]:
        caps = []
        if self.max_variance is not None:
            caps.append(VarianceCap("max_volatility", 0 * self.held, self.max_variance))
        if self.index is not None and self.max_active_variance is not None:
            caps.append(VarianceCap("max_tracking_error", self.index, self.max_active_variance))
        return caps

    def value(self, weights: Array) -> float:
        """Return what is minimised."""
        assert self.risk is not None
        risk = self.risk.value(weights)
        if self.sharpe_means is not None:
            return float(-(self.sharpe_means @ weights) / risk**0.5)
        return risk + self.objective.value(weights, self.held)

    def slopes(self, weights: Array) -> Array:
        """Return its slopes without the costs, up to a positive factor."""
        assert self.risk is not None
        reward = self.objective.reward
        if (means := self.sharpe_means) is not None:
            reward = means * 2 * self.risk.value(weights) / (means @ weights)
        return np.asarray(self.risk.slopes(weights) - reward)

    def against_index(self) -> "Program":
        """Minimise the risk of the difference from the index, if there is one."""
        if self.index is None or self.risk is None:
            return self
        if isinstance(self.risk, TailRisk):
            return replace(self, risk=replace(self.risk, centre=self.index))
        # (w − b)′Σ(w − b) is w′Σw − 2 b′Σw, and a constant.
        reward = self.risk.slopes(self.index) + self.objective.reward
        return replace(self, objective=replace(self.objective, reward=reward))

    def at_scale(self, scale: float) -> "Program":
        """Scale the budget and the appetite for risk. Stated limits stay as they are."""
        rows = [row.shifted(row.per_scale * (scale - self.scale)) for row in self.rows]
        factor = scale / self.scale
        objective, risk = self.objective.times(factor), self.risk and self.risk.at_scale(factor)
        guess = None if self.guess is None else factor * self.guess
        return replace(self, rows=rows, risk=risk, objective=objective, guess=guess, scale=scale)

    def limits_at(self, scale: float) -> "Program":
        """Keep only what an account checks when it trades."""
        limits = replace(self.at_scale(scale), held=np.zeros(len(self.held)), sold=0.0)
        unchecked: dict[str, Any] = dict.fromkeys(("risk", "sharpe_means", "guess", "max_variance"))
        return replace(limits, objective=Objective(), **unchecked)

    def pinning(self, assets: np.ndarray, weights: Array | float) -> "Program":
        """Fix the weights of the assets in a mask."""
        lower, upper = (np.where(assets, weights, end) for end in (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def at_least(self, sides: Array, sizes: Array | float) -> "Program":
        """Keep each weight on its side of zero, and so far from it. A side of 0 leaves it free."""
        lower = np.where(sides > 0, np.maximum(self.lower, sizes), self.lower)
        upper = np.where(sides < 0, np.minimum(self.upper, np.negative(sizes)), self.upper)
        return replace(self, lower=lower, upper=upper)

    def beside(self, positions: Array) -> "Program":
        """Leave room in the budget, leverage and count for positions in assets outside it."""
        if not positions.any():
            return self
        leverage, count = self.max_leverage, int(np.count_nonzero(positions))
        return replace(
            self,
            rows=[self.budget.shifted(-float(positions.sum())), *self.rows[1:]],
            max_leverage=None if leverage is None else leverage - float(np.abs(positions).sum()),
            max_assets=None if self.max_assets is None else self.max_assets - count,
            outside=count,
        )

    def breaches(self, weights: Array) -> dict[str, float]:
        """Return each limit on positions that `weights` break, and by how much of wealth."""
        worst: dict[str, float] = {}
        for name, excess in self._excesses(weights):  # a plugin's limits share its name
            if excess > worst.get(name, NOTED_EXCESS):
                worst[name] = float(excess)
        return worst

    def _excesses(self, weights: Array) -> Iterator[tuple[str, Any]]:
        sizes = np.abs(weights)
        yield " and ".join(self.lower_names), (self.lower - weights).max()
        yield " and ".join(self.upper_names), (weights - self.upper).max()
        for row in self.rows:
            value, unit = row.coefficients @ weights, np.abs(row.coefficients).max() or 1.0
            yield row.name, max(row.least - value, value - row.most) / unit
        if self.max_leverage is not None:
            yield "max_leverage", sizes.sum() - self.max_leverage
        if self.max_assets is not None:
            yield "max_assets", np.sort(sizes)[::-1][max(self.max_assets, 0) :].sum()
        if self.min_position is not None:
            yield "min_position", np.minimum(sizes, self.min_position - sizes).max()
