"""How an anomaly changes: it is carried by currents, diffuses and decays, while noise keeps up its variance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from upsweep.kernels.field.parts import Part
from upsweep.kernels.field.prior import laplacian
from upsweep.kernels.sequence.domain import Domain, Factor

_MOST_SUBSTEPS, _IMPLICIT_STEPS = 64, 6


@dataclass(frozen=True)
class Rates(Part, name="rates"):
    """In days and the kernels' units. A wave of number k decays at the rate 1 / timescale + diffusivity k².

    The level of the whole field walks at random, by `level_sd` in a day.
    """

    timescale: float
    diffusivity: float
    level_sd: float


@dataclass(frozen=True, eq=False)
class Transport:
    """`currents` are northward and eastward, in the mesh's unit of length a day."""

    domain: Domain
    currents: np.ndarray | None = None

    def diffused(self, fields: np.ndarray, spread: float) -> np.ndarray:
        """`spread` is the diffusivity times the days. It is exact on a plane, however large."""
        if not spread:
            return fields
        if self.domain.patch.barrier:
            return self._diffused_within_barriers(fields, spread)
        (y_rates, to_y, from_y), (x_rates, to_x, from_x) = self._waves
        decay = np.exp(-spread * x_rates / self.domain.mesh.zonal[:, None] ** 2)
        fields = (fields[..., self.domain.once] @ to_x.T * decay) @ from_x.T
        return self.domain.with_copies(from_y @ (np.exp(-spread * y_rates)[:, None] * (to_y @ fields)))

    def departures(self, days: float) -> np.ndarray | None:
        """The row and column from which each pixel's water came. Negative days give where it goes."""
        if self.currents is None:
            return None
        mesh, once = self.domain.mesh, self.domain.once
        sizes = np.gradient(mesh.y)[:, None], np.outer(mesh.zonal, np.gradient(mesh.x))
        speeds = self.currents / np.array(np.broadcast_arrays(*sizes))
        count = int(np.clip(np.ceil(np.abs(days * speeds).max() / 2), 1, _MOST_SUBSTEPS))
        places = np.indices(speeds[0][:, once].shape, float)
        for _ in range(count):
            middle = places - days / count / 2 * self._at(speeds, places, 1)
            places = places - days / count * self._at(speeds, middle, 1)
        return places

    def carried(self, fields: np.ndarray, departures: np.ndarray | None, order: int) -> np.ndarray:
        """By splines of this order. What flows in from beyond the mesh repeats its edge."""
        if departures is None:
            return fields
        if not (barrier := self.domain.patch.barrier):
            return self.domain.with_copies(self._at(fields, departures, order))
        # Splines would ring across a barrier. Water that would come through one stays as it is.
        corners = (
            np.array([y(departures[0]), x(departures[1])]) for y in (np.floor, np.ceil) for x in (np.floor, np.ceil)
        )
        own = barrier.labels[:, self.domain.once]
        free = np.all([self._at(barrier.labels[None], corner, 0)[0] == own for corner in corners], axis=0)
        return self.domain.with_copies(np.where(free, self._at(fields, departures, 1), fields[..., self.domain.once]))

    def _diffused_within_barriers(self, fields: np.ndarray, spread: float) -> np.ndarray:
        """By a few implicit steps."""
        mesh, stack = self.domain.mesh, fields.reshape(-1, *fields.shape[-2:])
        area = np.outer(np.gradient(mesh.y) * mesh.zonal, np.gradient(mesh.x))
        stencil = laplacian(mesh, 1.0, 1.0, 0.0, spread / _IMPLICIT_STEPS, self.domain.patch.barrier)
        stencil[0] += area
        factor = Factor(self.domain, stencil)
        for _ in range(_IMPLICIT_STEPS):
            stack = factor.solve(area * stack)
        return stack.reshape(fields.shape)

    def _at(self, fields: np.ndarray, places: np.ndarray, order: int) -> np.ndarray:
        mode = "grid-wrap" if self.domain.wraps else "nearest"
        places = np.array([np.clip(places[0], 0, fields.shape[1] - 1), places[1]])
        return np.array(
            [ndimage.map_coordinates(f[:, self.domain.once], places, order=order, mode=mode) for f in fields]
        )

    @cached_property
    def _waves(self) -> list[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        mesh, once = self.domain.mesh, self.domain.once
        x = mesh.x[once.start : once.stop + 1] if self.domain.wraps else mesh.x
        return [
            _waves(np.diff(mesh.y), (mesh.zonal[1:] + mesh.zonal[:-1]) / 2, len(mesh.y)),
            _waves(np.diff(x), np.ones(len(x) - 1), len(mesh.x[once])),
        ]


def _waves(gaps: np.ndarray, widths: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Of diffusion along a line, or a ring if it has as many gaps as points: the rates, and the transforms."""
    before, after = np.eye(count)[: len(gaps)], np.roll(np.eye(count), 1, axis=1)[: len(gaps)]
    root = np.sqrt((gaps * widths) @ (before + after) / 2)
    slopes = (after - before) * np.sqrt(widths / gaps)[:, None] / root
    rates, vectors = np.linalg.eigh(slopes.T @ slopes)
    return np.maximum(rates, 0), vectors.T * root, vectors / root[:, None]
