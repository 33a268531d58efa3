"""The list of retrievals."""

from __future__ import annotations

from typing import NamedTuple

from upsweep.core.options.altimetry import AltimetryOptions
from upsweep.core.options.assimilate import AssimilateOptions
from upsweep.core.options.cloud_fraction import CloudFractionOptions
from upsweep.core.options.cloud_height import CloudHeightOptions
from upsweep.core.options.common import RunOptions
from upsweep.core.options.field import AnyPriorOptions
from upsweep.core.options.terrain import TerrainOptions


class Retrieval(NamedTuple):
    summary: str
    options: type[RunOptions]
    example: str


# The command line and campaigns know a retrieval from this alone. Its function has its name.
RETRIEVALS = {
    "interpolate": Retrieval(
        "fill the gaps of a field, with error bars", AnyPriorOptions, "granule.nc -o map.zarr --mask sea --samples 10"
    ),
    "altimetry": Retrieval(
        "sea level, currents and the geoid's error from satellite tracks",
        AltimetryOptions,
        "'tracks/*.nc' -o sea.zarr --resolution 0.25 --currents",
    ),
    "assimilate": Retrieval(
        "gap-free fields from a sequence of cloudy images", AssimilateOptions, "'daily/*.nc' -o daily.zarr --append"
    ),
    "cloud-height": Retrieval(
        "cloud height and wind from multi-angle images",
        CloudHeightOptions,
        "'MISR_*_O029145_*.hdf' -o clouds.zarr --misr-blocks 56-57 --wind",
    ),
    "cloud-fraction": Retrieval(
        "clear-sky probability and cloud fraction from a mask",
        CloudFractionOptions,
        "MOD35_L2.hdf -o fraction.zarr --block 10",
    ),
    "terrain": Retrieval(
        "ground height from one radar image", TerrainOptions, "image.nc -o relief.tif --reference coarse_dem.tif"
    ),
}
