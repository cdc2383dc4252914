"""A working set of SPACE's edges, laid out in memory for the sweeps."""

from typing import NamedTuple

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.kernels import sweeps
from rollfolio.estimators.kernels.lanes import aligned
from rollfolio.estimators.linalg.matrices import STRIP, Indices

MAX_PACKED_ENTRIES = 600_000_000


class Edges(NamedTuple):
    """Pairs with first < second, and their values of ρ."""

    first: Indices
    second: Indices
    rho: Array


class Sweeper:
    def __init__(self, correlation: Array) -> None:
        self._rounded = np.empty(correlation.shape, np.int16)
        for top in range(0, len(correlation), STRIP):
            self._rounded[top : top + STRIP] = np.rint(sweeps.ONE * correlation[top : top + STRIP])
        self._rows, self._moves = np.empty(0, np.int16), np.empty(0, np.float32)

    def descend(
        self,
        edges: Edges,
        slope: Array,
        sizes: Array,
        weights: Array,
        penalty: float,
        goal: float,
        max_sweeps: int,
    ) -> tuple[Edges, int] | None:
        """Sweep to this `goal`. Return the edges and the sweeps made; None for too many edges."""
        p, count, runs = len(sizes), len(slope), np.zeros(len(sizes) + 1, np.int64)
        if (entries := sweeps.count_slots(edges.first, edges.second, runs)) > MAX_PACKED_ENTRIES:
            return None
        if entries > len(self._rows):
            self._rows = np.empty(0, np.int16)  # or both would be in memory
            self._rows = aligned(entries * 3 // 2, np.int16)
        if (slots := runs.item(p)) > len(self._moves):
            self._moves = aligned(2 * slots, np.float32)
        keys, blocks = np.empty(count, np.uint16), np.zeros((sweeps.BLOCKS, 2), np.int64)
        blocks = blocks[: sweeps.deal(edges.first, edges.second, runs, keys, blocks)]
        order = keys.argsort(kind="stable")
        first, second, rho = edges.first[order], edges.second[order], edges.rho[order]

        far = np.empty(slots, np.uint16 if p <= 2**16 else np.uint32)
        starts, moves, free = np.empty(slots, np.int64), self._moves[:slots], runs.copy()
        places, scales = np.empty((7, count), np.uint32), np.empty((5, count), np.float32)
        moves.fill(0)
        sweeps.lay_out(first, second, weights, sizes, runs, free, far, starts, places, scales)
        sweeps.pack(self._rounded, runs, far, starts, self._rows)
        state = np.array([rho, slope[order], rho, rho])
        made = sweeps.descend(
            places, scales, self._rows, moves, state, blocks, penalty, goal, max_sweeps
        )
        kept = (state[0] != 0).nonzero()[0]
        return Edges(first[kept], second[kept], state[0][kept]), made
