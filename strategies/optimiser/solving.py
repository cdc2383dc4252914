"""From a program to the weights that are traded, with every limit holding on those weights."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.estimate import definite
from rollfolio.estimators.linalg.matrices import LowRank
from rollfolio.estimators.on_demand import Covariance
from rollfolio.notices import Notice
from rollfolio.strategies.decision import (
    AllocationError,
    Decision,
    InfeasibleError,
    NoOptimumError,
    Scales,
    VolatilityTarget,
)
from rollfolio.strategies.optimiser import feasibility, holdings_count
from rollfolio.strategies.optimiser.program import DUST, NOTED_EXCESS, Objective, Program
from rollfolio.strategies.optimiser.risks import Variance
from rollfolio.strategies.optimiser.searches import over_cap, solve_convex

MOST_IDLE_CASH = 0.01
BISECTIONS = 20
CAP_TOLERANCE = 1e-7
OTHER_SCALES = (1 / 2, 2, 1 / 4, 4, 1 / 16)


@dataclass(frozen=True)
class Optimiser:
    """Solves programs. Where the holdings or the market require it, limits give way by the least.

    `notes` gets a notice for each trading rule that does. The caller checks the other limits.

    Volatility and tracking error are measured by `covariance`, whatever a program's own risk.
    """

    covariance: Covariance
    notes: list[str]
    target: VolatilityTarget | None = None

    def solve(self, stated: Program) -> Decision:
        """Raise `InfeasibleError`, naming the limits in conflict, if there is no solution."""
        if (
            self.target
            and (most := (stated.max_variance or np.inf) ** 0.5) < self.target.volatility
        ):
            return replace(self, target=replace(self.target, volatility=most)).solve(stated)
        if (scaled := self._plainly_scaled(stated)) is not None:
            return scaled
        holdings_count.refuse_forced_positions(stated)
        program, decision = self._without_count(self._with_room(stated))
        if program.max_assets is not None or program.min_position is not None:
            try:
                program = self._with_assets_chosen(program, decision.scale)
            except InfeasibleError:
                if _limits_first_purchase(stated):
                    return self.solve(self._without_participation(stated))
                chosen = holdings_count.workable_choice(
                    stated, program, decision.weights, self._scales
                )
                reopened = replace(chosen, lower=program.lower, upper=program.upper)
                program = self._with_assets_chosen(reopened, decision.scale, chosen)
            decision = self._sized(program)
        if program.no_trade_band is not None:
            decision = self._without_small_trades(decision, program, program.no_trade_band)
        self._check_turnover(decision.weights, stated)
        self._check_variance_caps(decision.weights, stated)
        return decision

    def workable(self, stated: Program) -> Program:
        """Return the program with its limits relaxed as far as the market and the holdings need."""
        return self._without_count(self._with_room(stated))[0]

    def _without_count(self, program: Program) -> tuple[Program, Decision]:
        """Solve with any number and size of positions, raising `max_turnover` if need be."""
        try:
            return program, self._sized(program)
        except AllocationError as error:
            limits = replace(program, rows=[row for row in program.rows if not row.is_aim])
            needed = feasibility.with_turnover_needed(limits, self._scales).max_turnover
            uncapped = replace(program, max_turnover=None)
            if needed != program.max_turnover and feasibility.is_feasible(uncapped, self._scales):
                roomier = feasibility.loosened(replace(program, max_turnover=needed), self._scales)
                return roomier, self._sized(roomier)
            if not isinstance(error, InfeasibleError) or isinstance(error, NoOptimumError):
                raise
        raise InfeasibleError(
            f"no portfolio of these {len(program.held)} assets satisfies "
            f"{' together with '.join(feasibility.conflict(program))}"
        )

    @property
    def _scales(self) -> Scales | None:
        return None if self.target is None else self.target.scales

    def _volatility(self, weights: Array) -> float:
        return float(np.sqrt(abs(weights @ (self.covariance @ weights))))

    def _plainly_scaled(self, program: Program) -> Decision | None:
        """Multiply the weights to reach the volatility target, if that breaks no limit."""
        if self.target is None or program.depends_on_holdings or program.max_variance is not None:
            return None
        with suppress(InfeasibleError):
            weights = replace(self, target=None).solve(program).weights
            volatility = self._volatility(weights)
            scale = self.target.scale_for(lambda scale: scale * volatility, self.target.scales)
            breaches = program.at_scale(scale).breaches(scale * weights)
            if not breaches and _keeps_caps(scale * weights, program):
                return Decision(scale * weights, scale=scale)
        return None

    def _with_room(self, stated: Program) -> Program:
        """Confine the bounds to what can be traded, and let other limits give way to that."""
        scales, program = self._scales, _tradable(stated)
        forced = program.sold + abs(program.budget.least - float(program.held.sum()))
        if self.target is not None or forced > (program.max_turnover or 0.0) + DUST:
            program = feasibility.with_turnover_needed(program, scales)
        if not stated.restricts_assets or feasibility.is_feasible(program, scales):
            return program
        if _limits_first_purchase(stated):
            return self._with_room(self._without_participation(stated))
        if stated.outside or feasibility.is_feasible(replace(stated, max_turnover=None), scales):
            return feasibility.loosened(program, scales)
        return stated  # it has no solution in any market

    def _without_participation(self, program: Program) -> Program:
        if (text := "the first purchase is larger than max_participation allows") not in self.notes:
            self.notes.append(relaxed("max_participation", text))
        return replace(program, max_trade=None)

    def _with_assets_chosen(
        self, program: Program, scale: float, workable: Program | None = None
    ) -> Program:
        """Choose the assets at this scale or, if so few cannot fill it, at one that they can."""
        scales = [scale]
        if self.target is not None:
            least, most = feasibility.feasible_scales(workable or program, self.target.scales)
            tried = (scale, 1.0, *(scale * factor for factor in OTHER_SCALES))
            scales = list(dict.fromkeys(min(max(s, least), most) for s in tried))

        def chosen_at(scale: float) -> Program:
            return holdings_count.with_assets_chosen(
                self.covariance,
                program.at_scale(scale),
                solve_convex,
                workable and workable.at_scale(scale),
            )

        for scale in scales[:-1]:
            with suppress(InfeasibleError):
                return chosen_at(scale)
        return chosen_at(scales[-1])

    def _sized(self, program: Program) -> Decision:
        """Solve at the scale that comes nearest to the volatility target, if there is one."""
        if self.target is None:
            return Decision(solve_convex(program))
        weights_at = cache(lambda scale: solve_convex(program.at_scale(scale)))
        scales = feasibility.feasible_scales(program, self.target.scales)
        scale = self.target.scale_for(lambda scale: self._volatility(weights_at(scale)), scales)
        if not _keeps_caps(weights_at(scale), program):
            # The index is fully invested, so the tracking error is least near a scale of 1.
            wanted, scale = scale, min(max(1.0, scales[0]), scales[1])
            for _ in range(BISECTIONS if _keeps_caps(weights_at(scale), program) else 0):
                middle = (scale + wanted) / 2
                if _keeps_caps(weights_at(middle), program):
                    scale = middle
                else:
                    wanted = middle
        return Decision(weights_at(scale), scale=scale)

    def _check_turnover(self, weights: Array, program: Program) -> None:
        cap, made = program.max_turnover, program.sold + np.abs(weights - program.held).sum()
        if cap is not None and made > cap + NOTED_EXCESS:
            text = (
                f"max_turnover = {cap:g} gave way to {made:.4g}, the least that the other limits "
                "and any forced sales need"
            )
            self.notes.append(relaxed("max_turnover", text))

    def _check_variance_caps(self, weights: Array, program: Program) -> None:
        has_trading_rule = program.max_turnover is not None or program.no_trade_band is not None
        for cap in program.variance_caps:
            if (ratio := over_cap(weights, cap, program)) <= 1 + CAP_TOLERANCE:
                continue
            least = f"the least that the other limits allow is {ratio:.6g} times {cap.name}"
            if not (program.restricts_assets or has_trading_rule):
                aim = "tracks the index closely enough" if cap.centre.any() else f"meets {cap.name}"
                raise InfeasibleError(f"no portfolio {aim}: {least}")
            text = f"{cap.name} gave way to the limits on trading: {least}"
            self.notes.append(relaxed(cap.name, text))

    def _without_small_trades(self, decision: Decision, program: Program, band: float) -> Decision:
        """Pin the assets whose trade is inside the band, and solve again for the others."""
        held = program.held
        may_stay = (program.lower - DUST <= held) & (held <= program.upper + DUST)
        pinned = np.zeros(len(held), dtype=bool)
        with suppress(InfeasibleError):
            for _ in range(2 * len(held) + 1):  # each round pins an asset, or frees one for good
                trades = np.abs(decision.weights - held)
                small = may_stay & (trades < band)
                if not (small & ~pinned & (trades > DUST)).any():
                    decision = replace(decision, target=np.where(small, held, decision.weights))
                    break
                pinned |= small
                try:
                    decision = self._sized_or_with_idle_cash(program.pinning(pinned, held), band)
                except InfeasibleError:
                    may_stay &= ~self._needed_trades(program, pinned, decision.weights, band)
                    pinned &= may_stay
                    decision = self._sized(program.pinning(pinned, held))
        trades = np.abs(decision.weights - held)
        if count := np.count_nonzero((trades > DUST) & (trades < band)):
            text = f"{count} trade(s) inside no_trade_band were needed for the constraints"
            self.notes.append(relaxed("no_trade_band", text))
        return decision

    def _needed_trades(
        self, program: Program, pinned: np.ndarray, wanted: Array, band: float
    ) -> np.ndarray:
        """Mark the `pinned` assets that must move, preferring the trades that are most wanted."""
        leaning = (wanted - program.held) / band
        costs = pinned * (2 - leaning), pinned * (2 + leaning)
        trades = feasibility.cheapest_trade(program, self._scales, *costs)
        return pinned if trades is None else pinned & (np.abs(trades) > DUST)

    def _sized_or_with_idle_cash(self, program: Program, band: float) -> Decision:
        """A late fill leaves a little cash, which is not worth breaking the band for."""
        try:
            return self._sized(program)
        except InfeasibleError:
            idle = program.budget.least - float(program.held.sum())
            if not DUST < abs(idle) < min(band, MOST_IDLE_CASH):
                raise
            rows = [program.budget.shifted(-idle), *program.rows[1:]]
            return self._sized(replace(program, rows=rows))


def relaxed(limit: str, message: str) -> Notice:
    return Notice(message, "limit-relaxed", subject=limit)


def _keeps_caps(weights: Array, program: Program) -> bool:
    return all(over_cap(weights, c, program) <= 1 + CAP_TOLERANCE for c in program.variance_caps)


def _limits_first_purchase(program: Program) -> bool:
    return program.max_trade is not None and not (program.held.any() or program.sold)


def _tradable(program: Program) -> Program:
    """Move each asset's bounds to within the weights that it can reach on this bar."""
    if not program.restricts_assets:
        return program
    reach = np.full(len(program.held), np.inf) if program.max_trade is None else program.max_trade
    if program.frozen is not None:
        reach = np.where(program.frozen, 0.0, reach)
    least, most = program.held - reach, program.held + reach
    return replace(
        program, lower=program.lower.clip(least, most), upper=program.upper.clip(least, most)
    )


def nearest_within(limits: Program, target: Array, frozen: np.ndarray) -> Array | None:
    """Return the weights nearest to `target` that keep the limits, as far as any can.

    `limits.held` has the weights before the trade. None means that the limits conflict.
    """
    if limits.max_assets is not None or limits.min_position is not None:
        limits = limits.pinning((target == 0) & ~frozen, 0.0)
    # Under the identity, the variance is the squared distance.
    identity = LowRank(np.zeros((len(target), 1)), np.ones(len(target)))
    distance = Variance(Covariance(definite(np.zeros(len(target)), covariance=identity)))
    program = replace(limits, risk=distance, objective=Objective(reward=2 * target), frozen=frozen)
    try:
        return Optimiser(distance.covariance, notes=[]).solve(program).weights
    except AllocationError:
        return None
