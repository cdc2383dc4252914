"""Solving the convex part of a program: its rows, bounds, leverage, turnover and costs.

`_methods` alone chooses how. The usual method is PIQP, on a working set of segments: most of them
stay at zero, so the set is grown only until no other would help. A tail risk has a working set too.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.on_demand import Covariance
from rollfolio.strategies.decision import AllocationError, InfeasibleError
from rollfolio.strategies.optimiser.dual_newton import minimise_by_dual
from rollfolio.strategies.optimiser.feasibility import feasible_point
from rollfolio.strategies.optimiser.interior_point import InteriorPoint
from rollfolio.strategies.optimiser.program import DUST, Program
from rollfolio.strategies.optimiser.risks import Risk, TailRisk
from rollfolio.strategies.optimiser.segments import Segments

BATCH = 80
# With fewer assets, the working set or the interior-point method is quicker.
DUAL_FROM_SEGMENTS, DUAL_WITH_IMPACT_FROM = 200, 40
# With less of the variance in its diagonal floor, Σ is too near singular for the dual method.
LEAST_FLOOR = 0.01
TOLERANCES = {
    "eps_abs": 1e-11,
    "eps_duality_gap_abs": 1e-11,
    "eps_rel": 1e-12,
    "eps_duality_gap_rel": 1e-12,
}
# The program is already scaled, and PIQP's own scaling can stall it. Shorter steps are the resort.
# Limits that leave only a sliver stall it by huge multipliers, which shrink with the objective.
ATTEMPTS: list[tuple[float, dict[str, float]]] = [
    (1.0, {"preconditioner_iter": 0, "max_iter": 60}),
    *((shrink, {"tau": 0.9, "max_iter": 250}) for shrink in (1.0, 1e-2, 1e-4, 1e-6)),
]
# At this gap, the interior-point method's multipliers already show which segments are missing.
ROUGH_GAP = 1e-5
# Each round then admits at least so many, as those that nearly help often do in the next.
NEAR_MISSES = 20
# A long-only CVaR starts from the worst periods: so many times its tail, and at least so many.
TAILS_KEPT, FEWEST_PERIODS_KEPT = 6, 150
NOT_CONVERGED = "the constraints are feasible, but the solver did not converge"


@dataclass(frozen=True)
class _Point:
    x: Array
    gains: Array  # the slope along each segment, once the rows are paid for by their multipliers


def minimise(program: Program) -> Array:
    """Return the optimal weights, or raise `InfeasibleError` if there are none."""
    if (program.lower > program.upper).any():
        raise InfeasibleError("the bounds conflict")
    for method in _methods(program):
        if (weights := method()) is not None:
            return _without_dust(weights, program)
    raise AssertionError("the last method never gives up")


def _methods(program: Program) -> Iterator[Callable[[], Array | None]]:
    """Yield the methods that suit a program, the quickest first. One that gives up returns None."""
    assert program.risk is not None
    if isinstance(program.risk, TailRisk):
        yield _TailRiskSolver(Segments(program)).solve
        return

    covariance = program.risk.covariance
    if _is_guess_optimal(program):
        yield lambda: program.guess
    if _has_only_equalities(program):
        yield partial(_by_lagrange_multipliers, covariance, program)

    has_impact = bool(np.count_nonzero(program.objective.impact))
    is_dual_first = has_impact or _is_surely_spread(covariance, program)
    if is_dual_first and _suits_the_dual(covariance, program, has_impact):
        yield partial(minimise_by_dual, covariance, program)

    segments = Segments(program)
    if has_impact:
        yield partial(_minimise_with_impact, program.risk, segments)

    working_set = _WorkingSetSolver(segments)
    if not is_dual_first:
        yield partial(working_set.solve, most_segments=DUAL_FROM_SEGMENTS + BATCH)
        if _suits_the_dual(covariance, program, has_impact):
            yield partial(minimise_by_dual, covariance, program)
    yield working_set.solve


def _is_guess_optimal(program: Program) -> bool:
    """A solver would leave dust in a weight that rests on a bound without pressing against it."""
    guess, costs = program.guess, program.objective
    if guess is None or costs.charges_trades or costs.charges_positions:
        return False
    turnover = program.sold + np.abs(guess - program.held).sum()
    if program.max_turnover is not None and turnover > program.max_turnover:
        return False
    is_level = np.abs(program.slopes(guess)).max() <= 1e-12 * np.abs(costs.reward).max()
    return bool(is_level) and program.breaches(guess).keys() <= {"max_assets", "min_position"}


def _minimise_with_impact(risk: Risk, segments: Segments) -> Array:
    if feasible_point(segments) is None:
        raise InfeasibleError("the constraints conflict")
    if not len(segments.sign):
        return segments.anchor
    method = InteriorPoint(risk, segments, np.ones(len(segments.sign), dtype=bool))
    if not method.run():
        raise AllocationError(NOT_CONVERGED)
    return segments.weights(method.solution())


def _suits_the_dual(covariance: Covariance, program: Program, has_impact: bool) -> bool:
    """Whether the program is large enough for the dual method, and Σ far enough from singular."""
    movable = int(np.count_nonzero(program.lower < program.upper))
    if movable < (DUAL_WITH_IMPACT_FROM if has_impact else DUAL_FROM_SEGMENTS):
        return False
    if has_impact or covariance.has_costly_blocks():
        return True
    floor = np.median(covariance.diagonal_floor())
    return bool(floor >= LEAST_FLOOR * covariance.typical_variance())


def _is_surely_spread(covariance: Covariance, program: Program) -> bool:
    """Guess that so many assets will be held or traded that a working set would be wasted."""
    if covariance.has_costly_blocks() and not np.any(program.objective.reward):
        return True
    largest = max(program.upper.max(), -program.lower.min())
    gross = program.max_leverage if program.lower.min() < 0 else program.budget.least
    fills_many = gross is not None and gross >= largest * DUAL_FROM_SEGMENTS / 2
    return bool(fills_many or np.count_nonzero(program.held) >= DUAL_FROM_SEGMENTS)


def _has_only_equalities(program: Program) -> bool:
    is_free = np.isinf(program.lower) & np.isinf(program.upper)
    has_kinks = program.measures_trades or program.objective.charges_positions
    return (
        not has_kinks
        and (program.frozen is not None or is_free.mean() > 0.75)  # each pinned asset is a row
        and program.max_leverage is None
        and all(row.least == row.most for row in program.rows)
        and bool((is_free | (program.lower == program.upper)).all())
    )


def _by_lagrange_multipliers(covariance: Covariance, program: Program) -> Array | None:
    """Solve in closed form, around any frozen assets, which needs only the precision matrix."""
    pinned, size = np.flatnonzero(program.lower == program.upper), len(program.lower)
    rows = np.vstack(
        [*(row.coefficients for row in program.rows), np.equal.outer(pinned, np.arange(size))]
    )
    totals = np.concatenate([[row.least for row in program.rows], program.lower[pinned]])
    free = covariance.solve(np.broadcast_to(program.objective.reward, size) / 2)
    units = np.abs(rows).max(axis=1).clip(min=1e-300)
    rows, totals = rows / units[:, None], totals / units
    responses = covariance.solve(rows.T)
    multipliers = np.linalg.lstsq(rows @ responses, totals - rows @ free)[0]
    weights: Array = free + responses @ multipliers
    return None if program.breaches(weights) else weights


def _without_dust(weights: Array, program: Program) -> Array:
    """Make a weight within the tolerance of 0, or of what is held, exactly that."""
    if program.measures_trades:
        weights = np.where(np.abs(weights - program.held) < DUST, program.held, weights)
    weights = np.where(np.abs(weights) < DUST, 0.0, weights)
    return np.clip(weights, program.lower, program.upper)


class _WorkingSetSolver:
    def __init__(self, segments: Segments) -> None:
        assert segments.program.risk is not None
        self.risk, self.program, self.segments = segments.program.risk, segments.program, segments
        self.scale = 1 / self.risk.typical_size()
        self.linear_costs = segments.linear_costs()
        self.slopes_at_anchor = self._slopes(segments.anchor)
        self.working = self._first_working_set()
        self.known_feasible = False

    def solve(self, most_segments: float = np.inf) -> Array | None:
        """Return the optimal weights; or None if the set outgrows the limit. It can then go on."""
        for _ in range(len(self.working) + 2):  # all rounds but two admit a segment
            if self.working.sum() > most_segments:
                return None
            solution = self.solve_on_working_set()
            if solution is None:
                self.widen_until_feasible()
            elif not self.admit_helpful_segments(solution):
                return self.segments.weights(solution.x)
        raise AllocationError(NOT_CONVERGED)

    def _slopes(self, weights: Array) -> Array:
        """The objective's derivative along each segment."""
        return self.scale * (self.segments.along(self.risk.slopes(weights)) + self.linear_costs)

    def _point(self, x: Array, multipliers: Array) -> _Point:
        return _Point(
            x, self._slopes(self.segments.weights(x)) + multipliers @ self.segments.matrix
        )

    def _first_working_set(self) -> np.ndarray:
        """The assets that move least with the average one, and the best ways to sell."""
        segments, p = self.segments, len(self.segments.anchor)
        working = segments.floor < 0
        if self.program.guess is not None:
            working |= segments.along(self.program.guess - segments.anchor) > 0
        guess = self.slopes_at_anchor if segments.anchor.any() else self._slopes(np.full(p, 1 / p))
        to_invest = 1.25 * (self.program.budget.least - segments.anchor.sum())
        for side in (1, -1):
            candidates = np.flatnonzero(segments.sign == side)
            ranked = candidates[np.argsort(guess[candidates])]
            enough = int(np.searchsorted(segments.cap[ranked].cumsum(), to_invest))
            working[ranked[: max(BATCH, enough)]] = True
        return np.asarray(working)

    def widen_until_feasible(self) -> None:
        """Admit the segments of some feasible point or, if that has been tried, all."""
        if not self.known_feasible:
            point = feasible_point(self.segments)
            if point is None:
                raise InfeasibleError("the constraints conflict")
            self.known_feasible = True
            self.working |= point != 0
        elif self.working.all():
            raise AllocationError(NOT_CONVERGED)
        else:
            self.working[:] = True

    def admit_helpful_segments(self, solution: _Point) -> bool:
        """Admit the segments that would lower the objective most. False if none would."""
        gain = np.where(self.working, 0.0, solution.gains)
        helpful = np.flatnonzero(gain < -DUST)
        batch = max(BATCH, int(np.count_nonzero(solution.x)))
        self.working[helpful[np.argsort(gain[helpful])[:batch]]] = True
        return bool(helpful.size)

    def solve_on_working_set(self) -> _Point | None:
        """The optimum with the other segments at zero; None if no feasible point is found."""
        import piqp

        segments, working = self.segments, self.working
        x, multipliers = np.zeros(len(working)), np.zeros(len(segments.least))
        if not working.any():
            return self._point(x, multipliers) if segments.satisfied_by(x) else None
        equal = segments.least == segments.most
        hessian, slopes, *limits = self._problem(equal)
        feasible = False
        for shrink, attempt in ATTEMPTS:
            if shrink < 1 and not (feasible or self.known_feasible):
                break  # a linear program says sooner whether there is a solution
            solver = piqp.DenseSolver()
            for key, value in (TOLERANCES | attempt).items():
                setattr(solver.settings, key, value)
            solver.setup(shrink * hessian, shrink * slopes, *limits)
            status, result = solver.solve(), solver.result
            x[working] = np.clip(result.x, segments.floor[working], segments.cap[working])
            feasible = segments.satisfied_by(x)
            # A row met only to within DUST inflates the gap, so retries go by complementarity.
            gap = result.info.duality_gap if shrink == 1 else result.info.mu * len(x)
            nearly = max(result.info.dual_res, gap) < 1e-8 * shrink
            if feasible and (status == piqp.PIQP_SOLVED or nearly):
                multipliers[equal], multipliers[~equal] = result.y, result.z_u - result.z_l
                of_bounds = np.zeros((2, len(x)))
                of_bounds[:, working] = result.z_bl, result.z_bu
                return self._point(segments.snapped(x, *of_bounds / shrink), multipliers / shrink)
            if not feasible and not working.all():
                return None
        if feasible:
            raise AllocationError(f"the quadratic program was not solved: {status.name}")
        return None

    def _problem(self, equal: np.ndarray) -> tuple[Any, ...]:
        """PIQP's arguments: the objective, the `equal` rows, the other rows, and the bounds."""
        segments, working = self.segments, self.working
        asset, sign = segments.asset[working], segments.sign[working]
        hessian = self.risk.covariance.among(asset) * np.outer(2 * self.scale * sign, sign)
        matrix = segments.matrix[:, working]
        return (
            *(np.asfortranarray(hessian), self.slopes_at_anchor[working]),
            *(np.asfortranarray(matrix[equal]), segments.least[equal]),
            *(np.asfortranarray(matrix[~equal]), segments.least[~equal], segments.most[~equal]),
            *(segments.floor[working], segments.cap[working]),
        )


