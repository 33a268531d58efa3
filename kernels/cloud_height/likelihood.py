"""The super-resolution likelihood of Anderes et al. (2009), sections 3.1.2 and 3.1.3.

The paper removes planes with a matrix L of contrasts. We whiten first and project the whitened planes out, which gives
the same numbers as an orthonormal L without forming L Σ Lᵀ.
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy import linalg, special
from scipy.linalg import blas, lapack

# The least nugget, which keeps the covariance positive definite when two cameras sample the same points.
JITTER = 1e-10
# What is left of a patch after its plane is taken for rounding error below this share of the patch.
ROUNDING = 1e-12


class Interlacing:
    """Log likelihoods of patches that sample one Matérn image on shifted grids.

    Pixel (i, j) of camera k's patch samples the latent image at (i, j) + `offsets[k]`. `length` is the paper's rho, in
    pixels, and `nugget` is the variance of white noise as a share of the Matérn variance.

    Each method takes `patches` as (count, camera, rows, columns) and returns (count,), without the paper's constants
    c1 and c2. Patches that hold NaN or nothing but a plane score -inf, and something finite in the `_apart` forms, so
    that their likelihood ratio is -inf too. Each form is factored when first used.
    """

    def __init__(
        self,
        shape: tuple[int, int],
        offsets: np.ndarray,
        nugget: float = 0.0,
        smoothness: float = 4 / 3,
        length: float = 4.0,
    ) -> None:
        self._shape = (shape[0], shape[1])
        self._offsets = np.array(offsets, dtype=float)
        self._model = (max(float(nugget), JITTER), smoothness, length)
        self._cameras, self._pixels = len(self._offsets), shape[0] * shape[1]

    def low_cloud(self, patches: np.ndarray, newton: bool = True) -> np.ndarray:
        """Each camera has its own plane and gain; `newton` moves the gains one step towards their joint maximum."""
        texture, textured = self._less_own_planes(patches)
        freedom = self._pixels - 3
        gains = np.sqrt(self._energy_alone(texture, textured) / self._pixels)
        # In units of the first gains, the step is well scaled however much the cameras differ in brightness.
        products = self._low.products(texture) / (gains[:, :, None] * gains[:, None, :])
        inverse_gains = _newton_step(products, freedom) if newton else np.ones_like(gains)
        energy = np.einsum("ci,cij,cj->c", inverse_gains, products, inverse_gains)
        score = freedom * np.log(inverse_gains / gains).sum(axis=1) - (self._low.log_determinant + energy) / 2
        return np.where(textured.all(axis=1), score, -np.inf)

    def low_cloud_apart(self, patches: np.ndarray) -> np.ndarray:
        """As `low_cloud`, were the cameras to see unrelated scenes; the best gains then have a closed form."""
        freedom = self._pixels - 3
        variances = self._energy_alone(*self._less_own_planes(patches)) / freedom
        return -(self._alone.log_determinant + freedom * (np.log(variances) + 1)).sum(axis=1) / 2

    def high_cloud(self, patches: np.ndarray) -> np.ndarray:
        """The cameras share one plane and one gain, which is integrated out (equation 9)."""
        score, textured = self._marginal(self._high, patches)
        return np.where(textured, score, -np.inf)

    def high_cloud_apart(self, patches: np.ndarray) -> np.ndarray:
        """As `high_cloud`, were the cameras to see unrelated texture on the shared plane."""
        return self._marginal(self._high_apart, patches)[0]

    def _marginal(self, contrasts: "_Contrasts", patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        size = self._cameras * self._pixels
        texture, textured = _less_trend(self._checked(patches).reshape(-1, size), contrasts.trend)
        energy = np.where(textured, contrasts.energy(texture), 1.0)
        return -(contrasts.log_determinant + (size - 4) * np.log(energy)) / 2, textured

    def _less_own_planes(self, patches: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        texture, textured = _less_trend(self._checked(patches).reshape(-1, self._pixels), self._alone.trend)
        return texture.reshape(-1, self._cameras, self._pixels), textured.reshape(-1, self._cameras)

    def _energy_alone(self, texture: np.ndarray, textured: np.ndarray) -> np.ndarray:
        return np.where(textured, self._alone.energy(texture.reshape(-1, self._pixels)).reshape(textured.shape), 1.0)

    def _checked(self, patches: np.ndarray) -> np.ndarray:
        expected = (self._cameras, *self._shape)
        if patches.shape[1:] != expected:
            raise ValueError(f"patches are {patches.shape}; each should be (camera, rows, columns) = {expected}")
        return np.asarray(patches, dtype=float)

    @cached_property
    def _alone(self) -> "_Contrasts":
        return _one_camera(self._shape, *self._model)

    @cached_property
    def _low(self) -> "_CameraPairs":
        own_planes = np.kron(np.eye(self._cameras), self._alone.trend)
        return _CameraPairs(_Contrasts(_whitener(self._shape, self._offsets, *self._model), own_planes), self._pixels)

    @cached_property
    def _high(self) -> "_Contrasts":
        return _Contrasts(_whitener(self._shape, self._offsets, *self._model), _plane(self._shape, self._offsets))

    @cached_property
    def _high_apart(self) -> "_Contrasts":
        return _Contrasts(self._alone.whitener, _plane(self._shape, self._offsets))


class _Contrasts:
    """The Gaussian density of what is orthogonal to the orthonormal columns of `trend`.

    `whitener` is the inverse Cholesky factor of the covariance, or of the one block that repeats down its diagonal.
    """

    def __init__(self, whitener: np.ndarray, trend: np.ndarray) -> None:
        self.whitener, self.trend = whitener, trend
        self.white_trend, triangle = np.linalg.qr(self._whiten(trend.T).T)
        blocks = len(trend) // len(whitener)
        self.log_determinant = 2 * (
            np.log(np.abs(triangle.diagonal())).sum() - blocks * np.log(whitener.diagonal()).sum()
        )

    def energy(self, rows: np.ndarray) -> np.ndarray:
        """The quadratic form (Ly)ᵀ (L Σ Lᵀ)⁻¹ (Ly) of each row y."""
        white = self._whiten(rows)
        return _squared_norm(white) - _squared_norm(white @ self.white_trend)

    def _whiten(self, rows: np.ndarray) -> np.ndarray:
        return blas.dtrmm(1.0, self.whitener, rows.reshape(-1, len(self.whitener)).T, lower=True).T.reshape(rows.shape)


class _CameraPairs:
    """The quadratic form of `contrasts`, split into one term for each pair of cameras."""

    def __init__(self, contrasts: _Contrasts, pixels: int) -> None:
        self.log_determinant = contrasts.log_determinant
        lost_to_trend = contrasts.whitener.T @ contrasts.white_trend
        precision, _ = lapack.dlauum(contrasts.whitener, lower=True)
        precision = blas.dsyrk(-1.0, lost_to_trend, beta=1.0, c=precision, lower=True, overwrite_c=True)
        # Only the lower triangle is filled. Halving its diagonal makes it and its transpose add up to the whole.
        np.fill_diagonal(precision, precision.diagonal() / 2)
        self._columns = [precision[at:, at : at + pixels].copy("F") for at in range(0, len(precision), pixels)]

    def products(self, texture: np.ndarray) -> np.ndarray:
        """The paper's R̃, as (count, camera, camera), of `texture` (count, camera, pixel)."""
        count, cameras, _ = texture.shape
        half = np.zeros((count, cameras, cameras))
        for camera, columns in enumerate(self._columns):
            later = texture[:, camera:]
            half[:, camera, camera:] = np.vecdot((texture[:, camera] @ columns.T).reshape(later.shape), later)
        return half + half.transpose(0, 2, 1)


