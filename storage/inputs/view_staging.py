"""A first reading of multi-angle images, and the working copy that workers read blocks from."""

from __future__ import annotations

import hashlib
from collections import Counter
from dataclasses import dataclass

import numpy as np
import zarr

from upsweep.core.errors import UpsweepError
from upsweep.core.region import Region, block_sums, chunks
from upsweep.core.view_geometry import ViewGeometry
from upsweep.storage.inputs.views import Views
from upsweep.storage.location import Location

SURVEY_BLOCK = 32
_CHUNK = 256
_READ = 1024


@dataclass(frozen=True, eq=False)
class ImageSurvey:
    """`textured` counts, for each square of SURVEY_BLOCK, the pixels that differ from the line before."""

    digest: str
    count: int
    textured: np.ndarray
    dropped: Counter[str]

    @classmethod
    def of(cls, views: Views, camera: int) -> ImageSurvey:
        digest, count, dropped = hashlib.sha256(), 0, Counter[str]()
        textured = np.zeros(Region.of(views.grid.shape).coarsened(SURVEY_BLOCK).shape, np.int32)
        for region in chunks(views.grid.shape, _READ):
            values = views.read(camera, region, dropped)
            digest.update(values.tobytes())
            count += int(np.isfinite(values).sum())
            changes = np.abs(np.diff(values, axis=0, prepend=np.nan)) > 0
            textured[region.coarsened(SURVEY_BLOCK).slices] = block_sums(changes.astype(np.int32), SURVEY_BLOCK)
        return cls(digest.hexdigest(), count, textured, dropped)


@dataclass(frozen=True)
class StagedViews:
    """The logs of the images, (camera, line, sample), and their geometry."""

    location: Location

    def write(self, views: Views, surveys: list[ImageSurvey]) -> None:
        """Does nothing if a whole copy is already here."""
        if (self.location / "complete").exists():
            return
        array = (self.location / "images").zarr_array(
            shape=(len(surveys), *views.grid.shape),
            chunks=(1, _CHUNK, _CHUNK),
            dtype="float32",
            # A lost chunk must not read as a gap.
            fill_value=np.inf,
        )
        for camera, survey in enumerate(surveys):
            digest = hashlib.sha256()
            for region in chunks(views.grid.shape, _READ):
                values = views.read(camera, region)
                digest.update(values.tobytes())
                array[camera, *region.slices] = np.log(values)
            if digest.hexdigest() != survey.digest:
                raise UpsweepError(f"{views.subject}: it changed while it was being read; run again")
        (self.location / "geometry.npz").save_arrays(**views.geometry.arrays())
        (self.location / "complete").write(b"")

    def geometry(self) -> ViewGeometry:
        return ViewGeometry(**(self.location / "geometry.npz").load_arrays())

    def read(self, region: Region) -> np.ndarray:
        """NaN outside the scene."""
        array = zarr.open_array((self.location / "images").zarr_store(read_only=True), mode="r")
        inside = region.clipped(Region.of(array.shape[1:]))
        images = np.full((array.shape[0], *region.shape), np.nan, np.float32)
        images[:, *inside.within(region)] = array[:, *inside.slices]
        if np.isinf(images).any():
            raise UpsweepError(f"{self.location}: a chunk is missing; delete this folder and run again")
        return images
