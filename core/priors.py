"""The priors' names, and the parameters of each."""

from typing import Literal

PriorName = Literal["two-scale", "matern", "thin-plate", "membrane"]
TrendName = Literal["none", "constant", "linear"]

FITTED: dict[str, tuple[str, ...]] = {
    "two-scale": ("sd", "range", "short_range", "anisotropy", "angle", "noise_sd"),
    "matern": ("sd", "range", "noise_sd"),
    "thin-plate": ("sd", "noise_sd"),
    "membrane": ("sd", "noise_sd"),
}
LENGTHS = ("range", "short_range")
AMOUNTS = ("sd", "noise_sd")

# These priors put no cost on a level or a plane, so the trend must include it.
LEAST_TREND: dict[str, TrendName] = {"thin-plate": "linear", "membrane": "constant"}


def settable(prior: str) -> tuple[str, ...]:
    """Any prior can be given a direction, though only the default fits one."""
    return tuple(dict.fromkeys([*FITTED[prior], "anisotropy", "angle"]))
