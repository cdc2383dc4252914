"""A primal-dual interior-point method for programs with market impact or a tail risk.

A quadratic solver cannot take |trade|^1.5, and a conic one is slow on a dense covariance. Here the
term is just more curvature on the diagonal. A tail risk brings rows for every period, but they are
banded, and are eliminated first. So each step factorises one assets × assets matrix.
The steps are Mehrotra's: see Nocedal and Wright, Numerical Optimization, section 16.6.
"""

from collections.abc import Callable

import numpy as np

from rollfolio.assets import Array
from rollfolio.strategies.decision import NoOptimumError
from rollfolio.strategies.optimiser.program import DUST
from rollfolio.strategies.optimiser.risks import Risk, TailRisk
from rollfolio.strategies.optimiser.segments import Segments

MOST_STEPS, MOST_STEPS_AT_OPTIMUM = 150, 8
GAP_TOLERANCE, WEIGHT_TOLERANCE, SLOPE_TOLERANCE = 1e-13, 1e-7, 1e-7
TO_THE_BOUNDARY = 0.995
# These keep the Newton system solvable where a direction is free, or rows repeat each other.
DAMPING, ROW_DAMPING, PERIOD_DAMPING = 1e-6, 1e-13, 1e-8
# Multipliers grow without end if the limits conflict, and weights if the risk has no least value.
LARGEST_MULTIPLIER, LARGEST_WEIGHT = 1e13, 200

# Takes a vector and what the periods' rows miss. Gives the step, and that of their multipliers.
Divide = Callable[[Array, Array], tuple[Array, Array]]


