"""Each measurement against what all the others predict, and the variance that outliers gain."""

import numpy as np

from upsweep.kernels.field.posterior import Posterior

OUTLIER_SDS = 4.0


def residuals(data: np.ndarray, posterior: Posterior, noise_variance: float) -> np.ndarray:
    """Rows: the value less the estimate, that over its expected sd, and the variance to add to an outlier's.

    An outlier's added variance grows as its square, so its pull on the field falls as it gets wilder.
    """
    residual = data["value"] - posterior.system.footprints.sample(posterior.mean)
    rest = np.maximum(1 - posterior.leverages, 1e-9)
    # Leaving the measurement out undoes any extra variance that it already has.
    variance = posterior.leverages / posterior.system.weights / rest + data["variance"] + noise_variance
    normalised = residual / rest / np.sqrt(variance)
    return np.array([residual, normalised, np.maximum(normalised**2 - OUTLIER_SDS**2, 0) * variance])
