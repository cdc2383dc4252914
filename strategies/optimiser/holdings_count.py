"""`max_assets` and `min_position`: a search for the assets to hold. The limits hold exactly."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.on_demand import Covariance
from rollfolio.strategies.decision import InfeasibleError
from rollfolio.strategies.optimiser.program import DUST, Program

# The search for better swaps ends after so many solves.
MOST_SOLVES = 250
# So many assets may enter, and so many leave for each. A swap that has costs seldom pays.
CANDIDATES, CANDIDATES_WITH_COSTS = (20, 6), (4, 3)


@dataclass(frozen=True)
class _Choice:
    """A solution, and the program whose bounds say which assets it may hold."""

    score: tuple[float, float]  # the active variance above its limit, then the objective
    weights: Array
    program: Program


def with_assets_chosen(
    covariance: Covariance, program: Program, solve: Callable[[Program], Array]
) -> Program:
    """Narrow the bounds, so that every solution keeps `max_assets` and `min_position`.

    The smallest holdings are dropped a few at a time. Then one asset is swapped for another for
    as long as that helps.
    """
    search = _Search(covariance, program, solve)
    everything = np.ones(len(program.held), dtype=bool)
    starts = [everything, *([program.held != 0] if program.held.any() else [])]
    choices = [choice for choice in map(search.reduced, starts) if choice is not None]
    if not choices:
        limits = {"max_assets": program.max_assets, "min_position": program.min_position}
        names = [f"{key} = {value:g}" for key, value in limits.items() if value is not None]
        raise InfeasibleError(
            f"no portfolio was found that satisfies {' and '.join(names)} together with the "
            "other constraints"
        )
    best = min(choices, key=lambda choice: choice.score)
    if program.max_assets is not None:
        best = search.improved(best)
    return best.program.pinning(best.weights == 0, 0.0)


class _Search:
    def __init__(
        self, covariance: Covariance, program: Program, solve: Callable[[Program], Array]
    ) -> None:
        assert program.risk is not None
        self.covariance, self.program, self.solve = covariance, program, solve
        self.risk = program.risk
        self.must_hold = (program.lower > 0) | (program.upper < 0)
        most = len(program.held) if program.max_assets is None else program.max_assets
        # Assets that cannot be sold may take more than the limit, which is then recorded.
        self.most = max(most, int(self.must_hold.sum())) if program.restricts_assets else most
        self.solves = 0
        has_costs = program.objective.charges_trades and program.held.any()
        self.most_entrants, self.most_leavers = CANDIDATES_WITH_COSTS if has_costs else CANDIDATES

    def _solved(self, program: Program) -> _Choice | None:
        self.solves += 1
        with suppress(InfeasibleError):
            weights, excess = self.solve(program), 0.0
            if program.index is not None and program.max_active_variance is not None:
                active = weights - program.index
                ratio = float(active @ (self.covariance @ active)) / program.max_active_variance
                excess = ratio if ratio > 1 + 1e-6 else 0.0
            value = self.risk.value(weights) + program.objective.value(weights, program.held)
            return _Choice((excess, value), weights, program)
        return None

    def _among(self, allowed: np.ndarray) -> _Choice | None:
        return self._solved(self.program.pinning(~(allowed | self.must_hold), 0.0))

    def _smallest_first(self, weights: Array) -> np.ndarray:
        droppable = np.flatnonzero((weights != 0) & ~self.must_hold)
        return droppable[np.argsort(np.abs(weights[droppable]), kind="stable")]

    def reduced(self, allowed: np.ndarray) -> _Choice | None:
        """Drop the smallest holdings until few enough are left, and all are large enough."""
        choice = self._among(allowed)
        while choice is not None and np.count_nonzero(choice.weights) > self.most:
            ranked = self._smallest_first(choice.weights)
            batch = (np.count_nonzero(choice.weights) - self.most) // 3
            attempts = [*([ranked[:batch]] if batch > 1 else []), *ranked]
            solved = (self._among(_without(choice.weights != 0, drop)) for drop in attempts)
            choice = next(filter(None, solved), None)
        return choice and self._without_small_positions(choice)

    def _without_small_positions(self, choice: _Choice) -> _Choice | None:
        """Drop each position below the minimum or raise it to the minimum, whichever is nearer."""
        least, original = self.program.min_position, self.program
        if least is None:
            return choice
        # An asset that can neither be sold nor bought up to the minimum stays, and is recorded.
        is_stuck = self.must_hold & (np.maximum(original.upper, -original.lower) < least)
        is_stuck &= original.restricts_assets
        while True:
            weights, sizes = choice.weights, np.abs(choice.weights)
            small = np.flatnonzero((sizes > 0) & (sizes < least - DUST) & ~is_stuck)
            if not len(small):
                bounded = _at_least(choice.program, weights, (sizes > 0) & ~is_stuck, least)
                return replace(choice, program=bounded)
            small = small[np.argsort(sizes[small], kind="stable")]
            program = choice.program
            if original.max_assets is not None:
                program = program.pinning(weights == 0, 0.0)
            solved = map(self._solved, self._roundings(program, weights, small, least))
            rounded = next(filter(None, solved), None)
            if rounded is None:
                return None
            choice = rounded

    def _roundings(
        self, program: Program, weights: Array, small: np.ndarray, least: float
    ) -> Iterator[Program]:
        """Round the smallest third; failing that the smallest alone, either way."""

        def rounded(assets: np.ndarray, is_raised: np.ndarray) -> Program:
            chosen = np.isin(np.arange(len(weights)), assets)
            raised = chosen & (is_raised | self.must_hold)
            return _at_least(program.pinning(chosen & ~raised, 0.0), weights, raised, least)

        is_nearer = np.abs(weights) >= least / 2
        if len(small) >= 6:
            yield rounded(small[: len(small) // 3], is_nearer)
        yield rounded(small[:1], is_nearer)
        yield rounded(small[:1], ~is_nearer)

    def improved(self, best: _Choice) -> _Choice:
        self.solves = 0
        while True:
            better = next((c for c in self._swaps(best) if _is_better(c, best)), None)
            if better is None:
                return best
            best = better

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
        slopes = self.risk.slopes(weights) - program.objective.reward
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


def _at_least(program: Program, weights: Array, assets: np.ndarray, least: float) -> Program:
    """Keep these assets on their side of zero, and at least so far from it."""
    lower = np.where(assets & (weights > 0), np.maximum(program.lower, least), program.lower)
    upper = np.where(assets & (weights < 0), np.minimum(program.upper, -least), program.upper)
    return replace(program, lower=lower, upper=upper)
