"""Slow, plain algebra that the fast paths must equal. It shares no code with them."""

import numpy as np
from scipy import linalg, sparse


def dense_stencil(stencil):
    count, ny, nx = stencil.shape
    reach = range(-2, 3) if count == 13 else range(-1, 2)
    steps = [(dy, dx) for dy in reach for dx in reach if dy > 0 or (dy == 0 and dx >= 0)]
    matrix = np.zeros((ny * nx, ny * nx))
    for plane, (dy, dx) in zip(stencil, steps, strict=True):
        for y, x in np.ndindex(ny, nx):
            if y + dy < ny and 0 <= x + dx < nx:
                p, q = y * nx + x, (y + dy) * nx + x + dx
                matrix[p, q] = matrix[q, p] = plane[y, x]
    return matrix


def assert_close(actual, expected, tolerance=1e-8):
    """Relative to the largest expected value, so that values near zero do not decide."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * np.abs(expected).max())


def dense_precision(mesh, model, log_amplitude, wraps=False, decay=1.0, labels=None):
    """From the energy's definition, cell by cell and corner by corner. If it wraps, the last column is the first."""
    ny, nx = mesh.shape[0], mesh.shape[1] - wraps
    bending, tension, mass, hxx, hyy, hxy = model[:6]
    kind = np.result_type(*model)
    h, weight = np.array([[hxx, hxy], [hxy, hyy]]), np.exp(-2 * log_amplitude)
    plain, weighted = np.zeros((2, ny * nx, ny * nx), kind)
    area = np.zeros(ny * nx)
    for y, x in np.ndindex(ny - 1, nx - 1 + wraps):
        height = mesh.y[y + 1] - mesh.y[y]
        width = (mesh.x[x + 1] - mesh.x[x]) * (mesh.zonal[y] + mesh.zonal[y + 1]) / 2
        corners = [row * nx + column % nx for row in (y, y + 1) for column in (x, x + 1)]
        area[corners] += height * width / 4
        for along_x in ([-1, 1, 0, 0], [0, 0, -1, 1]):
            for along_y in ([-1, 0, 1, 0], [0, -1, 0, 1]):
                gradient = np.array([np.divide(along_x, width), np.divide(along_y, height)])
                energy = gradient.T @ h @ gradient * height * width / 4
                if labels is not None and np.ptp(own := labels.flat[corners]):
                    whole = np.diag([np.dot(along_x, own) == 0, np.dot(along_y, own) == 0])
                    energy = gradient.T @ (h * whole) @ gradient * height * width / 4
                plain[np.ix_(corners, corners)] += energy
                weighted[np.ix_(corners, corners)] += energy * weight.flat[corners].mean()
    weight = weight.ravel()
    precision = (
        bending * sparse.csr_array(plain * weight / area) @ plain
        + tension * weighted
        + np.diag(mass * weight * area * decay)
    )
    if mass == 0:
        # The level is free, so any pixel may be pinned. The middle one keeps the covariance well conditioned.
        middle = ny // 2 * nx + nx // 2
        precision[middle, middle] += bending + tension
    return precision


def dense_bilinear(rows, columns, y, x, wraps=False):
    """From a flat field on these lines to the positions."""
    down, across = (
        np.array([np.interp(at, on, unit) for unit in np.eye(len(on))]) for at, on in ((y, rows), (x, columns))
    )
    if wraps:
        across = np.vstack([across[0] + across[-1], across[1:-1]])
    return np.einsum("in,jn->nij", down, across).reshape(len(y), len(down) * len(across))


def on_pixels(values, variance):
    """From (layers, rows, columns): the matrix that picks the measured pixels, their values and variances."""
    measured = ~np.isnan(values)
    return (
        np.eye(values[0].size)[np.nonzero(measured.reshape(len(values), -1))[1]],
        values[measured],
        variance[measured],
    )


class Kriging:
    """A field with this prior precision, plus a flat trend. The values `y` are `picker` times it, plus noise."""

    def __init__(self, precision, picker, y, noise, regressors, ridge=0.0):
        size = len(precision)
        design = regressors.reshape(len(regressors), size).T

        # The posterior of the anomaly and the trend together.
        to_field = np.hstack([np.eye(size), design])
        to_data = picker @ to_field
        information = linalg.block_diag(precision, ridge * np.eye(len(regressors)))[: to_field.shape[1]]
        information = information + to_data.T / noise @ to_data
        self.mean = to_field @ np.linalg.solve(information, to_data.T @ (y / noise))
        self.covariance = to_field @ np.linalg.solve(information, to_field.T)

        # The data's own Gaussian, for the likelihood.
        self.prior_covariance = np.linalg.inv(precision)
        x, data_covariance = picker @ design, picker @ self.prior_covariance @ picker.T + np.diag(noise)
        weighted = np.linalg.solve(data_covariance, x)
        self.trend_covariance = np.linalg.inv(x.T @ weighted + ridge * np.eye(len(regressors)))
        self.trend = self.trend_covariance @ weighted.T @ y
        self._parts = data_covariance, x, weighted, y - x @ self.trend, picker

    def log_likelihood(self):
        """Restricted: the trend is integrated out under a flat prior."""
        covariance, x, weighted, residual, _ = self._parts
        log_determinant = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(x.T @ weighted)[1]
        misfit = residual @ np.linalg.solve(covariance, residual)
        return -(log_determinant + misfit + (len(x) - x.shape[1]) * np.log(2 * np.pi)) / 2

    def derivatives(self, precision_changes):
        """Gradient and average information for changes of the precision, and then of the noise variance."""
        covariance, _, weighted, residual, picker = self._parts
        projector = np.linalg.inv(covariance) - weighted @ self.trend_covariance @ weighted.T
        rows = picker @ self.prior_covariance
        changes = [-rows @ change @ rows.T for change in precision_changes] + [np.eye(len(picker))]
        whitened = projector @ residual
        pulled = np.array([change @ whitened for change in changes])
        gradient = (pulled @ whitened - [np.sum(projector * change) for change in changes]) / 2
        return gradient, pulled @ projector @ pulled.T / 2