class _TailRiskSolver(_WorkingSetSolver):
    """It also has a working set of `periods`, where few of them can be in the tail."""

    risk: TailRisk

    def __init__(self, segments: Segments) -> None:
        super().__init__(segments)
        self.periods = np.ones(len(self.risk.returns), dtype=bool)
        if self.risk.measure == "cvar" and self.program.lower.min() >= 0:
            first = np.bincount(segments.asset, self.working, len(segments.anchor))
            guess = segments.anchor + first / max(first.sum(), 1)
            count = max(TAILS_KEPT * (1 - self.risk.level) * len(self.periods), FEWEST_PERIODS_KEPT)
            self.periods[np.argsort(self.risk.losses(guess))[: -int(count)]] = False
        impact = 1.5 * segments.of_assets(self.program.objective.impact)
        self.first_costs = self.linear_costs + impact * np.sqrt(segments.traded_before())

    def solve_on_working_set(self) -> _Point | None:
        for _ in range(len(self.periods)):  # all rounds but the last admit a period
            risk = self.risk if self.periods.all() else self.risk.on_periods(self.periods)
            method = InteriorPoint(risk, self.segments, self.working.copy())
            if not method.run(ROUGH_GAP):
                return None
            has_more_periods, rough = self._admit_periods(method), self._gains(method)
            best = np.sort(rough[~self.working])[:NEAR_MISSES]
            if best.min(initial=0.0) < -DUST:
                return _Point(method.solution(), rough - max(best[-1], 0.0) - 2 * DUST)
            if has_more_periods:
                continue
            if not method.run():
                return None
            if not self._admit_periods(method):
                break
        return _Point(method.solution(), self._gains(method))

    def _gains(self, method: InteriorPoint) -> Array:
        slopes = self.scale * (self.segments.along(method.risk_slopes()) + self.first_costs)
        return np.asarray(slopes + method.row_multipliers @ self.segments.matrix)

    def _admit_periods(self, method: InteriorPoint) -> bool:
        """Admit the periods that belong in the tail, and the near misses. False if none belongs."""
        outside = np.flatnonzero(~self.periods)
        losses = self.risk.losses(self.segments.weights(method.lengths()))[outside]
        if count := np.count_nonzero(losses > method.threshold()):
            self.periods[outside[np.argsort(-losses)[: 2 * (count + NEAR_MISSES)]]] = True
        return bool(count)