class InteriorPoint:
    """Minimises over the `working` segments, with the others at zero.

    The variables z are those segments and a tail risk's threshold, then the value of each row that
    is not an equality, and then the tail risk's other variables. `room` and `multipliers` have a
    line for the lower bounds and one for the upper. Where there is no bound they are 1 and 0.
    """

    def __init__(self, risk: Risk, segments: Segments, working: np.ndarray) -> None:
        program = segments.program
        self.segments, self.working, self.steps, self.steps_at_optimum = segments, working, 0, 0
        self.unit = unit = 1 / risk.typical_size()
        traded, place = np.unique(segments.asset[working], return_inverse=True)
        periods, share = None, 1.0
        if isinstance(risk, TailRisk):
            periods, share = _Periods(risk, traded, segments.anchor), risk.variance_share
        self.periods = periods
        extra = int(periods is not None)  # the threshold moves like one more asset, without bounds

        def with_threshold(values: Array, value: float) -> Array:
            return np.append(values[working], [value] * extra)

        self.place = np.append(place, [len(traded)] * extra).astype(int)
        self.sign, self.size = with_threshold(segments.sign, 1.0), len(self.place)
        self.hessian = np.zeros((len(traded) + extra,) * 2)
        slopes = segments.linear_costs()
        if share:
            self.hessian[: len(traded), : len(traded)] = risk.covariance.among(traded)
            self.hessian *= 2 * unit * share
            slopes += 2 * share * segments.along(risk.covariance @ segments.anchor)
        self.slopes = unit * with_threshold(slopes, periods.form.threshold_cost if periods else 0)
        self.impact = unit * with_threshold(segments.of_assets(program.objective.impact), 0.0)
        self.traded_before = with_threshold(segments.traded_before(), 0.0)

        is_range = segments.most - segments.least > DUST / 10
        floor = periods.form.floor if periods else np.empty(0)
        columns = [segments.matrix[:, working], np.zeros((len(is_range), extra))]
        columns += [-np.eye(len(is_range))[:, is_range], np.zeros((len(is_range), len(floor)))]
        self.rows, self.totals = np.hstack(columns), np.where(is_range, 0.0, segments.least)
        least, most = segments.least[is_range], segments.most[is_range]
        cap = with_threshold(segments.cap, np.inf)
        lower = np.concatenate([with_threshold(segments.floor, -np.inf), least, floor])
        upper = np.concatenate([cap, most, np.full(len(floor), np.inf)])
        self.is_bounded, self.tail = np.isfinite([lower, upper]), np.s_[self.size + len(least) :]
        self.sides = np.array([[1.0], [-1.0]]) * self.is_bounded

        x = np.minimum(np.where(cap > 0, cap, lower[: self.size]) / 2, 1 / max(len(traded), 1))
        x = x.clip(min=-1.0)
        margin = np.minimum((most - least) / 2, 0.1)
        ranges = np.clip(self.rows[is_range, : self.size] @ x, least + margin, most - margin)
        self.z = np.concatenate([x, ranges, np.ones(len(floor))])
        self.room = np.where(self.is_bounded, [self.z - lower, upper - self.z], 1.0)
        self.multipliers = self.is_bounded * max(1.0, float(np.abs(self._gradient()).max()))
        self.multipliers[:, self.tail] /= max(len(traded), 10)
        self.row_multipliers = np.zeros(len(is_range))
        self.prices = np.zeros(len(periods.losses) if periods else 0)  # the periods' multipliers

    def run(self, rough_gap: float = 0.0) -> bool:
        """Go on to the optimum, or until the gap is below `rough_gap`. False if that fails."""
        while self.steps < MOST_STEPS and self.multipliers.max() < LARGEST_MULTIPLIER:
            self.steps += 1
            if self._step(rough_gap):
                return True
            if self.periods and np.abs(self.z[: self.size - 1]).max(initial=0) > LARGEST_WEIGHT:
                raise NoOptimumError(
                    "the risk has no least value: some long-short trade gains even in the window's "
                    "worst periods. Set long_only, bounds on the weights, or max_leverage"
                )
        return False

    def lengths(self) -> Array:
        """Return the length of every segment."""
        x, segments = np.zeros(len(self.working)), self.segments
        x[self.working] = self.z[: self.working.sum()]
        return x.clip(segments.floor, segments.cap)

    def solution(self) -> Array:
        """The same, with those that end at a bound exactly on it."""
        of_bounds = np.zeros((2, len(self.working)))
        of_bounds[:, self.working] = self.multipliers[:, : self.working.sum()]
        return self.segments.snapped(self.lengths(), *of_bounds)

    def _by_asset(self, x: Array) -> Array:
        return np.asarray(np.bincount(self.place, self.sign * x, len(self.hessian)), np.float64)

    def _trades(self) -> Array:
        return np.asarray(self.traded_before + self.room[0, : self.size])

    def _gradient(self) -> Array:
        risk = (self.hessian @ self._by_asset(self.z[: self.size]))[self.place] * self.sign
        slopes = np.zeros(len(self.z))
        slopes[: self.size] = self.slopes + risk + 1.5 * self.impact * np.sqrt(self._trades())
        if self.periods:
            form = self.periods.form
            slopes[self.tail] = self.unit * (form.costs + form.curvature * self.z[self.tail])
        return slopes

    def _factorised(self) -> Divide:
        """Return a function that divides by the Newton matrix, through the assets' own system."""
        size, place, sign, periods = self.size, self.place, self.sign, self.periods
        diagonal = (self.multipliers / self.room).sum(axis=0) + DAMPING
        diagonal[:size] += 0.75 * self.impact / np.sqrt(self._trades())
        stiffness = 1 / np.bincount(place, 1 / diagonal[:size])
        system = self.hessian + np.diag(stiffness)
        if periods:
            diagonal[self.tail] += self.unit * periods.form.curvature
            halve = periods.half_divider(1 / diagonal[self.tail])
            losses = halve(periods.losses, "N")
            system += losses.T @ losses
        divide_by_system = _divider(system)

        def divide(vector: Array, missed: Array) -> tuple[Array, Array]:
            result = vector / diagonal
            unopposed = self._by_asset(result[:size])
            if periods:
                pull = halve(periods.form.matrix @ result[self.tail] + missed, "N")
                moves = divide_by_system(stiffness * unopposed - pull @ losses)
                of_prices = halve(pull + losses @ moves, "T")
                result[self.tail] -= periods.transposed @ of_prices / diagonal[self.tail]
            else:
                moves, of_prices = divide_by_system(stiffness * unopposed), missed
            result[:size] -= sign * (stiffness * (unopposed - moves))[place] / diagonal[:size]
            return np.asarray(result), of_prices

        return divide

    def _step(self, rough_gap: float) -> bool:
        """Take one step. Return True instead if that is no longer needed."""
        sides, periods = self.sides, self.periods
        slopes = self._gradient() + self.row_multipliers @ self.rows
        missed, periods_missed = self.rows @ self.z - self.totals, np.empty(0)
        if periods:
            slopes[: self.size] += (self.prices @ periods.losses)[self.place] * self.sign
            slopes[self.tail] += periods.transposed @ self.prices
            periods_missed = periods.at_anchor + periods.form.matrix @ self.z[self.tail]
            periods_missed += periods.losses @ self._by_asset(self.z[: self.size])
        count = max(int(self.is_bounded.sum()), 1)
        now = float(np.vdot(self.room, self.multipliers)) / count
        if now < rough_gap and np.abs(missed).max() < rough_gap:
            return True

        divide = self._factorised()
        responses, price_responses = map(
            np.array, zip(*(divide(row, 0 * periods_missed) for row in self.rows), strict=True)
        )
        coupling = self.rows @ responses.T
        coupling += ROW_DAMPING * np.diag(coupling.diagonal() + ROW_DAMPING)

        def direction(products: Array) -> tuple[Array, Array, Array, Array]:
            """Aim at these products of each bound's room and its multiplier."""
            wanted = (sides * products / self.room).sum(axis=0) - slopes
            free, of_prices = divide(wanted, periods_missed)
            of_rows = np.linalg.solve(coupling, self.rows @ free + missed)
            of_z = free - of_rows @ responses
            of_bounds = (products - self.multipliers * sides * of_z) / self.room - self.multipliers
            return of_z, of_bounds * self.is_bounded, of_rows, of_prices - of_rows @ price_responses

        def longest(of_z: Array, of_bounds: Array) -> float:
            falls = -sides * of_z / self.room, -of_bounds / (self.multipliers + ~self.is_bounded)
            return 1 / max(float(np.max(falls)), TO_THE_BOUNDARY)

        of_z, of_bounds, *_ = direction(np.zeros_like(self.room))
        is_still = np.abs(self._by_asset(of_z[: self.size])).max() < WEIGHT_TOLERANCE
        if now < GAP_TOLERANCE and np.abs(missed).max() < DUST / 2:
            # Where many points are optimal, rounding alone may keep the steps long.
            errors = np.append(slopes - (sides * self.multipliers).sum(axis=0), periods_missed)
            self.steps_at_optimum += np.abs(errors).max() < SLOPE_TOLERANCE
            if is_still or self.steps_at_optimum > MOST_STEPS_AT_OPTIMUM:
                return True
        length = min(1.0, longest(of_z, of_bounds))
        then = np.vdot(self.room + length * sides * of_z, self.multipliers + length * of_bounds)
        aim = max(now * (then / count / now) ** 3 if now else 0.0, GAP_TOLERANCE / 100)
        of_z, of_bounds, of_rows, of_prices = direction(aim - length * sides * of_z * of_bounds)
        length = TO_THE_BOUNDARY * longest(of_z, of_bounds)
        self.z += length * of_z
        self.room += length * sides * of_z
        self.multipliers += length * of_bounds
        self.row_multipliers += length * of_rows
        self.prices += length * of_prices
        return False

    def threshold(self) -> float:
        """Return the loss at which a CVaR's tail begins."""
        assert self.periods is not None
        return float(self.z[self.size - 1] * self.periods.risk.typical_return)

    def risk_slopes(self) -> Array:
        """Return a tail risk's slope in every asset. The multipliers say which one, at a kink."""
        assert self.periods is not None
        risk, weights = self.periods.risk, self.segments.weights(self.lengths())
        prices = self.prices[:: self.periods.rows_each] / (self.unit * risk.typical_return)
        return np.asarray(risk.variance_slopes(weights) - prices @ risk.returns)


