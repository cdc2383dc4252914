"""SPACE's two innermost loops, in whole vector lanes.

Their vectors are a few dozen entries long. On those, a compiler-vectorised loop spends most of its
time on alias checks and remainders, so the steps are spelled out, for any processor.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 16
TILE = 32
LINE_BYTES = 64
CONTRACT = ["contract"]


def _vector_at(context: Any, builder: Any, kind: Any, array: Any, at: Any, lanes: int) -> Any:
    entry = builder.gep(context.make_array(kind)(context, builder, array).data, [at])
    vector = ir.VectorType(context.get_value_type(kind.dtype), lanes)
    return builder.bitcast(entry, vector.as_pointer())


def _repeated(builder: Any, value: Any, lanes: int) -> Any:
    vector, index = ir.Constant(ir.VectorType(value.type, lanes), ir.Undefined), ir.IntType(32)
    first = builder.insert_element(vector, value, index(0))
    return builder.shuffle_vector(first, vector, ir.Constant(ir.VectorType(index, lanes), None))


@intrinsic  # type: ignore[untyped-decorator]
def dot(typing: Any, y: Any, y_at: Any, x: Any, x_at: Any, length: Any) -> Any:
    """y[y_at:][:length] @ x[x_at:][:length], for float32 y, int16 x, and whole LANES."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        y_array, y_start, x_array, x_start, count = values
        vector = ir.VectorType(ir.FloatType(), LANES)
        total = cgutils.alloca_once(builder, vector)
        builder.store(ir.Constant(vector, None), total)
        steps = count.type(0), count, count.type(LANES)
        with cgutils.for_range_slice(builder, *steps) as (offset, _):
            floats = _vector_at(context, builder, y, y_array, builder.add(y_start, offset), LANES)
            shorts = _vector_at(context, builder, x, x_array, builder.add(x_start, offset), LANES)
            term = builder.sitofp(builder.load(shorts, align=2), vector)
            term = builder.fmul(builder.load(floats, align=4), term, flags=CONTRACT)
            builder.store(builder.fadd(builder.load(total), term, flags=CONTRACT), total)
        sums, lanes = builder.load(total), LANES
        while lanes > 1:
            lanes //= 2
            halves = (
                ir.VectorType(ir.IntType(32), lanes)(list(range(k, k + lanes))) for k in (0, lanes)
            )
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, half) for half in halves))
        return builder.extract_element(sums, ir.IntType(32)(0))

    return types.float32(y, types.int64, x, types.int64, types.int64), generate


@intrinsic  # type: ignore[untyped-decorator]
def mix_rows(
    typing: Any,
    out: Any,
    at: Any,
    adds: Any,
    tile: Any,
    rows: Any,
    weights: Any,
    start: Any,
    stop: Any,
) -> Any:
    """out[at:][:TILE] = weights[start:stop] @ tile[rows[start:stop]], or += if it `adds`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        out_array, out_start, is_added, tile_array, row_array, weight_array, first, last = values
        to = _vector_at(context, builder, out, out_array, out_start, TILE)
        vector = to.type.pointee
        total = cgutils.alloca_once(builder, vector)
        builder.store(ir.Constant(vector, None), total)
        with builder.if_then(is_added):
            builder.store(builder.load(to, align=4), total)

        def entry(kind: Any, array: Any, place: Any) -> Any:
            data = context.make_array(kind)(context, builder, array).data
            return builder.load(builder.gep(data, [place]))

        with cgutils.for_range_slice(builder, first, last, first.type(1)) as (place, _):
            number = builder.sext(entry(rows, row_array, place), first.type)
            offset = builder.mul(number, first.type(TILE))
            row = builder.load(
                _vector_at(context, builder, tile, tile_array, offset, TILE), align=4
            )
            weight = builder.fptrunc(entry(weights, weight_array, place), vector.element)
            weight = _repeated(builder, weight, TILE)
            term = builder.fmul(weight, row, flags=CONTRACT)
            builder.store(builder.fadd(builder.load(total), term, flags=CONTRACT), total)
        builder.store(builder.load(total), to, align=4)

    number = types.int64
    return types.void(out, number, types.boolean, tile, rows, weights, number, number), generate


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(typing: Any, array: Any, at: Any) -> Any:
    """Ask for the cache line of array[at], without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        entry = builder.gep(context.make_array(array)(context, builder, values[0]).data, values[1:])
        number = ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, number, number, number])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        # For reading, into every level of the cache, as data.
        builder.call(hint, [builder.bitcast(entry, cgutils.voidptr_t), *map(number, (0, 3, 1))])

    return types.void(array, types.int64), generate


def aligned(length: int, kind: type) -> np.ndarray:
    """An empty array that starts on a cache line, so that no vector straddles two."""
    raw = np.empty(length * np.dtype(kind).itemsize + LINE_BYTES, np.uint8)
    return raw[-raw.ctypes.data % LINE_BYTES :][: len(raw) - LINE_BYTES].view(kind)
