"""The efficient frontier: the least risk at each mean return, within a program's limits."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from rollfolio.assets import Array
from rollfolio.notices import as_notice
from rollfolio.strategies.decision import AllocationError
from rollfolio.strategies.optimiser import feasibility
from rollfolio.strategies.optimiser.program import NOTED_EXCESS, Program, Row
from rollfolio.strategies.optimiser.solving import BISECTIONS, Optimiser


@dataclass(frozen=True)
class Frontier:
    """`program` has the risk and the limits, and no reward or cost. `means` are per period."""

    program: Program
    means: Array

    def portfolios(self, points: int, beyond: float, notes: list[str]) -> list[Array]:
        """Return weights at even steps of return, from the least risk to the highest return.

        Where the limits leave that open, the end is the best asset's return, or `beyond` if that is
        more. Limits that give way to the holdings or the market are added to `notes`.
        """
        first = self._solved(self.program, notes)
        return replace(self, program=self._with_room_for(first))._from(first, points, beyond)

    def _with_room_for(self, first: Array) -> Program:
        """Let the limits give way once, as far as the first point needed, and no further."""
        program = self.program
        assert program.risk is not None
        program = Optimiser(program.risk.covariance, []).workable(program)
        made = program.sold + float(np.abs(first - program.held).sum())
        if program.max_turnover is None or made <= program.max_turnover + NOTED_EXCESS:
            return program
        return replace(program, max_turnover=made + feasibility.SPARE_TURNOVER)

    def _from(self, first: Array, points: int, beyond: float) -> list[Array]:
        least = float(self.means @ first)
        most, last = self._end(least, beyond, first)
        found = [first]
        for target in np.linspace(least, most, points)[1:-1]:
            # Their mean has this return, so the two hold assets that are enough to reach it.
            found.append(self._at(target, (found[-1] + last) / 2, []))
        return [*found, last]

    def _end(self, least: float, beyond: float, first: Array) -> tuple[float, Array]:
        most = feasibility.highest(self.program, self.means)
        if most is None:
            most = max(self.means.max(), beyond)
            most = most if most > least else least + float(np.ptp(self.means))
        if most - least <= 1e-9 * np.abs(self.means).max():
            return least, first
        # A cap on a variance or on the number of assets may end the frontier sooner.
        reached, weights, target = least, first, most
        for _ in range(BISECTIONS):
            with suppress(AllocationError):
                notes: list[str] = []
                solved = self._at(target, weights, notes)
                gave_way = {as_notice(note).subject for note in notes} - {"no_trade_band"}
                if not gave_way and self._reaches(solved, target):
                    reached, weights = target, solved
            if reached == most:
                break
            most = most if reached == target else target
            target = (reached + most) / 2
        return reached, weights

    def _reaches(self, weights: Array, target: float) -> bool:
        return bool(self.means @ weights >= target - 1e-8 * np.abs(self.means).max())

    def _at(self, target: float, guess: Array, notes: list[str]) -> Array:
        if np.ptp(self.means) == 0:
            return guess
        # With few assets or large positions, some returns cannot be met exactly.
        has_gaps = self.program.max_assets is not None or self.program.min_position is not None
        most = np.inf if has_gaps else target
        row = Row(f"a return of {target:.6g}", self.means, target, most, is_aim=True)
        return self._solved(
            replace(self.program, rows=[*self.program.rows, row], guess=guess), notes
        )

    def _solved(self, program: Program, notes: list[str]) -> Array:
        assert program.risk is not None
        return Optimiser(program.risk.covariance, notes).solve(program).weights
