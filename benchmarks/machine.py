"""What every benchmark reports beside its figures."""

import platform
import time

import numpy as np
from scipy.linalg import blas
from threadpoolctl import threadpool_info


def describe() -> str:
    libraries = {f"{i['internal_api']} {i['version']} ({i.get('architecture')})" for i in threadpool_info()}
    return f"{platform.machine()}, Python {platform.python_version()}, {', '.join(sorted(libraries))}"


def dgemm_rate(size: int = 2000) -> float:
    """The best of three, in flops a second, with the BLAS that the tree calls."""
    matrix, seconds = np.asfortranarray(np.random.default_rng(0).random((size, size))), []
    for _ in range(3):
        started = time.perf_counter()
        blas.dgemm(1.0, matrix, matrix)
        seconds.append(time.perf_counter() - started)
    return 2 * size**3 / min(seconds)


def verdict(name: str, figure: str, target: str, met: bool) -> bool:
    print(f"{name:44} {figure:>10}   target {target}: {'met' if met else 'MISSED'}")
    return met
