"""A working set of SPACE's edges, laid out in memory for the sweeps."""

from typing import NamedTuple

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.kernels import sweeps
from rollfolio.estimators.kernels.lanes import LANES, aligned
from rollfolio.estimators.linalg.matrices import STRIP, Indices

MAX_PACKED_ENTRIES = 600_000_000
BLOCKS = 96


class Edges(NamedTuple):
    """Pairs with first < second, and their values of ρ."""

    first: Indices
    second: Indices
    rho: Array


def degrees(edges: Edges, p: int) -> Indices:
    return np.bincount(edges.first, minlength=p) + np.bincount(edges.second, minlength=p)


def grouped(keys: Indices, count: int) -> tuple[Indices, Indices]:
    """Return where each key's run starts, and the order that sorts the keys."""
    runs, order = np.append(0, np.bincount(keys, minlength=count).cumsum()), np.empty_like(keys)
    sweeps.fill_order(keys, runs[:-1].copy(), order)
    return runs, order


def adjacency(first: Indices, second: Indices, widths: Indices) -> tuple[Indices, Indices, Indices]:
    """Each node's run, each edge's two slots, and their far ends. Spare slots point home."""
    runs = np.concatenate([[0], widths.cumsum()])
    slots, far = np.empty((len(first), 2), np.int64), np.arange(len(widths)).repeat(widths)
    sweeps.fill_slots(first, second, runs[:-1].copy(), slots, far)
    return runs, slots, far


class Sweeper:
    def __init__(self, correlation: Array) -> None:
        self._rounded = np.empty(correlation.shape, np.int16)
        for top in range(0, len(correlation), STRIP):
            self._rounded[top : top + STRIP] = np.rint(sweeps.ONE * correlation[top : top + STRIP])
        self._rows = np.empty(0, np.int16)

    def lay_out(self, edges: Edges, sizes: Array, weights: Array, curvature: Array) -> bool:
        """False if the set is too large."""
        widths = -(-degrees(edges, len(sizes)) // LANES) * LANES
        self._order, self._blocks = _dealt(edges, widths)
        first, second = edges.first[self._order], edges.second[self._order]
        first_widths, second_widths = widths[first], widths[second]
        ends = (first_widths + second_widths).cumsum()
        if ends[-1] > MAX_PACKED_ENTRIES:
            return False
        if ends[-1] > len(self._rows):
            self._rows = np.empty(0, np.int16)  # or both would be in memory
            self._rows = aligned(int(ends[-1]) * 3 // 2, np.int16)
        runs, slots, far = adjacency(first, second, widths)
        starts, row_starts = ends - first_widths - second_widths, np.full(len(far), -1)
        row_starts[slots[:, 1]], row_starts[slots[:, 0]] = starts, starts + first_widths
        narrow = far.astype(np.uint16 if len(sizes) <= 2**16 else np.uint32)
        sweeps.pack(self._rounded, runs, narrow, row_starts, self._rows)

        places = [slots[:, 0], runs[first], first_widths, slots[:, 1], runs[second], second_widths]
        self._places = np.array([*places, starts], np.uint32)
        first_sizes, second_sizes = sizes[first], sizes[second]
        to_slope = [weights[first] * second_sizes, weights[second] * first_sizes]
        to_slot = [second_sizes / sweeps.ONE, first_sizes / sweeps.ONE]
        self._scales = np.array([*to_slope, *to_slot, 1 / curvature[self._order]], np.float32)
        self._moves = aligned(len(far), np.float32)
        return True

    def descend(
        self, edges: Edges, slope: Array, penalty: float, goal: float, max_sweeps: int
    ) -> tuple[Edges, int]:
        """The edges that were laid out, after sweeps to this `goal`; and the number of sweeps."""
        rho = edges.rho[self._order]
        state, self._moves[:] = np.array([rho, slope[self._order], rho, rho]), 0
        layout = self._places, self._scales, self._rows, self._moves
        made = sweeps.descend(*layout, state, self._blocks, penalty, goal, max_sweeps)
        is_edge = state[0] != 0
        kept = self._order[is_edge]
        return Edges(edges.first[kept], edges.second[kept], state[0][is_edge]), made


def _dealt(edges: Edges, widths: Indices) -> tuple[Indices, Indices]:
    """An order of the edges, and the (start, stop) of the blocks that they are dealt to at random.

    Within a block, edges of like widths go together, for the branch predictor's sake.
    """
    blocks = ((edges.first * 40_503 + edges.second * 30_011) % 1_000_003) ** 2 % 1_000_003 % BLOCKS
    classes = np.minimum(widths // LANES, 15)
    keys = (blocks << 8) + (classes[edges.first] << 4) + classes[edges.second]
    bounds = np.append(0, np.bincount(blocks).cumsum())
    return np.argsort(keys.astype(np.uint16), kind="stable"), np.column_stack(
        [bounds[:-1], bounds[1:]]
    )
