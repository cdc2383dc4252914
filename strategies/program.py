"""The quadratic program behind constrained portfolios, solved with PIQP.

|w| and |w − held| are linear between their kinks. Each weight is therefore written as an anchor
plus *segments* that run from kink to kink, which leaves only box bounds and a few rows. Most
segments stay at zero, so the solver sees a working set, grown until no other would help.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rollfolio.estimators.estimate import Array
from rollfolio.strategies.base import AllocationError, InfeasibleError

FEASIBILITY = 1e-9
BATCH = 48
TOLERANCES = {
    "eps_abs": 1e-11,
    "eps_duality_gap_abs": 1e-11,
    "eps_rel": 1e-12,
    "eps_duality_gap_rel": 1e-12,
}
# The program is already scaled, and PIQP's own scaling can stall it. Shorter steps are the resort.
ATTEMPTS = ({"preconditioner_iter": 0, "max_iter": 60}, {"tau": 0.9, "max_iter": 250})


@dataclass(frozen=True)
class Row:
    """least ≤ coefficients @ w ≤ most."""

    name: str
    coefficients: Array
    least: float
    most: float


@dataclass(frozen=True)
class Program:
    """Minimise w′Σw + trade_cost · ‖w − held‖₁ within rows, bounds and the two L1 limits."""

    rows: list[Row]
    lower: Array
    upper: Array
    max_leverage: float | None = None
    held: Array | None = None
    sold: float = 0.0
    max_turnover: float | None = None
    trade_cost: float = 0.0


class _Segments:
    """The program in the variables x, where w = anchor + Σ sign · x on each x's asset."""

    def __init__(self, program: Program) -> None:
        lower, upper, held = program.lower, program.upper, program.held
        zero = np.zeros(len(lower))
        self.anchor = np.clip(zero if held is None else held, lower, upper)
        if held is None and program.max_leverage is None:
            signs, starts = [1.0], [zero]
            floors, caps = [lower - self.anchor], [upper - self.anchor]
        else:
            kink = np.clip(zero, lower, upper) if program.max_leverage else self.anchor
            above, below = np.maximum(self.anchor, kink), np.minimum(self.anchor, kink)
            signs, floors = [1.0, 1.0, -1.0, -1.0], [zero] * 4
            starts = [self.anchor, above, self.anchor, below]
            caps = [above - self.anchor, upper - above, self.anchor - below, below - lower]
        used = np.concatenate(caps) > np.concatenate(floors)
        self.asset = np.tile(np.arange(len(zero)), len(signs))[used]
        self.sign = np.repeat(signs, len(zero))[used]
        self.floor, self.cap = np.concatenate(floors)[used], np.concatenate(caps)[used]

        rows = [
            (row.coefficients[self.asset] * self.sign, row.coefficients @ self.anchor, row)
            for row in program.rows
        ]
        limits: list[tuple[Array, Any, Any]]
        limits = [(slopes, row.least - spent, row.most - spent) for slopes, spent, row in rows]
        if program.max_leverage is not None:
            away_from_zero = np.where(self.sign * np.concatenate(starts)[used] >= 0, 1.0, -1.0)
            room = program.max_leverage - np.abs(self.anchor).sum()
            limits.append((away_from_zero, -np.inf, room))
        if held is not None and program.max_turnover is not None:
            room = program.max_turnover - program.sold - np.abs(self.anchor - held).sum()
            limits.append((np.ones(len(self.sign)), -np.inf, room))
        self.matrix = np.array([limit[0] for limit in limits]).reshape(len(limits), len(self.sign))
        size = np.abs(self.matrix).max(axis=1, initial=0.0)
        size[size == 0] = 1.0
        self.matrix /= size[:, None]
        self.least, self.most = (np.array([limit[k] for limit in limits]) / size for k in (1, 2))

    def weights(self, x: Array) -> Array:
        return self.anchor + np.bincount(self.asset, self.sign * x, len(self.anchor))

    def satisfied_by(self, x: Array) -> bool:
        values = self.matrix @ x
        return bool(np.maximum(self.least - values, values - self.most).max() <= FEASIBILITY)

    def feasible_point(self) -> Array | None:
        from scipy.optimize import linprog

        nothing = np.zeros(len(self.sign))
        if not len(self.least) or self.satisfied_by(nothing):
            return nothing
        if not len(nothing):
            return None
        # HiGHS allows 1e-7 by default, which would pass programs that are just infeasible.
        rows = np.vstack([self.matrix, -self.matrix])
        ends = np.concatenate([self.most, -self.least])
        finite, bounds = np.isfinite(ends), np.column_stack([self.floor, self.cap])
        options = {"primal_feasibility_tolerance": FEASIBILITY / 10}
        point: Array | None = linprog(
            nothing, rows[finite], ends[finite], bounds=bounds, options=options
        ).x
        return point


