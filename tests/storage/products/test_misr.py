import pickle
import struct
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import misr_replicas as replicas
import numpy as np
import pyproj
import pytest
from misr_replicas import BRF_FACTOR, SCALES, write_geometry, write_granule
from numpy.testing import assert_allclose, assert_array_equal
from pyhdf.SD import SD, SDC

from upsweep.core.errors import RefusedError
from upsweep.core.region import Region
from upsweep.storage.formats.hdf4 import Hdf4File
from upsweep.storage.formats.sources import each_input
from upsweep.storage.location import Location
from upsweep.storage.products.misr import MISR, MisrOrbit
from upsweep.storage.products.misr_grid import MisrGrid
from upsweep.storage.products.plugins import open_input

SMALL = (16, 128)
GREY = np.full((32, 128), 100.0)
ROUNDING = 0.51 * SCALES["Red"]
WGS84 = pyproj.Geod(ellps="WGS84")


def orbit_of(paths, blocks, files):
    return MisrOrbit([MISR.read(open_input(item, files)) for item in each_input(paths)], blocks)


def is_hdf4(location):
    with ExitStack() as files:
        return open_input(location, files).hdf4 is not None


@pytest.fixture
def granules():
    with ExitStack() as files:
        yield lambda *paths, blocks=None: orbit_of(paths, blocks, files)


@pytest.fixture
def small(tmp_path):
    """Writes blocks 47 and 48, which are not shifted against each other."""
    return lambda camera, mosaic=GREY, **options: write_granule(
        tmp_path, camera, mosaic, **{"block_shape": SMALL, **options}
    )


@pytest.fixture
def refused(granules):
    def message(*paths, blocks=None):
        with pytest.raises(RefusedError) as caught:
            whole(granules(*paths, blocks=blocks))
        return str(caught.value)

    return message


def whole(opened, camera=0, dropped=None):
    return opened.read(camera, Region.of(opened.grid.shape), dropped)


def texture(shape):
    return np.random.default_rng(0).uniform(20, 400, shape)


def full_grid(path, first, last):
    return MisrGrid(path, (first, last), 275.0, (512, 2048), tuple(replicas.block_offsets()[first - 1 : last].tolist()))


def test_cameras_are_ordered_and_known_by_content(granules, small):
    paths = [small(name, GREY + i, name=f"nuage été 雲/{i}_DA_.hdf") for i, name in enumerate(["Ca", "An", "Df", "Af"])]
    opened = granules(*paths, paths[0])
    assert opened.names == ("Df", "Af", "An", "Ca")
    assert opened.view_zenith == (70.5, 26.1, 0, -60)
    assert opened.time_offset == (-204, -45.5, 0, 145)
    assert (opened.number, opened.grid.path, opened.grid.blocks, opened.has_geometry) == (29058, 189, (47, 48), False)
    assert opened.subject == f"{paths[0]} and 3 more"
    assert_allclose([whole(opened, i).mean() / BRF_FACTOR for i in range(4)], [102, 103, 101, 100], atol=ROUNDING)


def test_a_lean_file_is_known_by_its_name(granules, small):
    lean = ["Camera", "Path_number", "coremetadata", "PerBlockMetadataTime", "Start_block", "End block", "_FillValue"]
    opened = granules(small("Ba", path=26, orbit=13257, without=lean))
    assert (opened.names, opened.number, opened.grid.path, opened.grid.blocks) == (("Ba",), 13257, 26, (1, 180))
    assert np.isfinite(whole(opened)).sum() == GREY.size


@pytest.mark.parametrize(
    "options",
    [{}, {"storage": "deflated"}, {"storage": "plain"}, {"without": ["_BLKSOM:RedBand"]}],
    ids=["tiled", "deflated", "plain", "standard offsets"],
)
def test_shifted_blocks_join_without_a_tear(granules, small, options):
    radiance = texture((48, 192))
    opened = granules(small("An", radiance, first_block=46, **options))
    radiance[:16, :64] = radiance[16:, 128:] = np.nan
    image = whole(opened)
    assert image.dtype == np.float32
    assert_allclose(image / BRF_FACTOR, radiance, atol=ROUNDING)
    for region in (Region(10, 37, 50, 140), Region(0, 5, 0, 64), Region(16, 17, 3, 4)):
        assert_array_equal(opened.read(0, region), image[region.slices])


def test_chosen_blocks_make_a_mosaic_of_their_own(granules, small):
    radiance = texture((48, 192))
    opened = granules(small("An", radiance, first_block=46), blocks=(46, 46))
    assert_allclose(whole(opened) / BRF_FACTOR, radiance[:16, 64:], atol=ROUNDING)


