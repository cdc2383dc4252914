"""A working set of SPACE's edges, laid out in memory for the sweeps."""

from typing import NamedTuple

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.kernels import sweeps
from rollfolio.estimators.kernels.lanes import LANES, aligned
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
        self._rows = np.empty(0, np.int16)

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
        p, count = len(sizes), len(slope)
        degrees = np.bincount(edges.first, minlength=p) + np.bincount(edges.second, minlength=p)
        widths, runs = (degrees + (LANES - 1)) & -LANES, np.zeros(p + 1, np.int64)
        widths.cumsum(out=runs[1:])
        if (entries := int(degrees @ widths)) > MAX_PACKED_ENTRIES:
            return None
        if entries > len(self._rows):
            self._rows = np.empty(0, np.int16)  # or both would be in memory
            self._rows = aligned(entries * 3 // 2, np.int16)
        order, blocks = _dealt(edges, widths)
        first, second, rho = edges.first[order], edges.second[order], edges.rho[order]

        # A spare slot points to its own node, and has no row.
        far = np.arange(p, dtype=np.uint16 if p <= 2**16 else np.uint32).repeat(widths)
        starts, moves = np.full(len(far), -1), aligned(len(far), np.float32)
        places, scales = np.empty((7, count), np.uint32), np.empty((5, count), np.float32)
        free, moves[:] = runs.copy(), 0
        sweeps.lay_out(first, second, weights, sizes, runs, free, far, starts, places, scales)
        sweeps.pack(self._rounded, runs, far, starts, self._rows)
        state = np.array([rho, slope[order], rho, rho])
        made = sweeps.descend(
            places, scales, self._rows, moves, state, blocks, penalty, goal, max_sweeps
        )
        kept = (state[0] != 0).nonzero()[0]
        return Edges(first[kept], second[kept], state[0][kept]), made


def _dealt(edges: Edges, widths: Indices) -> tuple[Indices, Indices]:
    """Return an order of the edges, and the (start, stop) of each block in it."""
    keys = np.empty(len(edges.rho), np.uint16)
    sweeps.deal(edges.first, edges.second, widths, keys)
    counts = np.bincount(keys >> 8)
    blocks = counts.cumsum().repeat(2).reshape(-1, 2)
    blocks[:, 0] -= counts
    return keys.argsort(kind="stable"), blocks
