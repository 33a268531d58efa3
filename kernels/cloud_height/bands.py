"""Images split into bands of detail, each brought to unit contrast so that no one bright edge decides a match."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from upsweep.kernels.cloud_height.cells import ratio

# Between these Gaussian widths, in pixels. Fine detail is sharpest, and coarse detail outlasts noise.
BANDS = ((0.0, 1.0), (1.0, 3.0))
# Contrast in the logs below this is rounding.
FAINTEST = 2e-5


def blurred(image: np.ndarray, width: float | tuple[float, float]) -> np.ndarray:
    """A Gaussian mean of the values that are there; NaN stays NaN."""
    seen = np.isfinite(image)
    total, weight = (
        ndimage.gaussian_filter(part, width, mode="constant", truncate=2.5)
        for part in (np.where(seen, image, 0), seen.astype(np.float32))
    )
    return ratio(total, weight * seen, np.nan)


def band(image: np.ndarray, finest: float, coarsest: float) -> np.ndarray:
    """NaN in gaps, and where there is no contrast."""
    detail = _detail(image, finest, coarsest)
    contrast = np.sqrt(blurred(detail**2, 1.5 + coarsest))
    return ratio(detail, contrast * (contrast > FAINTEST), np.nan)


def autocorrelation(finest: float, coarsest: float) -> np.ndarray:
    """Of white noise in this band, at whole lags along the track."""
    point = np.zeros((128, 48), np.float32)
    point[64, 24] = 1
    response = _detail(point, finest, coarsest)
    products = np.array([(response * np.roll(response, lag, axis=0)).sum() for lag in range(32)])
    return products / products[0]


def _detail(image: np.ndarray, finest: float, coarsest: float) -> np.ndarray:
    detail = image - blurred(image, coarsest)
    detail = blurred(detail, finest) if finest else detail
    # Stripes along the track match at every height.
    return detail - blurred(detail, (3 * coarsest, 0))
