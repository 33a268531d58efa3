"""madrid.nc, given as the argument: each of its eight masks on the test day, beside the best published errors.

A further argument names another day to hide them on, which is how to develop without the test day's truth.
"""

import sys

import numpy as np
import xarray as xr
from machine import in_process, verdict

import upsweep

# In K, of the SSGP-toolbox (Sarafanov et al., 2020), for each mask.
_PUBLISHED = 0.53, 0.89, 0.76, 0.79, 0.69, 0.84, 1.04, 0.97


def scored(whole: xr.Dataset, day: str, hidden: xr.DataArray) -> tuple[float, float]:
    """The mean absolute error under the mask, and the coverage."""
    hidden = (whole.time == np.datetime64(day)) & (hidden.drop_vars("gap_percent") == 1)
    data, truth = whole[["temperature"]].where(~hidden), whole.temperature.where(hidden)
    result = upsweep.assimilate(data, var="temperature", quiet=True)
    return float(np.nanmean(np.abs(result.temperature.values - truth.values))), upsweep.score(result, truth)["coverage"]


def main(path: str, day: str | None = None) -> int:
    whole, rows = xr.load_dataset(path), []
    for hidden, published in zip(whole.hidden, _PUBLISHED, strict=True):
        rows.append(row := scored(whole, day or whole.test_day, hidden))
        print(f"{int(hidden.gap_percent)}% hidden: MAE {row[0]:.3f} K (published {published}), coverage {row[1]:.3f}")
    (error, coverage), most = np.mean(rows, axis=0), 0.85 * np.mean(_PUBLISHED)
    met = [
        verdict("Mean MAE under Madrid's masks", f"{error:.3f} K", f"{most:.3f} or less", error <= most),
        verdict("Its coverage", f"{coverage:.3f}", "0.92 to 0.98", 0.92 <= coverage <= 0.98),
    ]
    return not all(met)


if __name__ == "__main__":
    with in_process():
        sys.exit(main(*sys.argv[1:]) if sys.argv[1:] else __doc__)
