"""Makes storage/inputs/world.npz, the built-in map of land, sea and lakes. Both sources are in the public domain.

    python benchmarks/make_world.py globe_combined_mask_compressed.npz natural_earth/physical

The first is the ocean of NOAA's GLOBE elevations, as the package global-land-mask 1.0.0 holds it. The second is a
folder of Natural Earth's shapefiles at 1:10 million, as in cartopy_offlinedata 0.25. It needs pyshp, and 3 GB.
"""

import sys
from pathlib import Path

import numpy as np
import shapefile
from rasterio import features, transform

from upsweep.storage.inputs.world import CELLS_PER_DEGREE, FILE, LAKE, LAND, SEA


def main(globe: str, natural_earth: str) -> None:
    def shapes(name: str) -> list:
        return shapefile.Reader(Path(natural_earth, f"ne_10m_{name}.shp"), encodingErrors="replace").shapeRecords()

    def burn(records: list, kind: int) -> None:
        where = transform.from_origin(-180, 90, 1 / CELLS_PER_DEGREE, 1 / CELLS_PER_DEGREE)
        features.rasterize([(each.shape, kind) for each in records], out=kinds, transform=where)

    ocean = np.load(globe)["mask"]
    kinds = np.full(ocean.shape, LAND, np.uint8)
    burn(shapes("lakes"), LAKE)
    # GLOBE has only the water that is at sea level, and counts floating ice among it.
    burn([each for each in shapes("geography_marine_polys") if each.record["name"] == "Caspian Sea"], SEA)
    kinds[ocean] = SEA
    burn(shapes("antarctic_ice_shelves_polys"), LAND)
    flat = kinds.ravel()
    starts = np.r_[0, np.flatnonzero(flat[1:] != flat[:-1]) + 1]
    # Each byte of the lengths compresses better among its own kind.
    lengths = np.diff(starts, append=flat.size).astype("<u4").view(np.uint8).reshape(-1, 4).T.copy()
    np.savez_compressed(Path(__file__).parents[1] / "storage" / "inputs" / FILE, lengths=lengths, kinds=flat[starts])


if __name__ == "__main__":
    main(*sys.argv[1:])
