"""Joining the tiles' shares into the maps of cloud fraction on blocks."""

from __future__ import annotations

import numpy as np

from upsweep.core.region import Region
from upsweep.kernels.cloud_fraction.blocks import LARGEST_WHOLE_LAW, spread_of_moments
from upsweep.storage.results.template import MapLayout
from upsweep.tasks.cloud_fraction.tiles import FractionWriter


def write_blocks(to: FractionWriter, layout: MapLayout, tiles: list[Region], size: int) -> list[float]:
    """Blocks hold `size` pixels. Returns what each tile had left to settle."""
    counts, spread = np.zeros((3, *to.blocks.shape)), np.zeros((4, *to.blocks.shape))
    moments, changes = np.zeros((1, 2, *to.blocks.shape)), []
    for tile in tiles:
        share, part = to.share(tile).load_arrays(), to.blocks.touched_by(tile).slices
        changes.append(float(share["change"]))
        if "counts" in share:
            counts[:, *part] += share["counts"]
        if "spread" in share:
            spread[:, *part] = share["spread"]
        if "moments" in share:
            # A tile without doubt has one draw, which stands for all.
            moments = moments.repeat(len(share["moments"]), axis=0) if len(moments) == 1 else moments
            moments[..., *part] += share["moments"]
    if size > LARGEST_WHOLE_LAW:
        spread = spread_of_moments(moments.reshape(len(moments), 2, -1), size, to.threshold).reshape(spread.shape)
    (cloudy, seen, called_cloudy), (sd, lower, upper, reaching) = counts, spread
    mean = np.clip(cloudy / size, 0, 1)
    maps = {
        "": mean,
        "_sd": sd,
        # A very skewed law's mean can lie outside its central interval.
        "_lower": np.minimum(lower, mean),
        "_upper": np.maximum(upper, mean),
        "_plug_in": called_cloudy / np.where(seen > 0, seen, np.nan),
        "_exceedance": reaching,
    }
    for suffix, values in maps.items():
        to.store.write(layout, f"cloud_fraction{suffix}", Region.of(to.blocks.shape), values)
    return changes
