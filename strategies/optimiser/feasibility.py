"""Linear programs that say whether limits can hold together, and if not, what must give way."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from rollfolio.assets import Array
from rollfolio.strategies.decision import InfeasibleError, Scales
from rollfolio.strategies.optimiser.program import DUST, Objective, Program
from rollfolio.strategies.optimiser.segments import Segments

# Missing the budget, or a target return, counts this many times as much as missing a limit.
BUDGET_PRIORITY, AIM_PRIORITY = 4.0, 1e-4
# With less turnover to spare, the limits leave the solver no interior, and it stalls.
SPARE_TURNOVER = 50 * DUST


def _linear_program(
    segments: Segments,
    scales: Scales | None = None,
    length_cost: Array | float = 0.0,
    scale_cost: float = 0.0,
    slack_costs: Array | None = None,
) -> tuple[Array, float, Array] | None:
    """Return the cheapest segments, scale and slack in each row; None if there are none.

    The scale is fixed without `scales`, and rows have no slack without `slack_costs`.
    """
    from scipy.optimize import linprog

    program, (count, size) = segments.program, segments.matrix.shape
    if (program.lower > program.upper).any():
        return None
    matrix = np.column_stack([segments.matrix, -segments.per_scale])
    rows = np.hstack([np.vstack([matrix, -matrix]), -np.vstack([np.eye(count)] * 2)])
    ends = np.concatenate([segments.most, -segments.least])
    costs: list[Any] = [np.full(size, length_cost), [scale_cost]]
    costs.append(np.zeros(count) if slack_costs is None else slack_costs)
    bounds = [
        np.column_stack([segments.floor, segments.cap]),
        np.zeros(2) if scales is None else np.array(scales) - program.scale,
        np.tile([0.0, 0.0 if slack_costs is None else np.inf], (count, 1)),
    ]
    finite = np.isfinite(ends)
    # HiGHS allows 1e-7 by default, which would pass programs that are just infeasible.
    point = linprog(
        np.concatenate(costs),
        rows[finite],
        ends[finite],
        bounds=np.vstack(bounds),
        options={"primal_feasibility_tolerance": DUST / 10},
    ).x
    if point is None:
        return None
    return point[:size], program.scale + float(point[size]), point[size + 1 :]


def feasible_point(segments: Segments, scales: Scales | None = None) -> Array | None:
    """Return some segments that meet the limits, if any do."""
    solution = _linear_program(segments, scales)
    return None if solution is None else solution[0]


def is_feasible(program: Program, scales: Scales | None = None) -> bool:
    return feasible_point(Segments(program), scales) is not None


def feasible_scales(program: Program, scales: Scales) -> Scales:
    """Narrow `scales` to those at which the limits can hold."""
    segments = Segments(program)
    least, most = (_linear_program(segments, scales, scale_cost=sign) for sign in (1, -1))
    if least is None or most is None:
        raise InfeasibleError("the constraints conflict")
    return least[1], max(least[1], most[1])


def cheapest_trade(
    program: Program, scales: Scales | None, buy: Array | float = 1.0, sell: Array | float = 1.0
) -> Array | None:
    """Return the changes of weight that meet the limits at the least cost; None if none do."""
    segments = Segments(replace(program, objective=Objective(buy=buy, sell=sell)))
    cheapest = _linear_program(segments, scales, length_cost=segments.linear_costs())
    return None if cheapest is None else segments.weights(cheapest[0]) - program.held


def highest(program: Program, values: Array) -> float | None:
    """Return the most that values @ w can be within the limits; None if there is no most."""
    segments, unit = Segments(program), np.abs(values).max() or 1.0
    best = _linear_program(segments, length_cost=-segments.along(values) / unit)
    return None if best is None else float(values @ segments.weights(best[0]))


def with_turnover_needed(program: Program, scales: Scales | None) -> Program:
    """Raise `max_turnover` to the least that the other limits need, if it is below that."""
    if program.max_turnover is None:
        return program
    trades = cheapest_trade(replace(program, max_turnover=None), scales)
    needed = 0.0 if trades is None else program.sold + float(np.abs(trades).sum())
    if needed <= program.max_turnover:
        return program
    return replace(program, max_turnover=needed + SPARE_TURNOVER)


def loosened(program: Program, scales: Scales | None) -> Program:
    """Widen the rows, the leverage and the turnover by the least that lets them all hold."""
    segments = Segments(program)
    priorities = np.ones(len(segments.units))
    priorities[0] = BUDGET_PRIORITY
    priorities[[k for k, row in enumerate(program.rows) if row.is_aim]] = AIM_PRIORITY
    solution = _linear_program(segments, scales, slack_costs=priorities)
    if solution is None:
        return program
    slacks = iter(np.where(solution[2] > 0, solution[2] + DUST, 0.0) * segments.units)
    rows = [
        replace(row, least=row.least - slack, most=row.most + slack)
        for row, slack in zip(program.rows, slacks, strict=False)
    ]
    leverage = None if program.max_leverage is None else program.max_leverage + next(slacks)
    turnover = program.max_turnover
    if turnover is not None and (more := next(slacks)):
        turnover += more + SPARE_TURNOVER
    return replace(program, rows=rows, max_leverage=leverage, max_turnover=turnover)


def conflict(program: Program) -> list[str]:
    """Name the limits that cannot hold together, and can once any one is dropped."""
    needed = []
    for name, change in _relaxations(program):
        rows = [row for row in program.rows if row.name != name]
        relaxed = replace(program, rows=rows, **change)
        if is_feasible(relaxed):
            needed.append(name)
        else:
            program = relaxed
    return list(dict.fromkeys(needed))


def limit_names(program: Program) -> list[str]:
    """Name the bounds, the leverage and the rows."""
    return [name for name, _ in _relaxations(replace(program, max_turnover=None))]


def _relaxations(program: Program) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each limit's name, and the change that lifts it. A row goes by its name alone."""
    unbounded = np.full(len(program.lower), np.inf)
    if program.max_turnover is not None:
        yield f"max_turnover = {program.max_turnover}", {"max_turnover": None}
    if program.max_leverage is not None:
        yield f"max_leverage = {program.max_leverage}", {"max_leverage": None}
    if np.isfinite(program.lower).any():
        yield " and ".join(program.lower_names), {"lower": -unbounded}
    if np.isfinite(program.upper).any():
        yield " and ".join(program.upper_names), {"upper": unbounded}
    for row in reversed(program.rows):
        yield row.name, {}
