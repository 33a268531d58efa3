"""A smooth surface with a step of 10, from heights at 1% of the pixels: with a barrier, and with slopes at 10%."""

import sys
from pathlib import Path

import numpy as np
from machine import in_process, verdict

import upsweep

sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "support"))
from scenes import cliff


def main() -> int:
    met = []
    for seed in (100, 101, 102):
        data, truth = cliff(np.random.default_rng(seed), 96)
        beside, errors = np.diff(data.side, axis=1) != 0, []
        for name, given in (("heights", data.h), ("barrier", data[["h", "side"]]), ("barrier and slopes", data)):
            result = upsweep.interpolate(given, barrier="side" if name != "heights" else None, quiet=True)
            error, step = (result.h - truth).values, np.diff(result.h, axis=1)[beside].mean()
            errors.append(np.sqrt(np.mean(error**2)))
            coverage = np.mean(abs(error) < 1.96 * result.h_sd.values)
            print(f"{name}: RMSE {errors[-1]:.3f}, coverage {coverage:.3f}, step across one pixel {step:.2f}")
        ratio = errors[2] / errors[1]
        met.append(verdict("RMSE with slopes, over that without", f"{ratio:.2f}", "0.25 or less", ratio <= 0.25))
    return not all(met)


if __name__ == "__main__":
    with in_process():
        sys.exit(main())