def test_the_default_blocks_are_the_shared_ones(granules, small):
    assert granules(small("An", last_block=50), small("Af", first_block=45, last_block=48)).grid.blocks == (47, 48)


def test_the_files_own_offsets_come_first(granules, small):
    own = {"_BLKSOM:Red": np.full(179, 5, np.float32)}
    assert granules(small("An", without=["_BLKSOM:RedBand"], replacing=own)).grid.offsets == (230, 235)


def test_the_standard_offsets_hold_for_every_block(granules, small):
    lean = small(
        "An", first_block=1, last_block=180, pixel_size=1100, block_shape=(4, 128), without=["_BLKSOM:RedBand"]
    )
    offsets = granules(lean).grid.offsets
    assert_array_equal(offsets, replicas.block_offsets(1100))
    assert offsets[-1] == -1472


def test_flags_and_poor_pixels_are_dropped_and_counted(granules, small):
    usable = [4000, 4001, 16376 * 4]
    unusable = [4002, 4003, 65511, 65515, *[65519] * 3, *[65523] * 4, 16377 * 4, 65535]
    dropped = Counter()
    image = whole(granules(small("An", np.array([usable + unusable], np.uint16))), dropped=dropped)
    assert_allclose(image[0, :3], np.array([1000, 1000, 16376]) * 0.038532 * BRF_FACTOR, rtol=1e-6)
    assert np.isfinite(image).sum() == 3
    assert dropped == {
        "of poor quality": 2,
        "hidden by terrain": 2,
        "flagged as ocean": 3,
        "flagged as bad or missing": 5,
    }


@pytest.mark.parametrize(
    ("options", "gain"),
    [
        ({"without": ["RedConversionFactor"]}, np.pi * 1.0146**2 / 1525),
        ({"factors": -555.0}, np.pi * 1.0146**2 / 1525),
        ({"without": ["RedConversionFactor", "SunDistanceAU"]}, 1),
    ],
)
def test_calibration_falls_back(granules, small, options, gain):
    assert_allclose(whole(granules(small("An", **options))) / gain, GREY, atol=ROUNDING)


def test_conversion_factors_are_smooth_across_cells_and_blocks(granules, tmp_path):
    def factor(line, sample):
        return 0.002 + 1e-6 * line + 2e-7 * sample

    block, row, column = np.mgrid[:2, :8, :32]
    factors = factor(512 * block + 64 * row + 31.5, 64 * (column + 1 - block) + 31.5)
    factors[:, :, :4], factors[:, :, 30:] = -444, -555
    radiance = np.full((200, 1000), 2000 * SCALES["Red"])
    opened = granules(write_granule(tmp_path, "An", radiance, first_block=46, at=(400, 100), factors=factors))
    found = opened.read(0, Region(400, 600, 100, 1100)) / radiance
    assert_allclose(found[:, 260:], factor(*np.mgrid[400:600, 360:1100]), rtol=1e-6)
    assert_allclose(found[:, :260], factor(*np.mgrid[400:600, 100:360]), rtol=0.08)


def test_positions_match_the_misr_toolkit(granules, tmp_path):
    lean = ["Block_size.resolution_x"]
    grid = granules(write_granule(tmp_path, "An", GREY, path=1, first_block=1, pixel_size=1100, without=lean)).grid
    assert (grid.pixel_size, grid.shape) == (1100, (128, 512))
    assert_allclose(np.ravel(grid.positions(Region(0, 1, 0, 1))), [66.226321, 110.452237], atol=1e-6, rtol=0)

    grid = granules(write_granule(tmp_path, "An", GREY, first_block=46, last_block=49)).grid
    # Block 47 is the second, and starts 64 samples into the mosaic.
    around = pickle.loads(pickle.dumps(grid)).positions(Region(12, 14, 50, 52).shifted(512, 64))
    assert_allclose(np.mean(around, axis=(1, 2)), [55.161373, 16.435317], atol=1e-6, rtol=0)


@pytest.mark.parametrize(("path", "block"), [(75, 91), (186, 1), (229, 165)])
def test_pixels_stay_evenly_spaced_across_the_date_line(path, block):
    lat, lon = (values[0] for values in full_grid(path, block, block).positions(Region(300, 301, 0, 2048)))
    assert -180 <= lon.min() < -179.9
    assert 179.9 < lon.max() <= 180
    assert_allclose(WGS84.inv(lon[:-1], lat[:-1], lon[1:], lat[1:])[2], 275, rtol=0.01)


def test_the_track_slope_follows_the_block_offsets():
    slope = full_grid(189, 21, 160).track_slope(np.arange(140 * 512))
    offsets = replicas.block_offsets()[20:160]
    assert_allclose(np.diff(np.cumsum(slope)[256::512][::20]), np.diff(offsets[::20]), atol=64)


