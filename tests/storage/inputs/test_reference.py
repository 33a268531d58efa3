from contextlib import ExitStack

import numpy as np
import pandas as pd
import pyproj
import pytest
import radar_replicas as replicas
import xarray as xr

from upsweep.core.errors import RefusedError
from upsweep.core.options.terrain import RadarOptions
from upsweep.storage.cf.fields import Field
from upsweep.storage.inputs import reference
from upsweep.storage.inputs.radar import RadarImage

DIMS, POWER = ("azimuth", "range"), np.ones((40, 60))
ROWS, COLUMNS = np.indices(POWER.shape)
HEIGHT = 100.0 * ROWS + COLUMNS
PLAIN = xr.Dataset(
    {"intensity": (DIMS, POWER)}, attrs={"incidence_angle": 30, "azimuth_spacing": 4, "ground_range_spacing": 20}
)
MAP = {"incidence": 45, "look": "left"}
WEST, SOUTH = 500_000, 3_849_600
VENUS = "+proj=longlat +R=6051800"


def known(image, heights, **given):
    options = RadarOptions.parse({"reference": heights, **given})
    with ExitStack() as files:
        return reference.read_reference(RadarImage.open(image, options, files), options, files)


def dem(path, surface, crs, corner, step, shape, **more):
    rows, columns = np.indices(shape) + 0.5
    heights = surface(corner[0] + step * columns, corner[1] - step * rows)
    return replicas.write_geotiff(path, heights, crs, corner, step, **more)


def slope(x, y):
    """On the UTM image, 100 a row and 1 a column."""
    return 10 * (y - SOUTH - 5) + (x - WEST - 5) / 10


@pytest.fixture
def utm(tmp_path):
    return replicas.write_geotiff(tmp_path / "image.tif", POWER)


def test_on_the_grid(tmp_path):
    assert known(PLAIN, None) is None
    heights = xr.DataArray(np.where(ROWS % 10 == 5, HEIGHT / 1000, np.nan), dims=DIMS, attrs={"units": "km"})
    feet = xr.DataArray(HEIGHT / 0.3048, dims=DIMS, attrs={"units": "ft"})
    xr.Dataset({"height": heights.T, "height_sd": (DIMS, POWER / 500), "other": feet}).to_netcdf(tmp_path / "h.nc")
    found = known(PLAIN, tmp_path / "h.nc", crop="10:30,20:50")
    np.testing.assert_allclose(found.heights, 100 * (found.rows + 10) + found.columns + 20)
    assert (len(found.rows), set(found.sds), found.footprint) == (60, {2}, (1, 1))
    found = known(PLAIN, f"{tmp_path}/h.nc:other", reference_sd=3, reference_footprint=40)
    np.testing.assert_allclose(found.heights, HEIGHT.ravel())
    assert (set(found.sds), found.footprint) == ({3}, (10, 2))
    found = known(PLAIN.assign(height=feet), "height", crop="10:30,20:50")
    assert (found.heights[0], found.sds[0]) == pytest.approx((1020, 1))
    assert known(PLAIN, feet[10:30, 20:50], crop="10:30,20:50").heights[0] == pytest.approx(1020)


def test_real_shapes(real_data):
    found = known(real_data / "radar" / "envisat.nc", real_data / "radar" / "envisat_truth.nc")
    assert (len(found.rows), found.rows.max(), found.columns.max()) == (125_000, 249, 499)


@pytest.mark.parametrize(("step", "side"), [(10, 1), (50, 5), (2.5, 1), (4, 1.2)])
def test_dem_in_the_same_crs(utm, tmp_path, step, side):
    path = dem(tmp_path / "dem.tif", slope, "EPSG:32611", (WEST - 100, SOUTH + 500), step, (int(800 / step),) * 2)
    found = known(utm, path, **MAP)
    np.testing.assert_allclose(found.heights, 100 * found.rows + found.columns, atol=1e-5)
    assert found.footprint == pytest.approx((side, side))
    assert len(found.rows) == pytest.approx(2400 / side**2, rel=0.05)


