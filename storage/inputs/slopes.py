"""Slopes that are measured beside a gridded field."""

from __future__ import annotations

from upsweep.core.errors import RefusedError
from upsweep.core.extras import SLOPES
from upsweep.storage.cf.fields import Field
from upsweep.storage.inputs.measurements import Measurements


def slopes_beside(measurements: Measurements) -> dict[str, Field]:
    """NAME_dy and NAME_dx, and their _sd, by their suffixes."""
    main, found = measurements.main, dict[str, Field]()
    for granule, _ in measurements.granules:
        for suffix in (*SLOPES, *(f"{slope}_sd" for slope in SLOPES)):
            name = f"{main.name}_{suffix}"
            if name in granule.source.dataset.variables and suffix[:2] in (suffix, *found):
                field = Field.named(granule.source, name).on(main)
                if suffix in found or field.layers != 1:
                    raise RefusedError(f"{field.subject}: slopes must be one map, in one granule; merge or drop some")
                found[suffix] = field
    return found
