"""Where a model is asked for estimates, and how they are laid out there."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from upsweep.core.errors import RefusedError
from upsweep.core.grid import Grid
from upsweep.core.options.field import FieldOptions
from upsweep.models.fitted import Fitted
from upsweep.storage.cf.conventions import position_attrs
from upsweep.storage.cf.fields import Field, gridded_names
from upsweep.storage.cf.projection import crs_in, crs_of, projections_differ
from upsweep.storage.formats.sources import open_one
from upsweep.storage.inputs.point_grid import checked_bounds, grid_within
from upsweep.storage.inputs.point_sources import open_positions
from upsweep.storage.inputs.points import ROW
from upsweep.storage.results.template import Template


@dataclass(frozen=True, eq=False)
class Targets:
    """`y` and `x` are coordinates, laid out as the result will be, beside the rest of its `coordinates`."""

    y: xr.Variable
    x: xr.Variable
    coordinates: xr.Dataset

    @classmethod
    def of(cls, fitted: Fitted, like: Any, options: FieldOptions) -> Targets:
        """By default, the model's own grid."""
        if (options.at is not None) + (like is not None) + bool(options.resolution or options.bounds) > 1:
            raise RefusedError("give one of at, like, and resolution with bounds")
        with ExitStack() as files:
            if options.at is not None:
                return cls._of_table(fitted, options, files)
            if like is not None:
                return cls._like(fitted, like, files)
        if not (options.resolution or options.bounds):
            return cls._of_grid(fitted.map_grid, fitted.own.attrs["dims"], fitted.own.drop_attrs(deep=False))
        own, subject = fitted.map_grid, repr(fitted.name)
        (south, north), (west, east) = (axis.edges[[0, -1]].tolist() for axis in (own.y, own.x))
        south, north = (max(south, -90), min(north, 90)) if own.spherical else (south, north)
        bounds = (
            checked_bounds(options.bounds, own.spherical, subject) if options.bounds else (west, south, east, north)
        )
        step = options.resolution or own.y.step or own.x.step or 1.0
        grid = grid_within(bounds, step, own.spherical, own.planar_unit, subject)
        return cls._of_grid(grid, grid.dims, Template.on_grid(grid, {}, 1, _crs(fitted)).coordinates)

    @classmethod
    def _of_table(cls, fitted: Fitted, options: FieldOptions, files: ExitStack) -> Targets:
        points, grid = open_positions(options.at, options, files), fitted.grid
        if points.spherical != grid.spherical:
            raise _other_surface(points.sources[0], grid)
        rows, attrs = np.concatenate([np.zeros(0, ROW), *points.rows]), position_attrs(grid, _crs(fitted))
        y, x = (xr.Variable("point", rows[axis], own) for axis, own in zip("yx", attrs, strict=True))
        return cls(y, x, xr.Dataset({"lat": y, "lon": x} if grid.spherical else {"y": y, "x": x}))

    @classmethod
    def _like(cls, fitted: Fitted, like: Any, files: ExitStack) -> Targets:
        source = open_one(like, files)
        dataset = source.dataset
        if not gridded_names(dataset) and len(dataset.sizes) >= 2:
            # Coordinates alone.
            blank = xr.Variable(tuple(dataset.sizes), np.broadcast_to(0.0, tuple(dataset.sizes.values())))
            source = replace(source, dataset=(dataset := dataset.assign(blank=blank)))
        field = Field.chosen(source, next(iter(gridded_names(dataset)), None))
        template, grid = Template.like(field, {}, 1, merged=True), field.grid
        if grid.spherical == fitted.grid.spherical and grid.labelled == fitted.grid.labelled:
            if not (grid.labelled or grid.shape == fitted.grid.shape):
                raise RefusedError(f"{source}: neither it nor the model has coordinates, so its shape must be the same")
            if projections_differ(crs_of(dataset, field.name), _crs(fitted), grid):
                raise RefusedError(f"{source}: it is in another projection than the model's; reproject it")
            # On the very same pixels, coordinates in single precision must not move the estimates.
            same = [replace(ours, dim=its.dim, descending=its.descending) for ours, its in _axes(fitted.grid, grid)]
            grid = replace(grid, y=same[0], x=same[1]) if grid.matches(fitted.grid) else grid
            return cls._of_grid(grid, template.layout.dims, template.coordinates)
        swath = {str(name).lower()[:3]: it for name, it in template.coordinates.variables.items() if it.ndim == 2}
        if not (fitted.grid.spherical and {"lat", "lon"} <= swath.keys()):
            raise _other_surface(source, fitted.grid)
        return cls(swath["lat"], swath["lon"].transpose(*swath["lat"].dims), template.coordinates)

    @classmethod
    def _of_grid(cls, grid: Grid, dims: Any, coordinates: xr.Dataset) -> Targets:
        sizes = {dim: dict(zip(grid.dims, grid.shape, strict=True)).get(dim, 1) for dim in dims}
        y, x = (
            xr.Variable(axis.dim, axis.positions[:: -1 if axis.descending else 1]).set_dims(sizes)
            for axis in (grid.y, grid.x)
        )
        return cls(y, x, coordinates)


def _axes(one: Grid, other: Grid) -> list[Any]:
    return [(one.y, other.y), (one.x, other.x)]


def _crs(fitted: Fitted) -> Any:
    mapping = fitted.own.attrs.get("mapping")
    return crs_in(fitted.own[mapping]) if mapping else None


def _other_surface(source: Any, grid: Grid) -> RefusedError:
    wanted = "lon and lat" if grid.spherical else "x and y" if grid.labelled else "pixels without coordinates"
    return RefusedError(f"{source}: the model is on {wanted}, so this must be too")
