"""The variables of a cloud-height result."""

from __future__ import annotations

from upsweep.core.quality import Quality
from upsweep.storage.results.template import MapVariable

PREFIXES = ("", "upper_")
QUANTITIES = {
    "height": ("height above the ellipsoid", "m"),
    "wind_along": ("wind towards higher line numbers", "m s-1"),
    "wind_across": ("wind towards higher sample numbers", "m s-1"),
}


def cloud_variables(layers: int, wind: bool) -> dict[str, MapVariable]:
    """Height, upper height and wind are always there, so that scripts can count on them."""
    variables = {}
    for prefix, layer in zip(PREFIXES, ("the lower or only layer", "the upper layer"), strict=True):
        sought = not prefix or layers == 2
        for name, (meaning, units) in QUANTITIES.items():
            fitted = sought and (wind or name == "height")
            if not fitted and prefix and name != "height":
                continue
            attrs = {"long_name": f"{meaning}, of {layer}", "units": units}
            attrs |= {} if fitted else {"comment": f"not retrieved without {'--layers 2' if prefix else '--wind'}"}
            companions = f"{prefix}{name}_sd" + f" {prefix}quality" * fitted
            variables[prefix + name] = MapVariable(attrs | {"ancillary_variables": companions})
            error = attrs | {"long_name": f"standard error of {attrs['long_name']}"}
            variables[f"{prefix}{name}_sd"] = MapVariable(error)
        if sought:
            flags = [flag for flag in Quality if prefix or flag is not Quality.NO_UPPER_LAYER]
            described = {
                "long_name": f"why {layer} has no value",
                "standard_name": "quality_flag",
                "flag_values": [flag.value for flag in flags],
                "flag_meanings": " ".join(flag.name.lower() for flag in flags),
            }
            variables[f"{prefix}quality"] = MapVariable(described, dtype="int8")
    return variables