class _Periods:
    """A tail risk's rows. `losses` has a column for each traded asset, and the threshold's."""

    def __init__(self, risk: TailRisk, traded: np.ndarray, anchor: Array) -> None:
        from scipy.sparse import vstack

        self.risk, self.form = risk, risk.scenarios
        matrix, returns = self.form.matrix, risk.returns
        count, self.transposed = matrix.shape[0], matrix.T.tocsr()
        self.rows_each = each = count // len(returns)
        self.losses, self.at_anchor = np.zeros((count, len(traded) + 1), order="F"), np.zeros(count)
        self.losses[::each, :-1] = returns[:, traded] / -risk.typical_return
        self.losses[:, -1] = self.form.threshold
        self.at_anchor[::each] = risk.losses(anchor) / risk.typical_return
        # Multiplied by a vector d, these give the bands of matrix · diag(d) · matrix′.
        below = (np.arange(k, k + count).clip(max=count - 1) for k in range(2 * each - 1))
        self._bands = vstack([matrix.multiply(matrix[rows]) for rows in below], "csr")

    def half_divider(self, freedoms: Array) -> Callable[[Array, str], Array]:
        """Factorise matrix · diag(freedoms) · matrix′ as L L′, and divide by L or its transpose."""
        from scipy.linalg.lapack import dpbtrf, dtbtrs

        bands = (self._bands @ freedoms).reshape(-1, len(self.losses))
        bands[0] += PERIOD_DAMPING + 1e-14 * bands[0]
        if len(bands) == 1:
            inverse = bands[0] ** -0.5
            return lambda operand, form: (operand.T * inverse).T
        factor = dpbtrf(bands, lower=1)[0]
        return lambda operand, form: dtbtrs(factor, operand, "L", form)[0]


def _divider(system: Array) -> Callable[[Array], Array]:
    """Factorise the assets' system. Where rounding leaves it indefinite, damp it a little more."""
    from scipy.linalg.lapack import dpotrf, dpotrs

    for damping in (1e-14, 1e-12, 1e-9):
        factor, has_failed = dpotrf(system.T, clean=0)
        if not has_failed:
            break
        system[np.diag_indices_from(system)] *= 1 + damping
    return lambda vector: dpotrs(factor, vector)[0]
