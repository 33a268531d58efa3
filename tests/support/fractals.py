"""Exact fractional Brownian motion and its dense likelihood. This shares no code with the product."""

import numpy as np


def mean_squares(shape, hurst, stretch=((1, 0), (0, 1))):
    """Of the differences between all pixels, in row order. `stretch` maps (y, x) to where the field is isotropic."""
    y, x = np.array(stretch, float) @ np.indices(shape).reshape(2, -1)
    return ((y[:, None] - y) ** 2 + (x[:, None] - x) ** 2) ** hurst


def two_exponents(shape, hurst_y, hurst_x):
    """The same for an operator-scaling field."""
    (y, x), outer = np.indices(shape).reshape(2, -1), max(hurst_y, hurst_x)
    return (abs(y[:, None] - y) ** (2 * hurst_y / outer) + abs(x[:, None] - x) ** (2 * hurst_x / outer)) ** outer


def from_first(squares):
    """The covariance of each value less the first."""
    return (squares[1:, :1] + squares[:1, 1:] - squares[1:, 1:]) / 2


def fields(squares, count, rng):
    """By Cholesky's factor, a flat field in each row."""
    factor = np.linalg.cholesky(from_first(squares))
    return np.pad(rng.standard_normal((count, len(factor))) @ factor.T, ((0, 0), (1, 0)))


def paths(length, hurst, count, rng):
    """By circulant embedding of the increments."""
    lag = np.arange(length + 1.0)
    row = ((lag + 1) ** (2 * hurst) + abs(lag - 1) ** (2 * hurst)) / 2 - lag ** (2 * hurst)
    root = np.sqrt(np.fft.rfft(np.r_[row, row[-2:0:-1]]).real)
    return np.fft.irfft(root * np.fft.rfft(rng.standard_normal((count, 2 * length))))[:, :length].cumsum(axis=1)


def dense(squares_at, parameters, values, variances):
    """The log-likelihood of the differences, its gradient and Fisher's information. The noise's variance comes last."""
    seen = np.flatnonzero(np.isfinite(values))
    data = values[seen[1:]] - values[seen[0]]

    def covariance(at):
        noise = variances[seen] + at[-1]
        return from_first(squares_at(at)[np.ix_(seen, seen)]) + noise[0] + np.diag(noise[1:])

    inverse = np.linalg.inv(middle := covariance(parameters))
    steps = 1e-5 * np.eye(len(parameters))
    slopes = [inverse @ (covariance(parameters + step) - covariance(parameters - step)) / 2e-5 for step in steps]
    return (
        -(np.linalg.slogdet(2 * np.pi * middle)[1] + data @ inverse @ data) / 2,
        np.array([data @ slope @ inverse @ data - np.trace(slope) for slope in slopes]) / 2,
        np.array([[(one * other.T).sum() for one in slopes] for other in slopes]) / 2,
    )