def test_dem_in_degrees_is_read_only_where_it_overlaps(utm, tmp_path, monkeypatch):
    project, sizes, read = pyproj.Proj("EPSG:32611"), [], Field.read
    path = dem(tmp_path / "d.tif", lambda *at: slope(*project(*at)), "EPSG:4326", (-117.03, 34.82), 3e-4, (200, 200))
    monkeypatch.setattr(Field, "read", lambda field, part, *more: sizes.append(part.size) or read(field, part, *more))
    found = known(utm, path, **MAP, crop="0:30,10:60")
    np.testing.assert_allclose(found.heights, 100 * (found.rows + 10) + found.columns + 10, atol=1e-3)
    assert found.footprint == pytest.approx((3.33, 2.74), abs=0.01)
    assert len(found.rows) == pytest.approx(1500 / 3.33 / 2.74, rel=0.1)
    assert sizes[-1] < 300


@pytest.mark.parametrize(("look", "shift"), [("left", -5), ("right", 5)])
def test_datum_moves_heights_towards_the_radar(utm, tmp_path, look, shift):
    heights = np.full(POWER.shape, -9999.0)
    heights[9, 30] = 150
    table = pd.DataFrame({"x": [WEST + 305], "y": [SOUTH + 305], "height": [150]})
    for given in (replicas.write_geotiff(tmp_path / "dem.tif", heights), table):
        for datum, column in ((None, 30), (100, 30 + shift)):
            found = known(utm, given, incidence=45, look=look, datum=datum)
            np.testing.assert_allclose(found[:4], [[30], [column], [150], [1]])


def test_venus_across_the_seam(tmp_path):
    image = replicas.write_fmap(tmp_path, POWER, north=10, west=-30, meridian=0)
    degrees = {"lat": np.arange(9.9, 10.1, 0.005), "lon": np.arange(0.0025, 360, 0.005)}
    heights = xr.DataArray(np.broadcast_to((degrees["lon"] + 180) % 360 - 180, (len(degrees["lat"]), 72000)), degrees)
    path = dem(tmp_path / "venus.tif", lambda lon, lat: lon, VENUS, (-0.1, 10.1), 0.005, (40, 40))
    for given in (heights, path):
        found = known(image, given, incidence=30)
        lat = np.radians(10 - (39.5 - found.rows) / replicas.PER_DEGREE)
        np.testing.assert_allclose(found.heights, (found.columns - 29.5) / replicas.PER_DEGREE / np.cos(lat), atol=1e-8)
        assert found.heights.min() < -0.015 < 0.015 < found.heights.max()
        assert found.footprint == pytest.approx((7.04, 6.93), abs=0.01)
    earth = dem(tmp_path / "earth.tif", lambda lon, lat: lon, "EPSG:4326", (-0.1, 10.1), 0.005, (40, 40))
    with pytest.raises(RefusedError, match=r"radius 6378 km.*6051 km"):
        known(image, earth, incidence=30)


@pytest.mark.parametrize("origin", [(12, 47), (-179.99, -70)])
def test_sentinel1(tmp_path, origin):
    shape, random = (300, 400), np.random.default_rng(0)
    safe = replicas.write_sentinel1(
        tmp_path, np.ones(shape), origin=origin, grid_height=lambda i, j: random.uniform(800, 1100, len(i))
    )
    lines, samples, heights = random.uniform((50, 100, 0), (249, 349, 2000), (50, 3)).T
    lon, lat = replicas.sentinel1_place(shape, lines, samples, heights, origin=origin)
    table = pd.DataFrame({"lon": lon, "lat": lat, "height (km)": heights / 1000, "height_sd (km)": 0.002, "n": 1})
    table.to_csv(tmp_path / "points.csv", index=False)
    found = known(safe, tmp_path / "points.csv", crop="50:250,100:350")
    np.testing.assert_allclose(found[:4], [lines - 50, samples - 100, heights, np.full(50, 2)], atol=0.15)
    corner = origin[0] - 0.25, origin[1] + 0.06
    found = known(safe, dem(tmp_path / "dem.tif", lambda x, y: 2500 + 0 * x, "EPSG:4326", corner, 1e-3, (120, 400)))
    lon, lat = replicas.sentinel1_place(shape, found.rows, found.columns, 2500, origin=origin)
    cells = np.array([(lon - corner[0]) % 360, corner[1] - lat]) / 1e-3
    np.testing.assert_allclose(cells % 1, 0.5, atol=0.05)
    assert found.columns.min() < 5 < 395 < found.columns.max()


