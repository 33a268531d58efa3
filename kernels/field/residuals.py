"""Each measurement against what all the others predict, and the variance that outliers gain."""

import numpy as np
from scipy.spatial import KDTree

from upsweep.kernels.field.posterior import Posterior

_OUTLIER_SDS, _UNCONFIRMED_SDS = 4.0, 4.5
_NEIGHBOURS, _BEYOND_NEIGHBOURS = 6, 0.7


def residuals(data: np.ndarray, posterior: Posterior, noise_variance: float, on_tracks: bool) -> np.ndarray:
    """Rows: the value less the estimate, that over its expected sd, and the variance to add to an outlier's.

    An outlier's added variance grows as its square, so its pull on the field falls as it gets wilder. Off tracks, it
    must also stand out from the other residuals, and from its neighbours' own spread.
    """
    residual = data["value"] - posterior.fitted
    rest = np.maximum(1 - posterior.leverages, 1e-9)
    # Leaving the measurement out undoes any extra variance that it already has.
    variance = posterior.leverages / posterior.system.weights / rest + data["variance"] + noise_variance
    normalised, free = residual / rest / np.sqrt(variance), data["side"] == 0
    limit = _OUTLIER_SDS
    if not on_tracks and free.any():
        limit = _UNCONFIRMED_SDS * max(1, np.quantile(np.abs(normalised[free]), 0.8) / 1.28)
        # Where most values are one and the same, as on a dry day, the others are all that there is to map.
        free &= np.mean(data["value"] == np.median(data["value"])) < 0.5
    added = np.maximum(normalised**2 - limit**2, 0) * variance * free
    if not on_tracks and len(suspects := np.flatnonzero(added)):
        places = np.column_stack([data["y"], data["x"]])
        near = KDTree(places).query(places[suspects], range(1, min(_NEIGHBOURS + 1, len(data)) + 1))[1]
        others = np.ma.masked_array(
            data["value"][near], (near == suspects[:, None]) | (added[near] > 4 * variance[near] * limit**2)
        )
        added[suspects] *= np.abs(residual / rest)[suspects] > _BEYOND_NEIGHBOURS * others.ptp(axis=1).filled(np.inf)
    return np.array([residual, normalised, added])
