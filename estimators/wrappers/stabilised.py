"""Any estimator, on returns that have been made alike across assets and over time."""

import numpy as np
from pydantic import Field, PositiveFloat, PositiveInt

from rollfolio.assets import Array
from rollfolio.errors import listed
from rollfolio.estimators.base import InnerEstimator, TwinAware, filled_mask, inner_fit, register
from rollfolio.estimators.context import (
    Memory,
    is_rescaled,
    latest_part,
    once,
    risk_free_rates,
    unchanged_window,
)
from rollfolio.estimators.estimate import Estimate, derived
from rollfolio.estimators.linalg.matrices import rescaled
from rollfolio.estimators.models.moments import (
    LEAST_DISPERSION,
    column_means,
    mean_squares,
    volatilities,
)
from rollfolio.estimators.models.qis import QIS
from rollfolio.notices import ROUTINE, Notice

FEWEST_BARS = 24  # of a correlation window
# A stock's volatility over its mean absolute return. It would be 1.25 without fat tails.
SIZE_TO_VOLATILITY = 1.4
# A return counts as a move from this share of the volatility, which most of a liquid stock's reach.
SMALLEST_MOVE, USUALLY_MOVING = 0.02, 0.97


@register("stabilised")
class Stabilised(TwinAware):
    """Fits `estimator` on the correlations of devolatilised returns, and scales back.

    EW(h) is an exponential average with a half-life of h spans. A span is the whole window, or its
    last `span` bars.

    1. Each centred return is divided by ½ EW(`shock_halflife`) of the asset's earlier absolute
       returns + ½ their mean over the window.
    2. Each period is weighted by (its mean square over the average period's + 0.01)^−½, and by a
       decay with `correlation_halflife`. The weighted columns are standardised and fitted.
    3. Each variance becomes ½ EW(`volatility_halflife`) of the asset's squared returns + ½ their
       mean under those weights.

    With a `volatility_mix`, step 3 instead takes the geometric mean of a root mean square and 1.4
    times a mean absolute return. Each mixes several EW(h), over the real returns only. A young
    asset that has been calmer than the median one is taken to be like that one before it listed.
    The mean absolute return of an asset whose price often stands still is corrected for that.

    Settings:
        estimator: Any estimator, or its name; QIS by default.
        shock_halflife, correlation_halflife, volatility_halflife: As shares of the span.
        span: The most bars that a span has, so that a longer window does not slow the averages.
        correlation_window: Steps 1 and 2 see only the last so many spans; all by default.
        volatility_mix: Pairs of a half-life and its share, such as [[0.1, 0.7], [4, 0.3]].
        twin_correlation: Assets at least so correlated are fitted as one. 1 turns that off.

    Example:
    >>> import rollfolio as rf
    >>> returns = rf.read_returns(market=rf.Equity(n_assets=4))
    >>> estimate = rf.Stabilised(estimator=rf.QIS(), volatility_halflife=0.1).fit(returns)
    >>> ((252 * estimate.variances) ** 0.5).round(3).tolist()
    [0.249, 0.242, 0.261, 0.271]
    """

    estimator: InnerEstimator = QIS()
    shock_halflife: PositiveFloat = Field(default=0.05, description="a share of the span")
    correlation_halflife: PositiveFloat = Field(default=1.0, description="a share of the span")
    volatility_halflife: PositiveFloat = Field(default=0.25, description="a share of the span")
    span: PositiveInt | None = Field(default=None, description="bars; the window by default")
    correlation_window: PositiveFloat | None = Field(default=None, description="in spans")
    volatility_mix: tuple[tuple[PositiveFloat, PositiveFloat], ...] = Field(
        default=(), description="[[half-life, share], …]"
    )

    def _estimate_distinct(self, returns: Array, memory: Memory) -> Estimate:
        n = len(returns)
        span = min(self.span or n, n)
        bars = min(n, max(round((self.correlation_window or n) * span), FEWEST_BARS))
        mean, variances, total = once(memory, returns, "basics", lambda: _basics(returns, memory))
        shocks, weights, still = once(
            memory,
            returns,
            ("shocks", bars, span, self.shock_halflife, self.correlation_halflife),
            lambda: self._shocks(returns[-bars:], total[-bars:], span),
        )
        part = memory.part("inner")
        part.unchanged = None
        if bars < n and part.context is not None:
            part.context = latest_part(part.context, bars)
        inner = inner_fit(self.estimator, shocks, part)

        if self.volatility_mix:

            def mixed() -> Array:
                moves = np.abs(total) > SMALLEST_MOVE * np.sqrt(variances)
                return self._mixed_variances(returns - mean, moves, span, memory)

            forecast = once(memory, returns, ("variances", span, self.volatility_mix), mixed)
        else:
            decay = 0.5 ** (1 / (self.volatility_halflife * span))
            shares = (1 - decay) * decay ** np.arange(n)[::-1]
            shares[-bars:] += weights / weights.sum()
            forecast = (shares @ (returns - mean) ** 2 + decay**n * variances) / 2
        scale = np.sqrt(forecast) if inner.kind == "covariance" else 1 / np.sqrt(forecast)
        estimate = derived(inner, mean, **{inner.kind: rescaled(inner.matrix, scale)})
        if len(still):
            names = [memory.assets[k] if memory.assets else f"column {k}" for k in still]
            text = f"no move in the last {bars} bars, so uncorrelated: {listed(names, 5)}"
            estimate.repairs.append(Notice(text, "still-assets", ROUTINE, names))
        return estimate

    def _shocks(self, returns: Array, total: Array, span: int) -> tuple[Array, Array, np.ndarray]:
        """Return the standardised shocks, each period's weight, and the columns that never move."""
        from rollfolio.estimators.kernels.decaying import by_recent_size

        n, shocks = len(returns), returns - column_means(returns)
        usual = column_means(np.abs(shocks))
        unmoved = 1e-12 * (np.abs(returns[-1]) + np.abs(total[-1]))
        is_still = usual <= unmoved
        if len(unchanged := np.flatnonzero(np.abs(total[-1] - total[0]) <= unmoved)):
            is_still[unchanged] |= np.ptp(total[:, unchanged], axis=0) <= unmoved[unchanged]
        if len(still := np.flatnonzero(is_still)):
            # Noise stands in for them, as no estimator can take a constant.
            shocks[:, still] = np.random.default_rng(0).choice([-1.0, 1.0], (n, len(still)))
            usual[still] = 1.0
        by_recent_size(shocks, usual.copy(), usual, 0.5 ** (1 / (self.shock_halflife * span)))
        dispersion = np.vecdot(shocks, shocks)
        dispersion /= dispersion.mean()
        weights = np.exp2(np.arange(1.0 - n, 1) / (span * self.correlation_halflife))
        weights /= np.sqrt(dispersion + LEAST_DISPERSION)
        shocks *= np.sqrt(weights)[:, None]
        shocks *= mean_squares(shocks) ** -0.5
        shocks.flags.writeable = False
        return shocks, weights, still

    def _mixed_variances(
        self, centred: Array, moves: np.ndarray, span: int, memory: Memory
    ) -> Array:
        halflives, shares = np.array(self.volatility_mix).T
        decays = np.exp2(np.arange(1.0 - len(centred), 1) / (span * halflives[:, None]))
        decays /= decays.sum(axis=1, keepdims=True)
        sizes, real_shares = np.abs(centred, out=centred), 1.0
        if (filled := filled_mask(memory)) is not None:
            sizes[filled], moves[filled], real_shares = 0.0, False, decays @ ~filled

        def mixed(values: Array) -> Array:
            means = decays @ values / real_shares
            if filled is not None:
                # A short calm record proves little: a new listing may be a cash shell.
                usual = np.median(means, axis=1, keepdims=True)
                means += (1 - real_shares) * (usual - means).clip(min=0.0)
            return np.asarray(shares @ means / shares.sum())

        # Stale prices lower the mean size by more than the volatility: by the root of their share.
        moving = shares @ (decays @ moves / real_shares) / shares.sum()
        staleness = np.sqrt((moving / USUALLY_MOVING).clip(0.05, 1))
        from_size = SIZE_TO_VOLATILITY * mixed(sizes) / staleness
        return np.asarray(from_size * np.sqrt(mixed(np.square(sizes, out=sizes))))


def _basics(returns: Array, memory: Memory) -> tuple[Array, Array, Array]:
    """Return the mean, the variances, and the total returns, which alone show a stale price."""
    mean, rates = column_means(returns), risk_free_rates(memory, len(returns))
    variances = volatilities(mean, mean_squares(returns - mean), memory) ** 2
    real = unchanged_window(returns, memory)
    has_rate = rates.any() and not is_rescaled(real, memory)
    return mean, variances, real + rates if has_rate else real
