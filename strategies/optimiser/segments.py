"""A program without absolute values.

|w| and |w − held| are linear between their kinks. Each weight is therefore written as an anchor
plus *segments* that run from kink to kink, which leaves only box bounds and a few rows.
"""

from dataclasses import dataclass

import numpy as np

from rollfolio.assets import Array
from rollfolio.strategies.optimiser.program import DUST, Program, Row

SNAP_WITHIN = 1e-7
# A holding may be a rounding error away from a kink. No interior-point method fits in that gap.
SHORTEST = 1e-12


@dataclass(frozen=True)
class _Piece:
    """One segment of every asset: from the weight `start`, between `floor` and `cap` long."""

    sign: float
    start: Array
    floor: Array
    cap: Array


def _pieces(program: Program, anchor: Array) -> list[_Piece]:
    lower, upper, zero = program.lower, program.upper, np.zeros(len(anchor))
    bends_at_zero = program.max_leverage is not None or program.objective.charges_positions
    if not (program.measures_trades or bends_at_zero):
        return [_Piece(1.0, zero, lower - anchor, upper - anchor)]
    kink = np.clip(zero, lower, upper) if bends_at_zero else anchor
    above, below = np.maximum(anchor, kink), np.minimum(anchor, kink)
    return [
        _Piece(1.0, anchor, zero, above - anchor),
        _Piece(1.0, above, zero, upper - above),
        _Piece(-1.0, anchor, zero, anchor - below),
        _Piece(-1.0, below, zero, below - lower),
    ]


class Segments:
    """The program in the variables x, where w = anchor + Σ sign · x on each x's `asset`.

    Its constraints are floor ≤ x ≤ cap and least ≤ matrix @ x ≤ most. The matrix has the program's
    rows, then its leverage and its turnover, each divided by its entry of `units`.
    """

    def __init__(self, program: Program) -> None:
        self.program, p = program, len(program.lower)
        origin = program.held if program.measures_trades else np.zeros(p)
        self.anchor: Array = np.clip(origin, program.lower, program.upper)
        pieces = _pieces(program, self.anchor)
        floor = np.concatenate([piece.floor for piece in pieces])
        cap = np.concatenate([piece.cap for piece in pieces])
        used = cap - floor > SHORTEST
        self.floor, self.cap = floor[used], cap[used]
        self.asset = np.tile(np.arange(p), len(pieces))[used]
        self.sign = np.repeat([piece.sign for piece in pieces], p)[used]
        self.start = np.concatenate([piece.start for piece in pieces])[used]
        self._leaves_zero = self.sign * self.start >= 0

        rows = [*map(self._in_segments, program.rows), *self._absolute_limits()]
        matrix = np.array([row.coefficients for row in rows]).reshape(len(rows), len(self.sign))
        self.units = np.abs(matrix).max(axis=1, initial=0.0)
        self.units[self.units == 0] = 1.0
        self.matrix = matrix / self.units[:, None]
        self.least = np.array([row.least for row in rows]) / self.units
        self.most = np.array([row.most for row in rows]) / self.units
        self.per_scale = np.array([row.per_scale for row in rows]) / self.units

    def _in_segments(self, row: Row) -> Row:
        spent = float(row.coefficients @ self.anchor)
        slopes = self.along(row.coefficients)
        return Row(row.name, slopes, row.least - spent, row.most - spent, row.per_scale)

    def _absolute_limits(self) -> list[Row]:
        program, rows = self.program, []
        if program.max_leverage is not None:
            room = program.max_leverage - np.abs(self.anchor).sum()
            rows.append(Row("leverage", np.where(self._leaves_zero, 1.0, -1.0), -np.inf, room))
        if program.max_turnover is not None:
            room = program.max_turnover - program.sold - np.abs(self.anchor - program.held).sum()
            rows.append(Row("turnover", np.ones(len(self.sign)), -np.inf, room))
        return rows

    def of_assets(self, values: Array | float) -> Array:
        """Give each segment its asset's value."""
        return np.broadcast_to(values, len(self.anchor))[self.asset]

    def along(self, slopes: Array) -> Array:
        """Turn slopes by asset into slopes along each segment."""
        return np.asarray(slopes[self.asset] * self.sign)

    def traded_before(self) -> Array:
        """Return how much of its asset has been traded where each segment starts."""
        return np.abs(self.start - self.of_assets(self.program.held))

    def linear_costs(self) -> Array:
        """Return the slope along each segment of the objective's piecewise linear terms."""
        objective, is_rising = self.program.objective, self.sign > 0
        slopes = -self.sign * self.of_assets(objective.reward)
        if objective.charges_trades:
            slopes += np.where(is_rising, *map(self.of_assets, (objective.buy, objective.sell)))
        if objective.charges_positions:
            is_long = is_rising == self._leaves_zero
            long, short = map(self.of_assets, (objective.long, objective.short))
            slopes += self.sign * np.where(is_long, long, -short)
        return np.asarray(slopes)

    def weights(self, x: Array) -> Array:
        return self.anchor + np.bincount(self.asset, self.sign * x, len(self.anchor))

    def satisfied_by(self, x: Array) -> bool:
        values = self.matrix @ x
        violation = np.maximum(self.least - values, values - self.most)
        return bool(violation.max(initial=0.0) <= DUST)

    def snapped(self, x: Array, floor_multipliers: Array, cap_multipliers: Array) -> Array:
        """Put x on the bounds that an interior-point method stopped just short of."""
        at_floor = x - self.floor < np.clip(floor_multipliers, DUST, SNAP_WITHIN)
        at_cap = self.cap - x < np.clip(cap_multipliers, DUST, SNAP_WITHIN)
        snapped = np.where(at_floor, self.floor, np.where(at_cap, self.cap, x))
        inside = (snapped > self.floor + 1e-6) & (snapped < self.cap - 1e-6)
        if inside.any():
            lost = self.matrix @ (x - snapped)
            snapped[inside] += np.linalg.lstsq(self.matrix[:, inside], lost, rcond=1e-9)[0]
        return snapped if self.satisfied_by(snapped) else x
