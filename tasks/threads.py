"""One BLAS thread while a task runs: Dask already fills the cores, and sums then come out the same anywhere."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_running: list[Any] = []


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, and only loaded ones can be limited)

    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is for the whole process, so the first task in sets it and the last one out lifts it."""
    with _lock:
        _running.append(_running[0] if _running else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            limiter = _running.pop()
            if not _running:
                limiter.restore_original_limits()
