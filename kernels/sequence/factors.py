"""How much of each recurring map every frame holds: a factor analysis of differences between nearby pixels.

A table has a row for each frame and a column for each pair of pixels, with NaN in gaps. Differences know nothing of a
frame's level or of its clouds' outlines, and are nearly independent, as the analysis assumes.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

_ROUNDS = 8
# A frame has loadings of its own if it shows so many differences. A contrast needs so many such frames, and each
# factor beyond it that a usual difference is seen in so many more.
FEWEST_DIFFERENCES, _FRAMES_A_FACTOR = 100, 6
# A factor must take this share from the error in frames that it was not learnt from.
LEAST_GAIN = 0.02
# No frame counts for more than so many usual ones. A ridge is in such frames too.
_MOST_WEIGHT, _PATTERN_RIDGE = 3.0, 0.02


@dataclass(frozen=True, eq=False)
class Design:
    """For a regression of each column of a table on `loadings` (frames, maps), with the frames' `weights`."""

    loadings: np.ndarray
    weights: np.ndarray
    ridge: np.ndarray

    @classmethod
    def plain(cls, frames: int) -> Design:
        return cls(np.ones((frames, 1)), np.ones(frames), np.full(1, 1e-6))

    def beside(self, loadings: np.ndarray, ridge: float) -> Design:
        """With more maps, after the first."""
        return Design(
            np.insert(self.loadings, [1] * loadings.shape[1], loadings, axis=1),
            self.weights,
            np.insert(self.ridge, [1] * loadings.shape[1], ridge),
        )

    def part(self, frames: np.ndarray, maps: int) -> Design:
        return Design(self.loadings[frames, :maps], self.weights[frames], self.ridge[:maps])

    def gram(self, table: np.ndarray) -> np.ndarray:
        """(columns, maps, maps)"""
        products = np.einsum("t,ti,tj->tij", self.weights, self.loadings, self.loadings)
        return np.asarray(np.tensordot(np.isfinite(table), products, (0, 0)) + np.diag(self.ridge))

    def solved(self, table: np.ndarray, gram: np.ndarray | None = None) -> np.ndarray:
        """(maps, columns)"""
        gram = self.gram(table) if gram is None else gram
        pulls = np.nan_to_num(table).T @ (self.weights[:, None] * self.loadings)
        return (pulls / gram[:, 0] if len(self.ridge) == 1 else np.linalg.solve(gram, pulls[..., None])[..., 0]).T


def recurring(table: np.ndarray, most: int) -> Design | None:
    """With as many factors as help; None if none does. The first is the mean map, whose loading is its contrast."""
    usable = np.isfinite(table).sum(axis=1) >= FEWEST_DIFFERENCES
    if usable.sum() < _FRAMES_A_FACTOR:
        return None
    sightings = np.isfinite(table).sum() // np.isfinite(table).any(axis=0).sum()
    if not (count := _count(table[usable], int(np.clip(sightings // _FRAMES_A_FACTOR, 1, most)))):
        return None
    found = _analysed(table[usable], count)
    turned = found.loadings @ np.linalg.svd(found.loadings.mean(axis=0)[None])[2].T
    turned[:, 1:] = turned[:, 1:] @ np.linalg.svd(turned[:, 1:], full_matrices=False)[2].T
    sizes = np.copysign(np.sqrt((turned**2).mean(axis=0)), turned.mean(axis=0))
    loadings, weights = np.tile(turned.mean(axis=0), (len(table), 1)), np.full(len(table), found.weights.min())
    loadings[usable], weights[usable] = turned, found.weights
    usual = np.median(found.weights)
    return Design(loadings / sizes, weights / usual, np.r_[_PATTERN_RIDGE, 1 / (usual * sizes[1:] ** 2)])


def frame_loadings(table: np.ndarray, maps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each frame's regression on the maps: its coefficients, and its mean squared residual."""
    found = Design(maps.T, np.ones(table.shape[1]), 1e-9 * (maps**2).sum(axis=1) + 1e-30).solved(table.T).T
    return found, np.nanmean((table - found @ maps) ** 2, axis=1)


def _count(table: np.ndarray, most: int) -> int:
    """Each half of the record predicts the far third, which an anomaly that merely lingers does not reach."""
    half, third = len(table) // 2, len(table) // 3
    folds = [(table[:half], table[-third:]), (table[-half:], table[:third])]
    errors: list[float] = []
    for count in range(most + 1):
        logarithms = []
        for learnt, tested in folds:
            design = _analysed(learnt, count) if count else Design.plain(half)
            tested = np.where(np.isfinite(learnt).any(axis=0), tested, np.nan)
            if not len(tested := tested[np.isfinite(tested).sum(axis=1) >= FEWEST_DIFFERENCES]):
                return 0
            maps = design.solved(learnt)
            loadings, squares = frame_loadings(tested, maps)
            if not count:
                squares = np.nanmean((tested - loadings.mean() * maps) ** 2, axis=1)
            logarithms += np.log(squares + 1e-12).tolist()
        errors.append(np.mean(logarithms) + LEAST_GAIN * count)
        if count > np.argmin(errors) + 1:
            break
    return int(np.argmin(errors))


def _analysed(table: np.ndarray, count: int) -> Design:
    """By expectation and maximisation. The maps have a variance of 1.

    A frame's noise is its error as the other frames predict it. Otherwise one frame may take a factor for itself, and
    print its own anomaly and gaps into that map.
    """
    seen, values = np.isfinite(table), np.nan_to_num(table)
    counts = seen.sum(axis=1)
    noise = (values**2).sum(axis=1) / counts + 1e-12
    scaled = values / np.sqrt(noise * counts)[:, None]
    strengths, vectors = np.linalg.eigh(scaled @ scaled.T)
    loadings = vectors[:, -count:] * np.sqrt(np.maximum(strengths[-count:], 1e-9) * noise[:, None])
    for _ in range(_ROUNDS):
        design = Design(loadings, 1 / noise, np.ones(count))
        doubts = np.linalg.inv(design.gram(table))
        maps = np.einsum("nij,nj->ni", doubts, values.T @ (loadings / noise[:, None]))
        leverages = np.tensordot(loadings[:, :, None] * loadings[:, None], doubts, ((1, 2), (1, 2))) / noise[:, None]
        errors = seen * (values - loadings @ maps.T) / np.maximum(1 - leverages, 1e-3)
        noise = (errors**2).sum(axis=1) / counts + 1e-12
        noise = np.maximum(noise, np.median(noise) / _MOST_WEIGHT)
        moments = doubts + maps[:, :, None] * maps[:, None]
        loadings = np.linalg.solve(np.tensordot(seen, moments, 1), (values @ maps)[..., None])[..., 0]
        loadings = loadings @ np.linalg.cholesky(moments[seen.any(axis=0)].mean(axis=0))
    return Design(loadings, 1 / noise, np.ones(count))
