"""y += a·x in whole vector lanes.

The vectors in SPACE's sweeps are a few dozen entries long. On those, a compiler-vectorised loop
spends most of its time on alias checks and remainders, so the eight-lane step is spelled out.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from rollfolio.estimators.kernels.jit import kernel

LANES = 8


@intrinsic  # type: ignore[untyped-decorator]
def _add_lanes(typing: Any, y: Any, y_at: Any, a: Any, x: Any, x_at: Any) -> Any:
    """y[y_at : y_at + LANES] += a * x[x_at : x_at + LANES], for contiguous float32 arrays."""
    vector = ir.VectorType(ir.FloatType(), LANES)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def pointer(argument: int) -> Any:
            array = context.make_array(signature.args[argument])(context, builder, values[argument])
            entry = builder.gep(array.data, [values[argument + 1]])
            return builder.bitcast(entry, vector.as_pointer())

        factor = ir.Constant(vector, ir.Undefined)
        for lane in range(LANES):
            factor = builder.insert_element(factor, values[2], ir.IntType(32)(lane))
        target = pointer(0)
        term = builder.fmul(factor, builder.load(pointer(3), align=4), flags=["contract"])
        total = builder.fadd(builder.load(target, align=4), term, flags=["contract"])
        builder.store(total, target, align=4)

    return types.void(y, types.int64, types.float32, x, types.int64), generate


@kernel
def add_scaled(
    y: NDArray[np.float32], y_at: int, a: float, x: NDArray[np.float32], x_at: int, length: int
) -> None:
    """y[y_at:][:length] += a * x[x_at:][:length]. `length` is a multiple of LANES."""
    for offset in range(0, length, LANES):
        _add_lanes(y, y_at + offset, np.float32(a), x, x_at + offset)
