"""Keeping linear algebra to one thread."""

import os
import sys
from contextlib import AbstractContextManager
from typing import Any


def one_blas_thread() -> AbstractContextManager[Any]:
    """Processes are the unit of parallelism. One thread also fixes the order of sums."""
    if sys.platform == "darwin":
        # Accelerate has no switch that threadpoolctl knows. It reads this when it is first used.
        os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    import scipy.linalg  # noqa: F401  Its BLAS must be loaded to be limited.
    from threadpoolctl import threadpool_limits

    limits: AbstractContextManager[Any] = threadpool_limits(1)
    return limits
