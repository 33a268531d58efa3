"""The upward sweep at 1024 x 1024 on one thread, as a share of dgemm's rate in the same run."""

import sys
import time

import numpy as np
from machine import describe, dgemm_rate, verdict
from threadpoolctl import threadpool_limits

from upsweep.core.mesh import Mesh
from upsweep.core.tree_plan import elimination_flops, plan_tree
from upsweep.kernels.field.parameters import Parameters
from upsweep.kernels.field.prior import Prior
from upsweep.kernels.simulate import clouds
from upsweep.kernels.tree.cholesky import TILE, Cholesky
from upsweep.kernels.tree.layout import layout_of

SHAPE = (1024, 1024)
MODEL = {"sd": 1, "range": 100, "short_range": 4, "anisotropy": 2, "angle": 30, "noise_sd": 0.05}


def main() -> int:
    model = Parameters("two-scale", MODEL, (1.0, 1.0), 1024).coefficients(np.zeros(0))
    information = Prior(Mesh.regular(SHAPE), model, np.zeros(SHAPE)).precision()
    information[0] += ~clouds(np.random.default_rng(0), SHAPE, 0.4) / model.noise_variance
    flops = sum(
        elimination_flops(node.strip_size, node.box.rim_size)
        if node.children
        else layout_of(node.box.at_origin()).flops
        for node in plan_tree(SHAPE, 2, TILE).upward()
    )
    with threadpool_limits(1):
        rate, seconds = dgemm_rate(), []
        for _ in range(2):
            started = time.perf_counter()
            Cholesky(information, keep=False)
            seconds.append(time.perf_counter() - started)
        rate = max(rate, dgemm_rate())
    share = flops / min(seconds) / rate
    print(describe())
    print(f"{flops:.3g} flops in {min(seconds):.1f} s; dgemm runs at {rate / 1e9:.1f} GFLOP/s")
    return not verdict("Upward sweep, as a share of dgemm's rate", f"{share:.0%}", "40% or more", share >= 0.4)


if __name__ == "__main__":
    sys.exit(main())
