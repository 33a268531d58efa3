"""The data that went into a result, read again as its options read them, at the size of its pictures."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.mask_codes import tallies
from upsweep.core.options.cloud_fraction import CloudFractionOptions
from upsweep.core.options.cloud_height import ViewOptions
from upsweep.core.options.common import Options, ReadOptions
from upsweep.core.options.terrain import RadarOptions
from upsweep.core.region import Region
from upsweep.reports.result import MOST_POINTS, Picture, Result, stride_of
from upsweep.storage.estimates import steps_of
from upsweep.storage.fields import Field
from upsweep.storage.location import Location
from upsweep.storage.masks import Mask
from upsweep.storage.measurements import Measurements
from upsweep.storage.point_sources import is_table, open_points
from upsweep.storage.radar import RadarImage
from upsweep.storage.views import Views

Chosen = TypeVar("Chosen", bound=Options)
Pictures = dict[int, Picture]


def recorded_inputs(result: Result) -> list[Location]:
    """A result may be anyone's, so no address in it is followed to another server. A folder that moved is searched."""
    home, found = result.source.location, []
    names = result.decoded("inputs")
    for name in names if isinstance(names, list) and names else ["the given data"]:
        place = Location.of(str(name))
        is_near = place.is_local or str(place).split("/")[:3] == str(home).split("/")[:3]
        candidates = [replace(place, options={} if place.is_local else home.options)] * is_near
        candidates += [home.parent / place.name] * (home.is_local and place.name != home.name)
        if there := next((each for each in candidates if each.exists()), None):
            found.append(there)
        elif not _is_companion(result, place):
            raise RefusedError(f"{name} is not at hand")
    return [place for place in found if not _is_companion(result, place)] or found


def _is_companion(result: Result, place: Location) -> bool:
    """A mask, covariate or the like is among the inputs too."""
    given = [result.notes("options").get(name) for name in CloudFractionOptions.FILES]
    texts = [str(text) for each in given for text in (each if isinstance(each, list) else [each]) if text]
    return any(
        place.name in (Location.of(text).name, Location.of(text.rpartition(":")[0] or text).name) for text in texts
    )


def measured(result: Result, data: Any, steps: list[int], files: ExitStack) -> Pictures:
    """A picture of the data for each step."""
    read: Callable[[Result, Any, list[int], ExitStack], Pictures] = {
        "cloud-height": _nadir_image,
        "cloud-fraction": _mask,
        "terrain": _radar_image,
    }.get(result.retrieval, _field)
    return read(result, data, steps, files)


def _options(result: Result, kind: type[Chosen], names: Any = None) -> Chosen:
    return kind.parse(
        {key: value for key, value in result.notes("options").items() if key in (names or kind.model_fields)}
    )


def _nadir_image(result: Result, data: Any, steps: list[int], files: ExitStack) -> Pictures:
    views = Views.open(data, _options(result, ViewOptions), files)
    camera = int(np.abs(views.cameras.slopes).argmin())
    attrs = {"long_name": f"image from camera {views.cameras.names[camera]}"}
    return {0: Picture.thinned("reflectance", attrs, views.grid, lambda region: views.read(camera, region))}


def _mask(result: Result, data: Any, steps: list[int], files: ExitStack) -> Pictures:
    names = "var", "valid_range", "where", "min_quality", "invert", "likelihood"
    mask = Mask.open(data, _options(result, CloudFractionOptions, names), files)
    seen, clear = tallies(mask.kind)
    shares, attrs = clear / np.where(seen > 0, seen, np.nan), {"long_name": "clear, by the mask's own rule"}
    return {0: Picture.thinned("clear_share", attrs, mask.field.grid, lambda region: shares[mask.codes[region.slices]])}


def _radar_image(result: Result, data: Any, steps: list[int], files: ExitStack) -> Pictures:
    names = "var", "valid_range", "where", "incidence", "look", "spacing", "scale", "crop"
    image = RadarImage.open(data, _options(result, RadarOptions, names), files)
    return {0: Picture.thinned("intensity", {"long_name": "power"}, image.field.grid, image.read)}


def _field(result: Result, data: Any, steps: list[int], files: ExitStack) -> Pictures:
    options, like, given = _options(result, ReadOptions), result.picture(result.name, 0), result.notes("options")
    if is_table(data, None) and given.get("var") == "sla" and result.retrieval == "altimetry":
        # Native products have a name of their own for it.
        options = _options(result, ReadOptions, set(ReadOptions.model_fields) - {"var"})
    on_own_grid = not any(given.get(name) for name in ("resolution", "bounds", "step")) and result.step_count == 1
    if like.grid and on_own_grid and not is_table(data, options.var):
        read = Measurements.open(data, options, files).on(Field.named(result.source, result.name))

        def mean(region: Region) -> np.ndarray:
            values = read.read(region).values
            return np.asarray(np.ma.masked_invalid(values).mean(axis=0).filled(np.nan))

        return {0: Picture.thinned(like.name, like.attrs, like.grid, mean)}
    if result.step_count > 1 and result.intervals is None:
        raise RefusedError("the result does not keep the times of its steps")
    points = open_points(data, options, files)
    every, kept = points.rows.count // MOST_POINTS + 1, {step: list[np.ndarray]() for step in steps}
    sums = np.zeros((len(steps), 2, like.values.size))
    for rows in points.rows:
        which = steps_of(result.intervals, rows["time"])
        for step, totals in zip(steps, sums, strict=True):
            if like.grid:
                totals += _pixel_sums(like, rows[which == step])
            else:
                kept[step].append(rows[which == step][::every])
    if like.grid:
        means = sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.nan)
        return {
            step: replace(like, values=each.reshape(like.values.shape)) for step, each in zip(steps, means, strict=True)
        }
    tables = {step: np.concatenate(parts) for step, parts in kept.items()}
    return {step: replace(like, values=r["value"], places=np.array([r["y"], r["x"]])) for step, r in tables.items()}


def _pixel_sums(like: Picture, rows: np.ndarray) -> np.ndarray:
    """Of the values and their number, in the pixels that the picture shows."""
    assert like.grid
    y, x, inside = like.grid.on_mesh(rows["y"], rows["x"])
    stride = stride_of(like.grid)
    y, x = (np.round(lines / stride).astype(int) for lines in like.grid.mesh.nearest(y[inside], x[inside]))
    pixels = np.ravel_multi_index((y, x), like.values.shape, mode="clip")
    return np.array([np.bincount(pixels, weights, like.values.size) for weights in (rows["value"][inside], None)])