@pytest.mark.parametrize("block", [20, 90, 160])
def test_a_cloud_is_displaced_away_from_the_camera(granules, tmp_path, block):
    height, zenith, azimuth = 1000, 50, 25
    geometry = write_geometry(tmp_path, {"Bf": (zenith, azimuth)}, first_block=block, name="angles")
    opened = granules(geometry, write_granule(tmp_path, "Bf", GREY, first_block=block))
    line, sample = 200.3, 700.6
    along, across = opened.tangents(np.array([line]), np.array([sample])).ravel() * height / 275
    seen = replicas.lon_lat(189, block, line + along, sample + across)
    bearing, _, distance = WGS84.inv(*seen, *replicas.lon_lat(189, block, line, sample))
    assert opened.has_geometry
    assert bearing == pytest.approx(azimuth, abs=0.2)
    assert distance == pytest.approx(height * np.tan(np.radians(zenith)), rel=0.005)


def test_tangents_follow_block_offsets_and_fill_their_gaps(granules, tmp_path):
    def across(sample):
        return (sample - 1000) / 2500

    blocks = {"first_block": 46, "last_block": 47}
    block, _, column = np.mgrid[:2, :8, :32]
    sideways = across(64 * (column + 1 - block) + 31.5)
    angles = {name: replicas.view_angles(along, sideways, **blocks) for name, along in (("Af", 0.5), ("An", 0))}
    angles["Af"][0][:, :, 28:] = -444
    cameras = [write_granule(tmp_path, name, GREY, **blocks) for name in ("Af", "An", "Ca")]
    opened = granules(*cameras, write_geometry(tmp_path, angles, **blocks))
    rows, columns = np.array([-9, 300, 511.5, 530, 1030]), np.array([200, 990, 1010.5, 1700, 2120])
    along, sideways = opened.tangents(rows, columns)

    assert_allclose(along[:2], np.broadcast_to([[[0.5]], [[0]]], (2, 5, 5)), atol=1e-3)
    assert_allclose(sideways[:2, :, :4], np.broadcast_to(across(columns[:4]), (2, 5, 4)), atol=1e-3)
    assert sideways[0, 1, 4] == pytest.approx(across(64 * 28 + 31.5), abs=1e-3)
    assert_allclose(along[2], -np.tan(np.radians(60)), rtol=0.01)
    assert_allclose(sideways[2, :, 0] / along[2, :, 0], opened.grid.track_slope(rows))


def test_threads_may_read_at_once(granules, small):
    opened = granules(small("An", texture((32, 128))), small("Af"))
    with ThreadPoolExecutor(4) as pool:
        images = list(pool.map(lambda camera: whole(opened, camera), [0, 1] * 10))
    assert_array_equal(images, [whole(opened, 0), whole(opened, 1)] * 10)


def test_remote_files_are_copied_and_then_removed(small, s3, bucket, tmp_path, monkeypatch):
    s3.put_file(str(small("An")), f"{bucket}/orbit/an.hdf")
    remote, scratch = Location.of(f"{bucket}/orbit/an.hdf"), tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    assert is_hdf4(remote)
    assert not is_hdf4(Location.of(f"{bucket}/orbit"))
    with ExitStack() as files:
        assert_allclose(whole(orbit_of([remote], None, files)) / BRF_FACTOR, GREY, atol=ROUNDING)
        assert list(scratch.iterdir())
    assert not list(scratch.iterdir())


def test_hdf4_is_known_by_content(small, tmp_path):
    (tmp_path / "text.hdf").write_text("text")
    assert is_hdf4(Location.of(small("An", name="granule.nc")))
    assert not any(is_hdf4(Location.of(tmp_path / name)) for name in ("text.hdf", "missing.hdf", ""))


@pytest.mark.parametrize(
    ("camera", "options", "words"),
    [
        ("Af", {"orbit": 29291, "name": "renamed"}, "orbit 29291"),
        ("Af", {"orbit": 29291, "without": ["coremetadata"]}, "orbit 29291"),
        ("Af", {"orbit": 29291, "without": ["coremetadata"], "name": "renamed"}, "on another orbit"),
        ("Af", {"path": 190}, "path 190"),
        ("An", {"name": "copy"}, "holds camera An"),
        ("Af", {"projection": "TERRAIN", "name": "renamed"}, "onto the terrain"),
        ("Af", {"projection": "TERRAIN", "without": ["coremetadata"]}, "onto the terrain"),
        ("Af", {"first_block": 60}, "blocks 60-61 and blocks 47-48"),
        ("Af", {"without": ["Scale factor"]}, "'Scale factor'"),
        ("Af", {"replacing": {"Scale factor": 0.0}}, "'Scale factor'"),
        ("Af", {"without": ["Camera", "coremetadata"], "name": "renamed"}, "which camera"),
        ("Af", {"replacing": {"End block": 0}}, "none of its blocks"),
        ("Af", {"replacing": {"End block": 200}}, "stores only 180"),
        ("Af", {"replacing": {"_BLKSOM:RedBand": np.full(179, np.nan)}}, "offsets are impossible"),
    ],
)
def test_an_unfit_second_camera_is_refused(refused, small, camera, options, words):
    unfit = small(camera, **options)
    message = refused(small("An"), unfit)
    assert message.startswith(f"{unfit}: ")
    assert words in message


