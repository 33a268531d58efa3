"""Points for tests, and their posterior by dense algebra."""

import numpy as np
import pandas as pd
from dense import Kriging, dense_bilinear, dense_precision

from upsweep.core.grid import Axis, Grid
from upsweep.core.mesh import MARGIN
from upsweep.kernels.field.parameters import Parameters

PLAIN = {"local_amplitude": False, "calibrate": False}


def table(count, west, east, south, north, seed=0):
    rng = np.random.default_rng(seed)
    lon, lat = rng.uniform(west, east, count), rng.uniform(south, north, count)
    values = 5 + np.sin(np.radians(3 * lon)) * np.cos(np.radians(lat)) + 0.3 * rng.normal(size=count)
    return pd.DataFrame({"lon": lon, "lat": lat, "t": values, "t_sd": rng.uniform(0, 0.3, count)})


class Sphere:
    """The mesh of a result's grid, with its margin, and flat fields on it."""

    def __init__(self, lat, lon):
        self.grid = grid = Grid(Axis("lat", np.array(lat)), Axis("lon", np.array(lon)), spherical=True)
        (ny, nx), self.wraps = grid.shape, grid.wraps
        rows = np.arange(-MARGIN, ny + MARGIN)
        columns = np.arange(nx + 1) if self.wraps else np.arange(-MARGIN, nx + MARGIN)
        self.mesh, unit = grid.mesh.on_lines(rows, columns), grid.pixel_length / 111.19508023
        self.lat, self.lon = lat[0] + unit * self.mesh.y, lon[0] + unit * self.mesh.x
        self.shape = len(rows), len(columns) - self.wraps
        self.pixels = self.picker(*(each.ravel() for each in np.meshgrid(lat, lon, indexing="ij")))

    def picker(self, lat, lon):
        start = self.lon[0] if self.wraps else self.grid.x.edges[0] - 1e-6
        return dense_bilinear(self.lat, self.lon, np.array(lat), (np.array(lon) - start) % 360 + start, self.wraps)

    def padded(self, values):
        return np.pad(values, ((MARGIN, MARGIN), (0, 0) if self.wraps else (MARGIN, MARGIN)), mode="edge").ravel()

    def precision(self, prior, param, decay=1.0):
        named = {name: value / self.grid.pixel_length if "range" in name else value for name, value in param.items()}
        model = Parameters(prior, named, self.mesh.pixel, 100).coefficients(np.zeros(0))
        return dense_precision(self.mesh, model, np.zeros(self.shape), self.wraps, decay)

    def kriging(self, points, prior, param, *covariates, decay=1.0, ridge=0.0):
        regressors = np.array([np.ones(np.prod(self.shape)), *map(self.padded, covariates)])
        noise = points.t_sd.values**2 + param["noise_sd"] ** 2
        picker = self.picker(points.lat, points.lon)
        return Kriging(self.precision(prior, param, decay), picker, points.t.values, noise, regressors, ridge)
