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

    @property
    def kept_share(self) -> np.ndarray:
        squares = np.nan_to_num(self["squares"])
        # Relative to its surroundings, so that a pixel with large errors does not rule them.
        weights = np.where(
            squares > 0, 1 / np.sqrt(np.maximum(squares * ndimage.gaussian_filter(squares, _BLUR), 1e-300)), 0
        )
        kept, whole = (
            ndimage.gaussian_filter(weights * np.nan_to_num(each), _BLUR)
            for each in ((self["errors"] ** 2).mean(axis=0), squares)
        )
        return np.asarray(np.divide(kept, whole, out=np.ones(kept.shape), where=whole > 0))
