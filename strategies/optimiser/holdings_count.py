"""`max_assets` and `min_position`: choosing the assets to hold.

A quick search looks for a good choice. Where it finds none, an integer program says whether there
is one at all and, if the market stands in the way, by how little the limits can give way.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rollfolio.assets import Array
from rollfolio.errors import listed
from rollfolio.estimators.on_demand import Covariance
from rollfolio.strategies.decision import AllocationError, InfeasibleError, Scales
from rollfolio.strategies.optimiser import feasibility
from rollfolio.strategies.optimiser.program import DUST, Program
from rollfolio.strategies.optimiser.risks import Variance
from rollfolio.strategies.optimiser.segments import Segments

# The search for better swaps ends after so many solves.
MOST_SOLVES = 250
# So many assets may enter, and so many leave for each. A swap that has costs seldom pays.
CANDIDATES, CANDIDATES_WITH_COSTS = (20, 6), (4, 3)
# The integer program ends after so many branches. A limit on time would not be repeatable.
MOST_BRANCHES = 200
# It needs a bound on every weight: by default so many times the largest that is wanted, or 1.
HEADROOM = 4
SOLVER_ERROR = 4  # a status of scipy's `milp`


@dataclass(frozen=True)
class _Choice:
    """A solution, and the program whose bounds say which assets it may hold."""

    score: tuple[float, float]  # a variance over its cap, if it is above it; then the objective
    weights: Array
    program: Program


def refuse_forced_positions(stated: Program) -> None:
    """Raise `InfeasibleError` if the bounds alone force more positions than `max_assets`."""
    forced = int(stated.must_hold.sum())
    if stated.max_assets is not None and forced > stated.max_assets + stated.outside:
        names = stated.lower_names if (stated.lower > 0).any() else stated.upper_names
        raise InfeasibleError(
            f"{forced} assets must be held under {' and '.join(names)}, which is more than "
            f"max_assets = {stated.max_assets + stated.outside}. For a floor on the weights that "
            "are not 0, use min_position"
        )


def with_assets_chosen(
    covariance: Covariance,
    program: Program,
    solve: Callable[[Program], Array],
    workable: Program | None = None,
) -> Program:
    """Narrow the bounds, so that every solution keeps `max_assets` and `min_position`.

    The smallest holdings are dropped a few at a time. Then one asset is swapped for another for
    as long as that helps. `workable` is a choice that is known to do, to be improved on.
    """
    search = _Search(covariance, program, solve)
    everything = np.ones(len(program.held), dtype=bool)
    starts = [everything, *([program.held != 0] if program.held.any() else [])]
    choices = [*map(search.reduced, starts), search.solved(workable) if workable else None]
    best = min(filter(None, choices), key=lambda choice: choice.score, default=None)
    if best is None:
        raise _none_found(program)
    if program.max_assets is not None:
        best = search.improved(best)
    return best.program.pinning(best.weights == 0, 0.0)


def workable_choice(
    stated: Program, program: Program, wanted: Array, scales: Scales | None
) -> Program:
    """Narrow `program`'s bounds to some choice of assets, with its limits relaxed by the least.

    `program` is the `stated` one within what can be traded, and `wanted` its solution without
    `max_assets` and `min_position`. Limits that would conflict in any market are an error.
    """
    if stated.restricts_assets and not stated.outside:
        in_free_market = replace(stated, frozen=None, max_trade=None, max_turnover=None)
        if _integer_solution(in_free_market, wanted, scales) is None:
            raise _none_found(stated)
    if (solution := _integer_solution(program, wanted, scales)) is None:
        raise _none_found(stated)
    sides, sizes = solution
    if program.restricts_assets:  # a size that gave way may be just out of reach
        sizes = np.minimum(sizes, np.where(sides > 0, program.upper, -program.lower))
    chosen = program.pinning((sides == 0) & ~program.must_hold, 0.0).at_least(sides, sizes)
    if chosen.max_assets is not None:
        chosen = replace(chosen, max_assets=max(chosen.max_assets, int(np.count_nonzero(sides))))
    # The integer program is less precise than the limits are, so linear ones have the last word.
    chosen = feasibility.with_turnover_needed(chosen, scales)
    if program.restricts_assets and not feasibility.is_feasible(chosen, scales):
        return feasibility.loosened(chosen, scales)
    return chosen


def _none_found(program: Program) -> InfeasibleError:
    count = None if program.max_assets is None else program.max_assets + program.outside
    limits = {"max_assets": count, "min_position": program.min_position}
    names = [f"{key} = {value:g}" for key, value in limits.items() if value is not None]
    return InfeasibleError(
        f"no portfolio was found that satisfies {' and '.join(names)} together with "
        f"{listed(filter(None, feasibility.limit_names(program)))}"
    )


def _smallest_positions(program: Program) -> Array:
    """Return `min_position` by asset: 0 if it can neither be sold nor be bought up to that."""
    least = program.min_position or 0.0
    is_stuck = program.must_hold & (np.maximum(program.upper, -program.lower) < least)
    return np.where(is_stuck & program.restricts_assets, 0.0, least)


def _integer_solution(
    program: Program, wanted: Array, scales: Scales | None
) -> tuple[Array, Array] | None:
    """Return each asset's side (1, −1 or 0) and least size in some portfolio that keeps the limits.

    It minimises, in turn: the positions beyond `max_assets`, the weight missing to `min_position`,
    the turnover beyond its limit, and the `wanted` weight that is not held. The first two must be
    0 unless the market restricts some assets.
    """
    from scipy import sparse
    from scipy.optimize import LinearConstraint, milp

    segments, p, smallest = Segments(program), len(wanted), _smallest_positions(program)
    size, anchor = len(segments.sign), segments.anchor
    reach = HEADROOM * max(1.0, np.abs(wanted).max())
    longest, shortest = (np.clip(end, 0.0, reach) for end in (program.upper, -program.lower))
    give = np.inf if program.restricts_assets else 0.0
    least_scale, most_scale = (0.0, 0.0) if scales is None else np.array(scales) - program.scale
    ends: dict[str, tuple[Array, Array | float]] = {
        "segments": (segments.floor, segments.cap),
        "scale": (np.array([least_scale]), most_scale),
        "long": ((program.lower > 0).astype(float), (longest > 0).astype(float)),
        "short": ((program.upper < 0).astype(float), (shortest > 0).astype(float)),
        "count": (np.zeros(1), p),
        "surplus": (np.zeros(1), give),
        "shortfall": (np.zeros(p), np.minimum(smallest, give)),
        "turnover": (np.zeros(1), np.inf),
    }
    names = np.repeat(list(ends), [len(lower) for lower, _ in ends.values()])
    # Each of these matrices picks its own variables out of all.
    x, scale, long, short, count, surplus, shortfall, turnover = (
        sparse.eye_array(len(names), format="csr")[names == name] for name in ends
    )
    moves = sparse.csr_array((segments.sign, (segments.asset, np.arange(size))), (p, size)) @ x
    values = segments.matrix @ x - segments.per_scale[:, None] @ scale
    if program.max_turnover is not None:
        values[-1:] -= turnover.toarray()
    up, down, floor = (sparse.diags_array(each) for each in (longest, shortest, smallest))
    most_assets = p if program.max_assets is None else program.max_assets
    rows = [
        LinearConstraint(values, segments.least, segments.most),
        LinearConstraint(long + short, ub=1),
        LinearConstraint(np.ones((1, p)) @ (long + short) - count, 0, 0),
        LinearConstraint(count - surplus, ub=most_assets),
        LinearConstraint(moves - up @ long, ub=-anchor),
        LinearConstraint(moves + down @ short, lb=-anchor),
        LinearConstraint(moves - floor @ long + shortfall + down @ short, lb=-anchor),
        LinearConstraint(moves + floor @ short - shortfall - up @ long, ub=-anchor),
    ]
    lower = np.concatenate([lower for lower, _ in ends.values()])
    upper = np.concatenate([upper + np.zeros(len(lower)) for lower, upper in ends.values()])
    aims = [1.0 * (names == name) for name in ("surplus", "shortfall", "turnover")]
    point = None
    for aim in (*aims, wanted @ (short - long)):
        if point is not None and aim.min() >= 0 and aim @ point <= DUST:
            upper = np.where(aim > 0, 0.0, upper)
            continue
        found = milp(
            aim,
            integrality=np.isin(names, ("long", "short", "count")),
            bounds=(lower, upper),
            constraints=rows,
            # Presolving ends in an error where a limit is only just met.
            options={"node_limit": MOST_BRANCHES, "presolve": False},
        )
        if found.status == SOLVER_ERROR and point is None:
            continue  # HiGHS may succeed with the next aim
        if found.x is None:
            break
        point = found.x
        rows.append(LinearConstraint(aim, ub=aim @ point + DUST))
    if point is None:
        return None
    return np.round((long - short) @ point), smallest - (shortfall @ point).clip(min=0.0)


class _Search:
    def __init__(
        self, covariance: Covariance, program: Program, solve: Callable[[Program], Array]
    ) -> None:
        self.covariance, self.program, self.solve = covariance, program, solve
        self.must_hold = program.must_hold
        most = len(program.held) if program.max_assets is None else program.max_assets
        # Assets that cannot be sold may take more than the limit, which is then recorded.
        self.most = max(most, int(self.must_hold.sum())) if program.restricts_assets else most
        self.solves = 0
        has_costs = program.objective.charges_trades and program.held.any()
        self.most_entrants, self.most_leavers = CANDIDATES_WITH_COSTS if has_costs else CANDIDATES

    def solved(self, program: Program) -> _Choice | None:
        self.solves += 1
        with suppress(AllocationError):  # one choice that cannot be solved is just not taken
            weights, excess = self.solve(program), 0.0
            for cap in program.variance_caps:
                ratio = Variance(self.covariance).value(weights - cap.centre) / cap.most
                excess = max(excess, ratio if ratio > 1 + 1e-6 else 0.0)
            return _Choice((excess, program.value(weights)), weights, program)
        return None

    def _among(self, allowed: np.ndarray) -> _Choice | None:
        return self.solved(self.program.pinning(~(allowed | self.must_hold), 0.0))

    def _smallest_first(self, weights: Array) -> np.ndarray:
        droppable = np.flatnonzero((weights != 0) & ~self.must_hold)
        return droppable[np.argsort(np.abs(weights[droppable]), kind="stable")]

    def reduced(self, allowed: np.ndarray) -> _Choice | None:
        """Drop the smallest holdings until few enough are left, and all are large enough."""
        choice = self._among(allowed)
        for _ in allowed:  # each round drops an asset
            if choice is None or np.count_nonzero(choice.weights) <= self.most:
                return choice and self._without_small_positions(choice)
            ranked = self._smallest_first(choice.weights)
            batch = (np.count_nonzero(choice.weights) - self.most) // 3
            attempts = [*([ranked[:batch]] if batch > 1 else []), *ranked]
            solved = (self._among(_without(choice.weights != 0, drop)) for drop in attempts)
            choice = next(filter(None, solved), None)
        return None

    def _without_small_positions(self, choice: _Choice) -> _Choice | None:
        """Drop each position below the minimum or raise it to the minimum, whichever is nearer."""
        least, original = self.program.min_position, self.program
        if least is None:
            return choice
        smallest = _smallest_positions(original)
        for _ in range(len(smallest) + 1):  # each round settles an asset
            weights, sizes = choice.weights, np.abs(choice.weights)
            small = np.flatnonzero((sizes > 0) & (sizes < smallest - DUST))
            if not len(small):
                return replace(choice, program=choice.program.at_least(weights * smallest, least))
            small = small[np.argsort(sizes[small], kind="stable")]
            program = choice.program
            if original.max_assets is not None:
                program = program.pinning(weights == 0, 0.0)
            solved = map(self.solved, self._roundings(program, weights, small, least))
            rounded = next(filter(None, solved), None)
            if rounded is None:
                break
            choice = rounded
        return None

    def _roundings(
        self, program: Program, weights: Array, small: np.ndarray, least: float
    ) -> Iterator[Program]:
        """Round the smallest third; failing that the smallest alone, either way."""

        def rounded(assets: np.ndarray, is_raised: np.ndarray) -> Program:
            chosen = np.isin(np.arange(len(weights)), assets)
            raised = chosen & (is_raised | self.must_hold)
            return program.pinning(chosen & ~raised, 0.0).at_least(weights * raised, least)

        is_nearer = np.abs(weights) >= least / 2
        if len(small) >= 6:
            yield rounded(small[: len(small) // 3], is_nearer)
        yield rounded(small[:1], is_nearer)
        yield rounded(small[:1], ~is_nearer)

    def improved(self, best: _Choice) -> _Choice:
        self.solves = 0
        for _ in range(MOST_SOLVES):
            better = next((c for c in self._swaps(best) if _is_better(c, best)), None)
            if better is None:
                break
            best = better
        return best

    def _swaps(self, best: _Choice) -> Iterator[_Choice]:
        """Add one asset and, if that helps and there is no room for it, drop another."""
        is_held = best.weights != 0
        for entrant in self._entrants(best.weights):
            if self.solves >= MOST_SOLVES:
                return
            allowed = is_held.copy()
            allowed[entrant] = True
            wider = self._among(allowed)
            if wider is None or not _is_better(wider, best):
                continue
            options: Iterator[_Choice | None] = iter([wider])
            if np.count_nonzero(wider.weights) > self.most:
                leavers = [k for k in self._smallest_first(wider.weights) if k != entrant]
                options = (self._among(_without(allowed, k)) for k in leavers[: self.most_leavers])
            hopeful = (option for option in options if option and _is_better(option, best))
            yield from filter(None, map(self._without_small_positions, hopeful))

    def _entrants(self, weights: Array) -> np.ndarray:
        """Rank the assets that are not held by how fast a first unit would lower the objective."""
        program, is_held = self.program, weights != 0
        slopes = program.slopes(weights)
        slopes -= np.median(slopes[is_held]) if is_held.any() else 0.0
        gains = np.maximum(
            np.where(program.upper > 0, -slopes, -np.inf),
            np.where(program.lower < 0, slopes, -np.inf),
        )
        candidates = np.flatnonzero(~is_held & (gains > -np.inf))
        return candidates[np.argsort(-gains[candidates], kind="stable")][: self.most_entrants]


def _is_better(one: _Choice, other: _Choice) -> bool:
    """By more than the solver's own error."""
    excess, value = other.score
    if excess or one.score[0]:
        return one.score[0] < excess * (1 - 1e-6)
    return one.score[1] < value - 1e-6 * abs(value)


def _without(allowed: np.ndarray, assets: np.ndarray | np.intp) -> np.ndarray:
    remaining = allowed.copy()
    remaining[assets] = False
    return remaining
