"""The prior's precision, as a stencil.

Every prior is Q = bending L W M⁻¹ L + tension L_W + mass W M. Here L is -div(H grad) by finite
volumes, M holds the pixels' areas, and W is one over the square of the local amplitude.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from upsweep.core.mesh import MARGIN, Mesh
from upsweep.kernels.tree import stencil as stencils


class Coefficients(NamedTuple):
    """A model in the mesh's units. The likelihood's derivatives come in this order."""

    bending: float
    tension: float
    mass: float
    hxx: float
    hyy: float
    hxy: float
    noise_variance: float

    @property
    def radius(self) -> int:
        return 2 if self.bending else 1


def _cell_sizes(mesh: Mesh) -> tuple[np.ndarray, np.ndarray]:
    """Height and width of the cells that lie between four pixels."""
    return np.diff(mesh.y)[:, None], np.outer((mesh.zonal[1:] + mesh.zonal[:-1]) / 2, np.diff(mesh.x))


def _corner_mean(values: np.ndarray) -> np.ndarray:
    return (values[1:, 1:] + values[1:, :-1] + values[:-1, 1:] + values[:-1, :-1]) / 4


def laplacian(mesh: Mesh, hxx: float, hyy: float, hxy: float, weight: np.ndarray | float = 1.0) -> np.ndarray:
    """The stencil of the integral of `weight` grad' H grad, with the gradient taken at each cell's corners."""
    height, width = _cell_sizes(mesh)
    stencil = np.zeros((5, *mesh.shape))
    centre, right, down_left, down, down_right = stencil
    along_x, along_y = weight * hxx * height / width / 2, weight * hyy * width / height / 2
    right[:-1, :-1] -= along_x
    right[1:, :-1] -= along_x
    down[:-1, :-1] -= along_y
    down[:-1, 1:] -= along_y
    down_right[:-1, :-1] -= weight * hxy / 2
    down_left[:-1, 1:] += weight * hxy / 2
    centre -= stencils.multiply(stencil, np.ones(mesh.shape))
    return stencil


class Prior:
    """A prior on a mesh with a margin.

    Without a mass term the level is free. Pinning the grid's first pixel makes such a prior proper, and
    changes nothing once a constant is among the regressors. Of several tiles, only one has that pixel.
    """

    def __init__(
        self, mesh: Mesh, model: Coefficients, log_amplitude: np.ndarray, has_first_pixel: bool = True
    ) -> None:
        self.mesh, self.model = mesh, model
        self._is_pinned = has_first_pixel and not model.mass
        self._weight = np.exp(-2 * log_amplitude)
        self._cell_weight = _corner_mean(self._weight)
        self._area = _corner_mean(np.pad(np.multiply(*_cell_sizes(mesh)), 1))
        self._laplacian = laplacian(mesh, model.hxx, model.hyy, model.hxy)
        self._weighted_laplacian = laplacian(mesh, model.hxx, model.hyy, model.hxy, self._cell_weight)

    def precision(self) -> np.ndarray:
        return self._combine(self.model.bending, self.model.tension, self.model.mass)

    def derivatives(self) -> Iterator[np.ndarray]:
        """The precision's derivative in each coefficient but the noise; zero for a term that is absent."""
        for present in np.diag([float(bool(term)) for term in self.model[:3]]):
            yield self._combine(*present)
        for hxx, hyy, hxy in np.eye(3):
            change = self._sized(self.model.tension * laplacian(self.mesh, hxx, hyy, hxy, self._cell_weight))
            if self.model.bending:
                part, middle = (
                    laplacian(self.mesh, hxx, hyy, hxy),
                    self.model.bending * self._weight / self._area,
                )
                change += stencils.sandwich(part, middle, self._laplacian)
                change += stencils.sandwich(self._laplacian, middle, part)
            yield change

    def energy(self, field: np.ndarray) -> np.ndarray:
        """Each pixel's share of f' Q f."""
        curvature = stencils.multiply(self._laplacian, field)
        slope_squared = (
            field * stencils.multiply(self._weighted_laplacian, field)
            - stencils.multiply(self._weighted_laplacian, field**2) / 2
        )
        local = self.model.bending * curvature**2 / self._area + self.model.mass * self._area * field**2
        return self._weight * local + self.model.tension * slope_squared

    def _combine(self, bending: float, tension: float, mass: float) -> np.ndarray:
        stencil = self._sized(tension * self._weighted_laplacian)
        if bending:
            stencil += stencils.sandwich(self._laplacian, bending * self._weight / self._area, self._laplacian)
        stencil[0] += mass * self._weight * self._area
        if self._is_pinned:
            stencil[0, MARGIN, MARGIN] += (bending + tension) * self._weight[MARGIN, MARGIN]
        return stencil

    def _sized(self, stencil: np.ndarray) -> np.ndarray:
        return stencils.widened(stencil) if self.model.radius == 2 else stencil
