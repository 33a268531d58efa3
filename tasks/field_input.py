"""From the staged measurements to the kernels' patches."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from upsweep.core.mesh import MARGIN, Mesh
from upsweep.core.region import Region
from upsweep.core.scaling import Scaling
from upsweep.kernels.field.amplitude import Amplitude
from upsweep.kernels.field.patch import Patch
from upsweep.storage.staging import Staged


@dataclass(frozen=True, eq=False)
class FieldInput:
    staged: Staged
    scaling: Scaling

    @property
    def whole(self) -> Region:
        return Region.of(self.scaling.grid.shape)

    @property
    def mesh(self) -> Mesh:
        return self.scaling.grid.mesh()[0]

    def patch(self, region: Region, amplitude: Amplitude | None) -> Patch:
        block, scaling = self.staged.read(region), self.scaling
        return Patch(
            self.mesh.part(region),
            (block.values - scaling.offset) / scaling.scale,
            np.nan_to_num(block.sds / scaling.scale) ** 2,
            scaling.regressors(region, block.covariates),
            amplitude.at(region) if amplitude else np.zeros(region.shape),
        )

    def piece(self, region: Region, amplitude: Amplitude | None) -> Patch:
        """A piece of the whole problem. The region may reach into the grid's margin."""
        inner = region.clipped(self.whole)
        widths = (inner.y0 - region.y0, region.y1 - inner.y1), (inner.x0 - region.x0, region.x1 - inner.x1)
        mesh = self.mesh.with_margin().part(region.shifted(MARGIN, MARGIN))
        return self.patch(inner, amplitude).padded(mesh, widths, region.y0 == region.x0 == -MARGIN)
