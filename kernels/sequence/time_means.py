"""The error of a mean over frames, whose own errors are alike."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

# In pixels.
_BLUR = 1.5


class TimeMean:
    """Draws tell what share of the frames' variance their mean keeps. That needs far fewer than the variance itself."""

    def __init__(self) -> None:
        self.count, self._sums = 0, dict[str, np.ndarray]()

    def add(self, errors: np.ndarray, **maps: np.ndarray) -> None:
        """One frame's draws of its error, and any maps to be averaged."""
        for name, values in (maps | {"errors": errors, "squares": (errors**2).mean(axis=0)}).items():
            self._sums[name] = self._sums.get(name, 0) + values.astype(float)
        self.count += 1

    def __getitem__(self, name: str) -> np.ndarray:
        return self._sums[name] / self.count

    def kept_share(self, inside: tuple[slice, slice] = np.s_[:, :]) -> np.ndarray:
        """As the pixels `inside` tell it."""
        known = np.zeros(self["squares"].shape, bool)
        known[inside] = self["squares"][inside] > 0
        shares = np.divide((self["errors"] ** 2).mean(axis=0), self["squares"], out=0.0 * known, where=known)
        near = ndimage.gaussian_filter(1.0 * known, _BLUR)
        return np.asarray(np.divide(ndimage.gaussian_filter(shares, _BLUR), near, out=1.0 + 0 * near, where=near > 0))
