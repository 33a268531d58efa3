"""The shape of a cloud top: a Matérn field, kriged from the cells' noisy levels in overlapping windows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import optimize, special
from scipy.linalg import lapack

from upsweep.core.options import RELIEF_PARAMETERS
from upsweep.core.region import Region
from upsweep.kernels.cloud_height.cells import CELL, cubic_weights, ratio, surfaces

WINDOW = 12
_STRIDE = WINDOW // 2
_TAPER = np.outer(*[np.sin(np.pi * (np.arange(WINDOW) + 0.5) / WINDOW) ** 2] * 2).ravel()
# Variances, in m²: of each surface's own mean, and the most that a cell's error is taken to have.
_LEVEL_VARIANCE = 1e7
_NOISIEST = 1e9
# A window's amplitude leans on the scene's as if on this many more measurements.
_SCENE_WEIGHT = 3.0
_TAIL = 10.0
_TURRET_RANGE = 20.0
# The share of the fitted turrets' variance that is relief. In simulations the rest is the cells' own error.
_REAL_ROUGHNESS = 0.5

# Cells of one surface in one window: their places in it, their levels and their error variances.
Piece = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Relief:
    """Bumps of `sd` metres, whose correlation falls to about 0.14 at `range` pixels, under `roughness` metres
    of turrets that follow the 5/3 law."""

    sd: float = 250.0
    range: float = 40.0
    smoothness: float = 2.0
    roughness: float = 10.0

    def covariances(self) -> tuple[np.ndarray, float]:
        """Between a window's cells; and the variance of the relief that is too fine for the cells to hold."""
        squared, index = _distinct_lags()
        bumps, turrets = _matern(squared, self.range, self.smoothness), _matern(squared, _TURRET_RANGE, 1 / 3)
        by_lag = (self.sd**2 * bumps + self.roughness**2 * turrets)[index]

        def by_pixel_lag(products: np.ndarray, centre: int) -> np.ndarray:
            return np.bincount(np.abs(np.arange(len(products)) - centre), products, len(by_lag))

        # A cell's value is what makes the cubic through the cells right on average over the cell.
        cell = np.repeat([-1, 26, -1], CELL) / (24 * CELL)
        pair = np.convolve(cell, cell)
        cells = np.stack([by_pixel_lag(pair, len(cell) - 1 - CELL * apart) for apart in range(WINDOW)])
        rows, columns = (np.abs(axis[:, None] - axis) for axis in np.indices((WINDOW, WINDOW)).reshape(2, -1))

        cubics = [np.convolve(np.kron(weights, np.eye(CELL)[0]), cell) for weights in cubic_weights()]
        itself = np.mean([by_pixel_lag(np.correlate(c, c, "full"), len(c) - 1) for c in cubics], axis=0)
        with_pixel = np.mean([by_pixel_lag(c, 3 * CELL + pixel) for pixel, c in enumerate(cubics)], axis=0)
        real = by_lag - (1 - _REAL_ROUGHNESS) * self.roughness**2 * turrets[index]
        fine = real[0, 0] - 2 * with_pixel @ real @ with_pixel + itself @ real @ itself
        return (cells @ by_lag @ cells.T)[rows, columns], max(float(fine), 0.0)


def _matern(squared: np.ndarray, length: float, nu: float) -> np.ndarray:
    """The first of the squared distances is zero."""
    r = np.sqrt(8 * nu * squared[1:]) / length
    return np.r_[1, 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r)]


@cache
def _distinct_lags() -> tuple[np.ndarray, np.ndarray]:
    squares = np.arange(CELL * (WINDOW + 2)) ** 2
    return np.unique(squares[:, None] + squares, return_inverse=True)


@dataclass(frozen=True, eq=False)
class Kriged:
    """For each cell. `amplitude` multiplies the relief's variance there."""

    level: np.ndarray
    variance: np.ndarray
    amplitude: np.ndarray


