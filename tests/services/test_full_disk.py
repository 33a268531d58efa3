import mmap
import shutil
import subprocess

import pytest
from campaigns import assert_clean, campaign_file, counts, granules
from servers import program, unavailable

import upsweep
from upsweep.cli import main

pytestmark = pytest.mark.services


@pytest.fixture
def disk(tmp_path):
    folder = tmp_path / "disk"
    folder.mkdir()
    mount = subprocess.run([program("mount"), "-t", "tmpfs", "-o", "size=8m", "tmpfs", folder], capture_output=True)
    if mount.returncode:
        unavailable(f"a tmpfs cannot be mounted: {mount.stderr.decode()}")
    yield folder
    subprocess.run([program("umount"), "--lazy", folder], check=True)


def resize(disk, size):
    subprocess.run([program("mount"), "-o", f"remount,size={size}", disk], check=True)


@pytest.mark.parametrize("suffix", ["zarr", "nc", "tif"])
def test_a_disk_that_fills_at_any_write_loses_nothing(tmp_path, disk, suffix, capsys):
    """Each run has one more page for its result than the last, and so gets a little further."""
    granules(tmp_path, 1)
    output = f"{disk}/{{group}}.{suffix}"
    campaign = campaign_file(tmp_path, "g*.nc", output, tile=24 if suffix == "zarr" else 64, retries=0)
    (disk / "other").write_text("This fills the first page.")
    for pages in range(100):
        # The campaign's records pile up, so only the result and its hidden draft count.
        results = sum(512 * path.stat().st_blocks for path in disk.rglob("*") if "g00." in str(path) and path.is_file())
        resize(disk, shutil.disk_usage(disk).used + max(0, pages * mmap.PAGESIZE - results))
        code, told = main(["run", campaign, "--quiet"]), capsys.readouterr().err
        if code == 0:
            break
        assert code == 1, told
        assert "No space left" in told
        assert counts(upsweep.status(campaign)) == (1, 0, 1, 0), told
        if (disk / f"g00.{suffix}").is_file():
            assert_clean(output, 1)
    assert code == 0, told
    assert pages > 10
    assert counts(upsweep.status(campaign)) == (1, 1, 0, 0)
    assert_clean(output, 1)
