"""Tiles' factors stay on the workers between the sweeps, if there is room."""

import pytest
import xarray as xr
from scenes import granule

import upsweep
from upsweep.core.options.common import RunOptions
from upsweep.deploy import cluster
from upsweep.tasks import interpolate

MODEL = {"sd": 1, "range": 12, "anisotropy": 1, "noise_sd": 0.2}
OPTIONS = {"prior": "matern", "param": MODEL, "tile": 16, "samples": 2, "cluster": "local", "workers": 2}


def test_kept_factors_halve_the_tiles_made_and_change_nothing(monkeypatch):
    real, boxes = interpolate._Tile.__init__, []

    def counted(self, data, saved, box, **more):
        boxes.append(box)
        real(self, data, saved, box, **more)

    monkeypatch.setattr(interpolate._Tile, "__init__", counted)
    kept = upsweep.interpolate(granule(), **OPTIONS)
    planned = upsweep.interpolate(granule(), **OPTIONS, dry_run=True).worker_bytes
    assert len(boxes) == len(set(boxes)) == 4

    monkeypatch.setattr(cluster, "_MOST_KEPT_BYTES", 0)
    xr.testing.assert_allclose(upsweep.interpolate(granule(), **OPTIONS), kept, rtol=1e-9)
    assert len(boxes) == 4 + 8
    assert upsweep.interpolate(granule(), **OPTIONS, dry_run=True).worker_bytes < planned


@pytest.mark.parametrize(
    ("where", "machine", "needed", "processes", "room"),
    [
        ("local", 24, 3, 2, True),
        ("local", 24, 3, 1, False),
        ("local", 12, 3, 2, False),
        ("local", 24, 17, 2, False),
        ("tcp://127.0.0.1:8786", 24, 3, 2, False),
    ],
)
def test_four_gigabytes_are_kept_only_where_they_can_be_spared(monkeypatch, where, machine, needed, processes, room):
    monkeypatch.setattr(cluster, "MEMORY_LIMIT", machine * 1e9)
    assert cluster.has_room(RunOptions.parse({"cluster": where}), 4e9, needed * 1e9, processes) is room