def test_positions_for_every_pixel(tmp_path):
    lon, lat = 20 - 2e-4 * COLUMNS - 1e-5 * ROWS, 50 - 4e-5 * ROWS
    image = PLAIN.assign_coords(lon=(DIMS, lon), lat=(DIMS, lat))
    table = pd.DataFrame({"lon": [lon[7, 33]], "lat": [lat[7, 33]], "height": [20 * 3**0.5]})
    np.testing.assert_allclose(known(image, table, crop="5:20,10:50")[:2], [[2], [23]], atol=0.01)
    np.testing.assert_allclose(known(image, table, datum=0)[:2], [[7], [30]], atol=0.01)
    assert known(image, image.intensity.copy(data=HEIGHT)).heights[61] == 101


def test_too_many_are_averaged(utm, tmp_path, monkeypatch):
    monkeypatch.setattr(reference, "MOST", 200)
    x, y = WEST + 5 + 10 * COLUMNS.ravel(), SOUTH + 5 + 10 * ROWS.ravel()
    for given in (
        replicas.write_geotiff(tmp_path / "same.tif", HEIGHT[::-1]),
        dem(tmp_path / "fine.tif", slope, "EPSG:32611", (WEST, SOUTH + 400), 5, (80, 120)),
        pd.DataFrame({"x": x, "y": y, "z": slope(x, y)}),
    ):
        found = known(utm, given, **MAP)
        np.testing.assert_allclose(found.heights, 100 * found.rows + found.columns, atol=1e-5)
        assert 90 < len(found.rows) <= 220
        assert np.prod(found.footprint) * len(found.rows) == pytest.approx(2400, rel=0.15)


def test_refusals(utm, tmp_path):
    far = dem(tmp_path / "far.tif", lambda x, y: 0 * x, "EPSG:4326", (10, 50), 0.1, (10, 10))
    grid = xr.DataArray(HEIGHT, dims=DIMS)
    for image, given, message in (
        (utm, far, "lon 10 to 11, lat 49 to 50, and .*image.tif lon -117 to -116.99"),
        (utm, pd.DataFrame({"lon": [1, 2], "lat": [3, 4], "height": 0}), "lon 1 to 2, lat 3 to 4, and .* lon -117"),
        (utm, pd.DataFrame({"lon": [1], "lat": [3], "height": np.nan}), "no finite height"),
        (utm, pd.DataFrame({"lon": [1], "lat": [3], "a": 1, "b": 2}), "with --reference FILE:VAR: a, b"),
        (PLAIN, grid * np.nan, "no finite height"),
        (PLAIN, grid[1:], "39 x 60 cells.*40 x 60 pixels"),
        (PLAIN, grid.assign_attrs(units="K"), "is in 'K'"),
        (PLAIN, grid + 6051000, "subtract the radius"),
        (PLAIN, grid.expand_dims(band=2), "one map"),
        (PLAIN, far, "not georeferenced"),
        (PLAIN, pd.DataFrame({"lon": [1], "lat": [3], "height": 0}), "not georeferenced"),
        (PLAIN, tmp_path / "none.nc", "no such file"),
    ):
        with pytest.raises(RefusedError, match=message):
            known(image, given, **MAP)
