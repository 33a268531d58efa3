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


# The command line and campaigns know a retrieval from this alone. Its function has its name.
RETRIEVALS = {
    "interpolate": Retrieval("fill the gaps of a field, with error bars", AnyPriorOptions),
    "altimetry": Retrieval("sea level, currents and the geoid's error from satellite tracks", AltimetryOptions),
    "assimilate": Retrieval("gap-free fields from a sequence of cloudy images", AssimilateOptions),
    "cloud-height": Retrieval("cloud height and wind from multi-angle images", CloudHeightOptions),
    "cloud-fraction": Retrieval("clear-sky probability and cloud fraction from a mask", CloudFractionOptions),
    "terrain": Retrieval("ground height from one radar image", TerrainOptions),
}