def krige(
    relief: Relief,
    levels: np.ndarray,
    measured: np.ndarray,
    information: np.ndarray,
    amplitude: np.ndarray,
    jump: float,
) -> Kriged:
    """`levels` tell which cells are on one surface. The amplitude takes one step towards its most likely value."""
    covariance, fine = relief.covariances()
    sums = np.zeros((5, levels.size))
    for cells, (places, values, noise) in _pieces(levels, measured, information, jump, _STRIDE):
        scale = float(np.exp(np.log(amplitude.flat[cells]).mean()))
        prior = scale * (covariance if len(places) == WINDOW**2 else covariance[np.ix_(places, places)])
        root, _ = lapack.dtrtri(_factor(prior, noise), lower=1, overwrite_c=1)
        weights, precision = root.T @ (root @ values), np.einsum("ij,ij->j", root, root)
        told = len(places) - noise @ precision - _LEVEL_VARIANCE * (root.sum(axis=1) ** 2).sum()
        found = (scale * weights @ prior @ weights + _SCENE_WEIGHT) / (max(told, 0) + _SCENE_WEIGHT)
        level, variance = measured.flat[cells] - noise * weights, noise - noise**2 * precision + scale * fine
        # The blend is as good as its best window, and not as its average one.
        taper, sharp = _TAPER[places], _TAPER[places] ** 3
        sums[:, cells] += [taper * level, taper * np.log(found), taper, sharp * variance, sharp]
    level, log_amplitude = ratio(sums[:2], sums[2], np.nan).reshape(2, *levels.shape)
    variance = ratio(sums[3], sums[4], np.nan).reshape(levels.shape)
    return Kriged(level, variance, np.exp(np.nan_to_num(log_amplitude)))


def pieces_to_fit(levels: np.ndarray, measured: np.ndarray, information: np.ndarray, jump: float) -> list[Piece]:
    return [piece for cells, piece in _pieces(levels, measured, information, jump, WINDOW) if len(cells) >= 2 * WINDOW]


def fit_relief(pieces: list[Piece], fixed: Mapping[str, float]) -> Relief:
    """The most probable relief, under weak priors."""
    free = [name for name in vars(Relief()) if name not in fixed]
    start = np.log([getattr(Relief(), name) for name in free])
    spreads = np.array([{"sd": 2.0, "range": 1.0, "smoothness": 0.8, "roughness": 1.5}[name] for name in free])

    def relief(logs: np.ndarray) -> Relief:
        return Relief(**fixed, **dict(zip(free, np.exp(logs).tolist(), strict=True)))

    def cost(logs: np.ndarray) -> float:
        covariance, total = relief(logs).covariances()[0], 0.5 * float((((logs - start) / spreads) ** 2).sum())
        for places, values, noise in pieces:
            factor = _factor(covariance[np.ix_(places, places)], noise)
            white, _ = lapack.dtrtrs(factor, values, lower=1)
            # Student's t, so that one wild window does not set the relief of all.
            total += (len(places) + _TAIL) / 2 * np.log1p(white @ white / _TAIL) + np.log(factor.diagonal()).sum()
        return total

    if not (free and pieces):
        return relief(start)
    # Just inside the limits, so that a fitted value can be given back as a fixed one.
    bounds = [np.log(RELIEF_PARAMETERS[name]) + np.array([1e-9, -1e-9]) for name in free]
    options = {"eps": 1e-4, "ftol": 1e-5, "maxfun": 120}
    return relief(optimize.minimize(cost, start, method="L-BFGS-B", bounds=bounds, options=options).x)


def _factor(prior: np.ndarray, noise: np.ndarray) -> np.ndarray:
    total = prior + _LEVEL_VARIANCE
    total.flat[:: len(noise) + 1] += noise
    factor, failed = lapack.dpotrf(total.T, lower=1, overwrite_a=1)
    if failed:
        raise np.linalg.LinAlgError("the relief's covariance is singular")
    return factor


def _pieces(
    levels: np.ndarray, measured: np.ndarray, information: np.ndarray, jump: float, stride: int
) -> Iterator[tuple[np.ndarray, Piece]]:
    """Each piece, after the flat indices of its cells."""
    whole, noise = Region.of(levels.shape), 1 + 1 / (information + 1 / _NOISIEST)
    numbers, places = np.arange(levels.size).reshape(levels.shape), np.arange(WINDOW**2).reshape(WINDOW, WINDOW)
    for top in range(stride - WINDOW, whole.y1, stride):
        for left in range(stride - WINDOW, whole.x1, stride):
            window = Region(top, top + WINDOW, left, left + WINDOW)
            part = window.clipped(whole)
            labels = surfaces(np.ascontiguousarray(levels[part.slices]), float(jump))
            for label in range(1, labels.max() + 1):
                cells = numbers[part.slices][labels == label]
                values = measured.flat[cells] - levels.flat[cells].mean()
                yield cells, (places[part.within(window)][labels == label], values, noise.flat[cells])
