"""Makes tests/format_N, the stores of the present format that later releases must still read.

Run it once, when a format is new. It must never be run again for a format that exists: stores that today's code
wrote would say nothing of those that users hold.
"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import fsspec
from campaigns import toml_file
from distributed import Client
from tiny import FIXED_FOR, inputs

import upsweep
from upsweep.storage.stores.store import FILTER_FORMAT

# Results record their inputs' addresses, and this one is the same on every machine.
INPUTS = "memory://granules"
OPTIONS = FIXED_FOR | {
    "interpolate": {"samples": 2},
    "altimetry": FIXED_FOR["altimetry"] | {"currents": True, "step": "1D"},
}


def offered(path):
    fsspec.filesystem("memory").pipe_file(address := f"{INPUTS}/{path.name}", path.read_bytes())
    return address


def saved(dataset, path):
    dataset.to_netcdf(path, engine="scipy")
    return offered(path)


def summary(dataset):
    """Of each array: its dimensions, how many values it has, and their mean size."""
    numeric = {name: array for name, array in dataset.data_vars.items() if array.dtype.kind in "fi"}
    return {
        name: [array.dims, int(array.count()), float(abs(array).fillna(0).mean())] for name, array in numeric.items()
    }


def retrieval(name, folder):
    (data, truth), run, store = inputs()[name], getattr(upsweep, name), folder / "result.zarr"
    if name == "assimilate":
        later = saved(data.isel(time=[-1]), folder / "later.nc")
        data, truth = (each.isel(time=slice(-1)) for each in (data, truth))
    source = saved(data, folder / "input.nc")
    saved(truth, folder / "truth.nc")
    known = {
        "arrays": summary(run(source, store, **OPTIONS[name])),
        "scores": upsweep.score(store, folder / "truth.nc"),
    }
    if name == "assimilate":
        with tempfile.TemporaryDirectory() as other:
            known["appended"] = summary(run(later, shutil.copytree(store, f"{other}/a.zarr"), append=True))
    if name in ("interpolate", "altimetry", "cloud_height"):
        upsweep.ingest(source, folder / "ingested.zarr")
    (folder / "known.json").write_text(json.dumps(known))


def campaign(folder):
    (folder / "broken.nc").write_text("not a granule")
    granules = [saved(inputs()["interpolate"][0], folder / "whole.nc"), offered(folder / "broken.nc")]
    settings = {"inputs": granules, "output": "results/{group}.zarr", "options": FIXED_FOR["interpolate"]}
    upsweep.run(toml_file(folder / "campaign.toml", retrieval="interpolate", **settings))


if __name__ == "__main__":
    home = Path(__file__).parents[1] / f"format_{FILTER_FORMAT}"
    # Name the retrievals whose stores the format changes, or none for all.
    if home.exists():
        sys.exit(f"{home} exists, and must stay as it is")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, protocol="tcp://", n_workers=1, threads_per_worker=1, **loopback):
        for name in sys.argv[1:] or (*OPTIONS, "campaign"):
            with tempfile.TemporaryDirectory() as folder:
                campaign(Path(folder)) if name == "campaign" else retrieval(name, Path(folder))
                shutil.make_archive(home / name, "gztar", folder, owner="root", group="root")
