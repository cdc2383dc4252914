"""Coordinate descent over a working set of SPACE's edges, in random order and with momentum.

An edge's slope depends on how far the edges that share a node with it have moved. Each node has a
run of *slots*, one per edge, that hold those moves. The two rows of correlations that an edge
weighs its nodes' runs by are packed beside each other. Sweeps are bound by memory, so those are
16-bit integers: they only carry changes, and each full check recomputes the slopes.
"""

import numpy as np

from rollfolio.assets import Array
from rollfolio.estimators.kernels.jit import in_place, inner
from rollfolio.estimators.kernels.lanes import LANES, LINE_BYTES, dot, prefetch
from rollfolio.estimators.linalg.matrices import Indices

ONE = 32767  # a correlation of 1, as an integer
BLOCKS, PRIME = 96, np.uint64(1_000_003)
OVER_RELAXATION = 1.1
FIRST_MOMENTUM, MOST_MOMENTUM = 0.55, 0.95
# Momentum grows toward 1 by this share a sweep, and falls back when a sweep undoes it.
MOMENTUM_GROWTH = 0.02
# With more slots than a core's cache holds, memory is asked for this many steps before its use.
CACHED_SLOTS, AHEAD = 150_000, 3


@inner
def _fetch(array: np.ndarray, start: int, length: int) -> None:
    for at in range(start, start + length, LINE_BYTES // array.itemsize):
        prefetch(array, at)


@in_place
def count_slots(first: Indices, second: Indices, runs: Indices) -> int:
    """Fill in where each node's run starts, from zeros. Return the entries of all the rows."""
    for edge in range(len(first)):
        runs[first[edge] + 1] += 1
        runs[second[edge] + 1] += 1
    entries = 0
    for node in range(1, len(runs)):
        width = (runs[node] + LANES - 1) // LANES * LANES
        entries += runs[node] * width
        runs[node] = runs[node - 1] + width
    return entries


@in_place
def deal(first: Indices, second: Indices, runs: Indices, keys: np.ndarray, blocks: Indices) -> int:
    """Deal the edges to `blocks` at random, from zeros. Return how many of those are in use.

    Sorting the `keys` puts the edges in that order. Within a block, those of like widths then go
    together, for the branch predictor's sake.
    """
    for edge in range(len(keys)):
        i, j = first[edge], second[edge]
        drawn = np.uint64(i * 40_503 + j * 30_011) % PRIME
        block = int(np.int64(drawn * drawn % PRIME)) % BLOCKS
        ours, theirs = (runs[i + 1] - runs[i]) // LANES, (runs[j + 1] - runs[j]) // LANES
        keys[edge] = block * 256 + min(ours, 15) * 16 + min(theirs, 15)
        blocks[block, 1] += 1
    used = 1
    for block in range(1, BLOCKS):
        used = block + 1 if blocks[block, 1] else used
        blocks[block, 0] = blocks[block - 1, 1]
        blocks[block, 1] += blocks[block, 0]
    return used


@in_place
def lay_out(
    first: Indices,
    second: Indices,
    weights: Array,
    sizes: Array,
    runs: Indices,
    free: Indices,
    far: np.ndarray,
    starts: Indices,
    places: np.ndarray,
    scales: np.ndarray,
) -> None:
    """Give each edge the next `free` slot of both its nodes, and room for its two rows.

    `pack` and `descend` say what the last four arguments then hold.
    """
    at = 0
    for edge in range(len(first)):
        i, j = np.uint64(first[edge]), np.uint64(second[edge])
        slot, other_slot, places[6, edge] = np.uint64(free[i]), np.uint64(free[j]), at
        for end in range(2):
            width = runs[i + np.uint64(1)] - runs[i]
            far[slot], starts[other_slot] = j, at
            free[i] += 1
            places[3 * end, edge] = slot
            places[3 * end + 1, edge] = runs[i]
            places[3 * end + 2, edge] = width
            scales[end, edge], scales[2 + end, edge] = weights[i] * sizes[j], sizes[j] / ONE
            i, j, slot, other_slot, at = j, i, other_slot, slot, at + width
        scales[4, edge] = 1 / (weights[i] * sizes[j] * sizes[j] + weights[j] * sizes[i] * sizes[i])
    for node in range(len(sizes)):
        for spare in range(free[node], runs[node + 1]):
            far[spare], starts[spare] = node, -1


@in_place
def pack(
    correlation: np.ndarray, runs: Indices, far: np.ndarray, starts: Indices, rows: np.ndarray
) -> None:
    """For node j's slot toward i, put C[j, i's neighbours] at that slot's place in `starts`."""
    # By row of C, which then stays in cache for all that is gathered from it.
    for j in range(len(correlation)):
        source = correlation[j]
        for slot in range(runs[j], runs[j + 1]):
            ahead = min(slot + AHEAD, len(far) - 1)
            if len(far) > CACHED_SLOTS and starts[ahead] >= 0:
                run, width = runs[far[ahead]], runs[far[ahead] + 1] - runs[far[ahead]]
                _fetch(far, run, width)
                _fetch(rows, starts[ahead], width)
            if starts[slot] >= 0:
                i = far[slot]
                begin, to = np.uint64(runs[i]), np.uint64(starts[slot])
                for k in range(np.uint64(runs[i + 1]) - begin):
                    rows[to + k] = source[far[begin + k]]


@in_place
def descend(
    places: np.ndarray,
    scales: np.ndarray,
    rows: np.ndarray,
    moves: np.ndarray,
    state: Array,
    blocks: Indices,
    penalty: float,
    goal: float,
    max_sweeps: int,
) -> int:
    """Sweep until no step exceeds `goal`. Returns the sweeps made.

    `places` has, for each end of each edge: its slot, its node's run and that run's width; and then
    the start of its rows. `scales` turn each end's `moves` into slope, then a move into each end's
    slot; the last is 1 / curvature. `state` has ρ, its slopes and its values at the start, and room
    for its last values. `blocks` are runs of edges, as (start, stop).
    """
    rho, first_slope, first_rho, last_rho = state[0], state[1], state[2], state[3]
    momentum, random, is_large = FIRST_MOMENTUM, 1, len(moves) > CACHED_SLOTS
    for sweep in range(max_sweeps):
        largest = agreement = 0.0
        # With a market factor, any fixed order converges many times more slowly.
        for done in range(len(blocks)):
            random = random * 48_271 % 2_147_483_647
            pick = done + random % (len(blocks) - done)
            start, stop = blocks[pick, 0], blocks[pick, 1]
            blocks[pick, 0], blocks[pick, 1] = blocks[done, 0], blocks[done, 1]
            blocks[done, 0], blocks[done, 1] = start, stop
            for edge in range(np.uint64(start), np.uint64(stop)):
                at, width = places[6, edge], places[2, edge]
                ahead = np.uint64(edge) + np.uint64(AHEAD)
                if is_large and ahead < np.uint64(stop):
                    _fetch(moves, places[1, ahead], places[2, ahead])
                    _fetch(moves, places[4, ahead], places[5, ahead])
                    _fetch(rows, places[6, ahead], places[2, ahead] + places[5, ahead])
                lost = scales[0, edge] * dot(moves, places[1, edge], rows, at, width)
                lost += scales[1, edge] * dot(
                    moves, places[4, edge], rows, at + width, places[5, edge]
                )
                rate = OVER_RELAXATION * scales[4, edge]
                value, cut = rho[edge] + rate * (first_slope[edge] - lost), rate * penalty
                value = max(value - cut, 0.0) + min(value + cut, 0.0)
                step, rho[edge] = value - rho[edge], value
                largest = max(largest, abs(step))
                agreement += step * (value - last_rho[edge])
                moves[places[0, edge]] = (value - first_rho[edge]) * scales[2, edge]
                moves[places[3, edge]] = (value - first_rho[edge]) * scales[3, edge]
        if largest <= goal or sweep + 1 == max_sweeps:
            return sweep + 1
        push = momentum = min(momentum + MOMENTUM_GROWTH * (1 - momentum), MOST_MOMENTUM)
        if agreement < 0:
            push, momentum = 0.0, 0.8 * momentum
        if sweep == 0:
            push = 0.0
        for edge in range(len(rho)):
            now = rho[edge]
            rho[edge] = now + push * (now != 0) * (now - last_rho[edge])
            moves[places[0, edge]] = (rho[edge] - first_rho[edge]) * scales[2, edge]
            moves[places[3, edge]] = (rho[edge] - first_rho[edge]) * scales[3, edge]
            last_rho[edge] = now
    return 0
