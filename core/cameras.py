"""Cameras that see one scene from several angles, and what a set of them can resolve."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upsweep.core.errors import RefusedError

LOWEST, HIGHEST = -1000.0, 20000.0
FASTEST_WIND = 80.0

_LEAST_WIND_SIGNAL = 0.005
# The whole range of heights must move them by this many pixels.
_PARALLAX = (2.0, 2000.0)


@dataclass(frozen=True)
class Cameras:
    """In order from aft to forward. Zeniths are in degrees, times in seconds, and the pixel size in metres."""

    names: tuple[str, ...]
    view_zenith: tuple[float, ...]
    time_offset: tuple[float, ...]
    pixel_size: float

    def __len__(self) -> int:
        return len(self.names)

    def __str__(self) -> str:
        return ", ".join(reversed(self.names))

    def only(self, indices: list[int]) -> Cameras:
        indices = sorted(indices, key=self.view_zenith.__getitem__)
        return Cameras(
            tuple(self.names[i] for i in indices),
            tuple(self.view_zenith[i] for i in indices),
            tuple(self.time_offset[i] for i in indices),
            self.pixel_size,
        )

    @property
    def slopes(self) -> np.ndarray:
        """Lines of shift for each metre of height."""
        return np.tan(np.radians(self.view_zenith)) / self.pixel_size

    @property
    def lags(self) -> np.ndarray:
        """Pixels of shift for each m/s of wind."""
        return np.array(self.time_offset) / self.pixel_size

    @property
    def from_nadir(self) -> list[int]:
        return np.argsort(np.abs(self.view_zenith), kind="stable").tolist()

    @property
    def height_per_wind(self) -> float:
        """The metres of height that 1 m/s along the track most resembles."""
        slopes = self.slopes - self.slopes.mean()
        return float(slopes @ self.lags / (slopes @ slopes))

    @property
    def wind_signal(self) -> float:
        """The pixels by which 1 m/s along the track moves the images, in a way that no height can."""
        return float(np.std(self.lags - self.height_per_wind * self.slopes) * len(self) ** 0.5)

    def chosen(self, usable: list[int], layers: int, wind: bool) -> Cameras:
        """Views near nadir look most alike, and wind needs the whole spread of angles."""
        present = self.only(usable)
        if wind:
            return present.only(sorted({round(i) for i in np.linspace(0, len(present) - 1, 5)}))
        return present.only(present.from_nadir[: 3 if layers == 1 else 5])

    def require_able(self, subject: str, wind: bool) -> None:
        if len(self) < 2:
            raise RefusedError(f"{subject}: height needs two cameras or more, and there is only {self}; add another")
        parallax = np.ptp(self.slopes) * (HIGHEST - LOWEST)
        if not _PARALLAX[0] <= parallax <= _PARALLAX[1]:
            raise RefusedError(
                f"{subject}: at {self.pixel_size:g} m a pixel, cameras {self} would have {parallax:.3g} pixels of "
                f"parallax, where {_PARALLAX[0]:g} to {_PARALLAX[1]:g} can be searched; "
                "check that view_zenith is in degrees and pixel_size in metres"
            )
        if wind and not np.ptp(self.time_offset):
            raise RefusedError(f"{subject}: wind needs each camera's time_offset, in seconds; add it, or drop --wind")
        if wind and self.wind_signal < _LEAST_WIND_SIGNAL:
            raise RefusedError(
                f"{subject}: cameras {self} cannot tell wind from height; "
                "use three or more with a steep one among them, such as Df,Bf,An, or drop --wind"
            )
