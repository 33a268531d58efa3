"""A small campaign of `interpolate`, and what a clean run of it gives."""

import json
from contextlib import ExitStack
from functools import cache

from scenes import FIXED, assert_same_maps, granule, saved

import upsweep
from upsweep.storage.formats.sources import open_one
from upsweep.storage.location import Location


def granules(folder, count):
    """Their groups are g00, g01 and so on."""
    folder.mkdir(exist_ok=True)
    return [saved(granule(seed=index), folder / f"g{index:02}.nc") for index in range(count)]


def toml_file(path, **settings):
    def value(item):
        if isinstance(item, dict):
            return "{" + ", ".join(f"{key} = {value(each)}" for key, each in item.items()) + "}"
        return json.dumps(item)

    path.write_text("".join(f"{key} = {value(item)}\n" for key, item in settings.items()))
    return str(path)


def campaign_file(folder, inputs, output, tile=24, **settings):
    options = FIXED | {"tile": tile}
    return toml_file(
        folder / "c.toml", retrieval="interpolate", inputs=inputs, output=output, options=options, **settings
    )


@cache
def clean(index):
    return upsweep.interpolate(granule(seed=index), **FIXED, quiet=True)


def assert_clean(output, count, storage=None):
    for index in range(count):
        with ExitStack() as files:
            result = open_one(Location.of(str(output).format(group=f"g{index:02}"), storage), files).dataset
            assert_same_maps(result.load().sortby("y"), clean(index))


def counts(status):
    return status["total"], status["complete"], status["pending"], len(status["failed"])