def minimise(covariance: Array, program: Program) -> Array:
    """The optimal weights. Raises `InfeasibleError` if there are none."""
    segments = _Segments(program)
    # In this unit the objective's slopes are near 1, which is what the tolerances assume.
    scale = 10 / np.median(covariance.diagonal())

    def slopes(weights: Array) -> Array:
        risk = 2 * (covariance @ weights)[segments.asset] * segments.sign
        return np.asarray(scale * (risk + program.trade_cost))

    linear = slopes(segments.anchor)
    working = segments.floor < 0
    # Start from the assets that move least with the average one, and from the best ways to sell.
    average = np.full(len(covariance), 1 / len(covariance))
    guess = linear if segments.anchor.any() else slopes(average)
    for side in (1, -1):
        candidates = np.flatnonzero(segments.sign == side)
        ranked = candidates[np.argsort(guess[candidates])]
        room = np.searchsorted(segments.cap[ranked].cumsum(), 1.25 * (1 - segments.anchor.sum()))
        working[ranked[: max(BATCH, int(room))]] = True
    known_feasible = False
    while True:
        solved = _solve_on(working, segments, covariance, 2 * scale, linear)
        if solved is None:
            if not known_feasible:
                if (point := segments.feasible_point()) is None:
                    raise InfeasibleError("the constraints conflict")
                known_feasible = True
                working |= point != 0
            elif working.all():
                raise AllocationError("the constraints can be met, but the solver found no way")
            else:
                working[:] = True
            continue
        x, prices = solved
        weights = segments.weights(x)
        gain = np.where(working, 0.0, slopes(weights) + prices @ segments.matrix)
        helpful = np.flatnonzero(gain < -FEASIBILITY)
        if not helpful.size:
            return np.clip(weights, program.lower, program.upper)
        batch = max(BATCH, int(np.count_nonzero(x)))
        working[helpful[np.argsort(gain[helpful])[:batch]]] = True


def _solve_on(
    working: Any, segments: _Segments, covariance: Array, factor: float, linear: Array
) -> tuple[Array, Array] | None:
    """x and the rows' multipliers with the other segments at zero; None if that fails."""
    import piqp

    x, prices = np.zeros(len(working)), np.zeros(len(segments.least))
    if not working.any():
        return (x, prices) if segments.satisfied_by(x) else None
    asset, sign = segments.asset[working], segments.sign[working]
    floor, cap = segments.floor[working], segments.cap[working]
    equal = segments.least == segments.most
    matrix = segments.matrix[:, working]
    problem = (
        np.asfortranarray(covariance[np.ix_(asset, asset)] * np.outer(factor * sign, sign)),
        linear[working],
        np.asfortranarray(matrix[equal]),
        segments.least[equal],
        np.asfortranarray(matrix[~equal]),
        segments.least[~equal],
        segments.most[~equal],
        floor,
        cap,
    )
    for attempt in ATTEMPTS:
        solver = piqp.DenseSolver()
        for key, value in (TOLERANCES | attempt).items():
            setattr(solver.settings, key, value)
        solver.setup(*problem)
        status, result = solver.solve(), solver.result
        x[working] = np.clip(result.x, floor, cap)
        feasible = segments.satisfied_by(x)
        nearly = max(result.info.dual_res, result.info.duality_gap) < 1e-8
        if feasible and (status == piqp.PIQP_SOLVED or nearly):
            break
        if not feasible and not working.all():
            return None
    else:
        if feasible:
            raise AllocationError(f"the quadratic program was not solved: {status.name}")
        return None
    prices[equal], prices[~equal] = result.y, result.z_u - result.z_l
    # An interior-point method stops just short of its bounds, which would leave dust to trade.
    snapped = x.copy()
    snapped[working] = np.where(
        x[working] - floor < np.minimum(result.z_bl, 1e-7), floor, x[working]
    )
    inside = (snapped > segments.floor + 1e-6) & (snapped < segments.cap - 1e-6)
    if inside.any():
        lost = segments.matrix @ (x - snapped)
        snapped[inside] += np.linalg.lstsq(segments.matrix[:, inside], lost, rcond=1e-9)[0]
    return (snapped if segments.satisfied_by(snapped) else x), prices


def conflict(program: Program, bound_names: tuple[str, str]) -> list[str]:
    """The names of constraints that cannot hold together, and can once any one is dropped."""
    needed = []
    for name, change in _relaxations(program, bound_names):
        rows = [row for row in program.rows if row.name != name]
        relaxed = replace(program, rows=rows, **change)
        if _Segments(relaxed).feasible_point() is None:
            program = relaxed
        else:
            needed.append(name)
    return needed


def _relaxations(
    program: Program, bound_names: tuple[str, str]
) -> Iterator[tuple[str, dict[str, Any]]]:
    """Each constraint's name, and the change that lifts it. A row goes by its name alone."""
    unbounded = np.full(len(program.lower), np.inf)
    if program.max_turnover is not None:
        yield f"max_turnover = {program.max_turnover}", {"max_turnover": None}
    if program.max_leverage is not None:
        yield f"max_leverage = {program.max_leverage}", {"max_leverage": None}
    if np.isfinite(program.lower).any():
        yield bound_names[0], {"lower": -unbounded}
    if np.isfinite(program.upper).any():
        yield bound_names[1], {"upper": unbounded}
    for row in reversed(program.rows):
        yield row.name, {}