def test_different_grids_are_refused(refused, small):
    first = small("Af")
    assert "pixels of 1100 m, not" in refused(first, small("An", pixel_size=1100))
    assert "other block offsets" in refused(first, small("Aa", replacing={"_BLKSOM:RedBand": np.zeros(179)}))


def test_an_unknown_path_is_refused(refused, small):
    assert "MISR path" in refused(small("An", name="renamed", without=["Path_number", "coremetadata"]))


def test_unfit_geometry_is_refused(refused, small, tmp_path):
    camera, geometry = small("An"), write_geometry(tmp_path, {})
    assert "only geometry" in refused(geometry)
    assert "orbit 29291" in refused(camera, write_geometry(tmp_path, {}, orbit=29291))
    assert "path 190" in refused(camera, write_geometry(tmp_path, {}, path=190))
    assert "holds the geometry" in refused(camera, geometry, write_geometry(tmp_path, {}, name="copy"))


@pytest.mark.parametrize("blocks", [(10, 12), (46, 47), (48, 49), (48, 47)])
def test_blocks_without_data_are_refused(refused, small, blocks):
    assert "only blocks 47-48 hold data" in refused(small("An"), blocks=blocks)


def test_other_hdf4_files_are_refused(refused, tmp_path):
    other = SD(str(tmp_path / "other.hdf"), SDC.WRITE | SDC.CREATE)
    other.create("Cloud_Mask", SDC.INT8, (2, 2)).endaccess()
    other.end()
    assert "neither MISR" in refused(tmp_path / "other.hdf")


def test_a_real_modis_granule_is_refused(refused, real_data):
    assert "neither MISR" in refused(next(real_data.glob("modis/MOD05*")))


def test_real_compressed_values_pass_the_checks(real_data):
    with ExitStack() as files:
        file = Hdf4File(Location.of(next(real_data.glob("modis/MOD05*"))), files)
        assert file.inventory("SHORTNAME", "ABSENT") == {"SHORTNAME": "MOD05_L2"}
        counts = file.read("Quality_Assurance_Infrared", slice(10, 20), slice(None), slice(1, 4))
    assert_array_equal(counts.sum(axis=2), np.full((10, 270), 25))


@pytest.mark.parametrize("storage", ["tiled", "plain"])
def test_truncated_files_are_refused(refused, small, storage):
    path = small("An", storage=storage)
    content = path.read_bytes()
    for kept in (4, 100, len(content) // 2, len(content) - 10):
        path.write_bytes(content[:kept])
        assert "truncated" in refused(path)


@pytest.mark.parametrize("storage", ["tiled", "deflated"])
def test_damaged_pixels_are_refused(refused, small, storage):
    path = small("Af", texture((512, 256)), block_shape=(64, 256), first_block=15, storage=storage)
    content = bytearray(path.read_bytes())
    content[len(content) // 2 : len(content) // 2 + 512] = bytes(512)
    path.write_bytes(content)
    assert "damaged" in refused(path)


def test_a_compressed_stream_in_pieces_is_followed(tmp_path):
    values = np.random.default_rng(0).integers(0, 4000, (200, 200), np.uint16)
    written = SD(str(tmp_path / "pieces.hdf"), SDC.WRITE | SDC.CREATE)
    for name in "ab":
        dataset = written.create(name, SDC.UINT16, values.shape)
        dataset.setcompress(SDC.COMP_DEFLATE, 1)
        dataset[:] = np.zeros_like(values)
        dataset.endaccess()
    # The longer stream no longer fits in its place.
    dataset = written.select("a")
    dataset[:] = values
    dataset.endaccess()
    written.end()
    with ExitStack() as files:
        assert_array_equal(Hdf4File(Location.of(tmp_path / "pieces.hdf"), files).read("a"), values)


def test_misdescribed_chunks_are_refused_before_the_library_sees_them(refused, small):
    path = small("Af")
    lines = struct.pack(">ii", SMALL[0], SMALL[0])
    path.write_bytes(path.read_bytes().replace(lines, struct.pack(">ii", SMALL[0], 0)))
    assert "chunks are misdescribed" in refused(path)
