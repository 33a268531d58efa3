import errno
import os
import subprocess
import sys

import pytest
import xarray as xr
from fsspec.implementations.local import LocalFileSystem
from scenes import FIXED, FIXED_FLAGS, assert_same_maps, granule, saved

import upsweep
from upsweep.storage.location import Location
from upsweep.storage.patterns import matches


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["zarr", "nc", "tif"])
def test_from_a_bucket_to_a_bucket(tmp_path, s3, bucket, suffix):
    s3.put_file(saved(granule(), tmp_path / "in.nc"), f"{bucket}/in.nc")
    out, expected = f"{bucket}/maps/o.{suffix}", upsweep.interpolate(granule(), **FIXED)
    assert_same_maps(upsweep.interpolate(f"{bucket}/*.nc", out, **FIXED, tile=24).sortby("y"), expected)
    assert upsweep.score(out, f"{bucket}/in.nc") == pytest.approx(upsweep.score(expected, granule()))
    assert not [key for key in s3.find(bucket) if ".upsweep" in key or "partial" in key]
    with pytest.raises(upsweep.RefusedError, match="--overwrite"):
        upsweep.interpolate(f"{bucket}/in.nc", out, **FIXED, samples=1)


def test_a_store_in_a_bucket_opens_in_plain_xarray(bucket):
    upsweep.ingest(granule(), f"{bucket}/in.zarr")
    upsweep.ingest(granule((5, 5)), f"{bucket}/o.zarr")
    upsweep.interpolate(f"{bucket}/in.zarr", f"{bucket}/o.zarr", **FIXED, overwrite=True, scratch=f"{bucket}/work")
    assert_same_maps(xr.open_zarr(f"{bucket}/o.zarr", chunks=None), upsweep.interpolate(granule(), **FIXED))


def test_only_one_claim_succeeds(tmp_path, bucket):
    for claim in (Location.of(f"{bucket}/claim"), Location.of(tmp_path / "claim")):
        assert (claim.create(b"first"), claim.create(b"second"), claim.read()) == (True, False, b"first")


def test_missing_buckets_keys_and_foreign_objects_are_refused(tmp_path, s3, bucket, refusal):
    source = saved(granule(), tmp_path / "in.nc")
    assert "no bucket 'absent'" in refusal("interpolate", source, "-o", "s3://absent/o.zarr")
    assert not s3.exists("absent")
    assert "no such file" in refusal("interpolate", f"{bucket}/no.nc", "-o", tmp_path / "o.zarr")
    s3.pipe_file(f"{bucket}/o.zarr/thesis.txt", b"mine")
    assert "did not write" in refusal("interpolate", source, "-o", f"{bucket}/o.zarr", "--overwrite")
    assert s3.cat_file(f"{bucket}/o.zarr/thesis.txt") == b"mine"


@pytest.mark.slow
@pytest.mark.parametrize("side", ["in", "out"])
def test_an_unreachable_server_is_refused(tmp_path, side):
    source, out = saved(granule(), tmp_path / "in.nc"), tmp_path / "o.zarr"
    paths = ["s3://b/in.nc", "-o", out] if side == "in" else [source, "-o", "s3://b/o.zarr"]
    finished = subprocess.run(
        [sys.executable, "-m", "upsweep", "interpolate", *paths, *FIXED_FLAGS, "--quiet"],
        env=os.environ | {"AWS_ENDPOINT_URL": "http://127.0.0.1:1"},
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 2
    (message,) = finished.stderr.splitlines()
    assert message.startswith("upsweep: s3://b/")
    assert "cannot be reached" in message


def test_addresses_print_without_credentials():
    assert str(Location.of("https://me:hunter2@example.org/a.nc?token=hunter2")) == "https://example.org/a.nc"


@pytest.mark.parametrize("pattern", ["*.nc", "*/*.nc", "**/*.nc", "a/**", "[ab]/x?.nc", "*/deep/*", "none/*"])
def test_patterns_match_as_fsspecs_do(tmp_path, s3, bucket, pattern):
    for home in (Location.of(tmp_path), Location.of(bucket)):
        for name in ("top.nc", "a/x1.nc", "a/deep/x2.nc", "b/x3.nc", "b/note.txt"):
            (home / name).write(b"1")
        theirs = {path.rstrip("/") for path in home.fs.glob((home / pattern).path)} - {(home / "a").path}
        assert list(matches(home / pattern)) == sorted(theirs)


def test_a_listing_that_fails_is_not_taken_for_an_empty_folder(tmp_path, monkeypatch):
    for name in ("a/x.nc", "b/x.nc"):
        (Location.of(tmp_path) / name).write(b"1")
    real = LocalFileSystem.ls

    def listing(self, path, **settings):
        if path.endswith("/b"):
            raise OSError(errno.ESTALE, "stale file handle")
        return real(self, path, **settings)

    monkeypatch.setattr(LocalFileSystem, "ls", listing)
    with pytest.raises(upsweep.UpsweepError, match="stale file handle"):
        upsweep.interpolate(tmp_path / "*" / "x.nc")