def _newton_step(products: np.ndarray, freedom: int) -> np.ndarray:
    """Inverse gains after one step on equation 8 from all ones, or all ones where the step leaves any not positive."""
    curvature = products + freedom * np.eye(products.shape[1])
    stepped = 1 + np.linalg.solve(curvature, freedom - products.sum(axis=2, keepdims=True))[..., 0]
    return np.where((stepped > 0).all(axis=1, keepdims=True), stepped, 1.0)


def _less_trend(rows: np.ndarray, trend: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row less its trend, and whether anything is left; rows with nothing left are zeroed."""
    texture = (rows @ trend) @ trend.T
    np.subtract(rows, texture, out=texture)
    textured = _squared_norm(texture) > ROUNDING**2 * _squared_norm(rows)
    texture[~textured] = 0
    return texture, textured


def _squared_norm(rows: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", rows, rows)


@lru_cache(maxsize=64)
def _one_camera(shape: tuple[int, int], nugget: float, smoothness: float, length: float) -> _Contrasts:
    origin = np.zeros((1, 2))
    return _Contrasts(_whitener(shape, origin, nugget, smoothness, length), _plane(shape, origin))


def _plane(shape: tuple[int, int], offsets: np.ndarray) -> np.ndarray:
    """An orthonormal basis, (camera * pixel, 3), of the planes over the interlaced points."""
    points = (offsets[:, None] + np.indices(shape).reshape(2, -1).T).reshape(-1, 2)
    return np.linalg.qr(np.column_stack([np.ones(len(points)), points]))[0]


def _whitener(
    shape: tuple[int, int], offsets: np.ndarray, nugget: float, smoothness: float, length: float
) -> np.ndarray:
    """The inverse of the lower Cholesky factor of the interlaced points' covariance."""
    rows, columns = shape
    cameras, pixels = len(offsets), rows * columns
    first, second = np.triu_indices(cameras)
    shifts = (offsets[first] - offsets[second])[:, :, None, None]
    lags = np.mgrid[1 - rows : rows, 1 - columns : columns] + shifts
    distances, which = np.unique(np.hypot(lags[:, 0], lags[:, 1]), return_inverse=True)
    by_lag = _matern(distances, smoothness, length)[which].reshape(len(first), -1)

    place = (np.arange(rows)[:, None] * (2 * columns - 1) + np.arange(columns)).ravel()
    lag_between = place[:, None] - place + place[-1]
    upper = np.zeros((cameras, pixels, cameras, pixels))
    for one, other, covariances in zip(first, second, by_lag, strict=True):
        upper[one, :, other] = covariances[lag_between]
    covariance = upper.reshape(cameras * pixels, -1).T
    np.fill_diagonal(covariance, 1 + nugget)
    factor = linalg.cholesky(covariance, lower=True, overwrite_a=True, check_finite=False)
    return lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]


def _matern(distance: np.ndarray, smoothness: float, length: float) -> np.ndarray:
    # The Bessel function has a pole at zero; this close to it the correlation is one to rounding.
    scaled = np.maximum(2 * np.sqrt(smoothness) * distance / length, 1e-20)
    return scaled**smoothness * special.kv(smoothness, scaled) / (2 ** (smoothness - 1) * special.gamma(smoothness))
