"""The priors' names, and the parameters of each."""

from typing import Literal

PriorName = Literal["two-scale", "matern", "thin-plate", "membrane", "fractal"]
TrendName = Literal["none", "constant", "linear"]

# Of the Markov priors, which the exact tree solves.
FITTED: dict[str, tuple[str, ...]] = {
    "two-scale": ("sd", "range", "short_range", "anisotropy", "angle", "noise_sd"),
    "matern": ("sd", "range", "noise_sd"),
    "thin-plate": ("sd", "noise_sd"),
    "membrane": ("sd", "noise_sd"),
}
FRACTAL = ("sd", "range", "exponent", "noise_sd", "tilt")
FRACTAL_EXPONENTS = (1.0, 5.0)
LENGTHS = ("range", "short_range")
AMOUNTS = ("sd", "noise_sd")
# The sds of what a pass shares: its offset, its rise over 1,000 km northwards, and two sizes of bumps along it.
OF_PASSES = ("pass_sd", "pass_tilt_sd", "arc_sd", "long_arc_sd")

# These priors put no cost on a level or a plane, so the trend must include it.
LEAST_TREND: dict[str, TrendName] = {"thin-plate": "linear", "membrane": "constant"}


def settable(prior: str) -> tuple[str, ...]:
    """Any Markov prior can be given a direction, though only the default fits one."""
    return FRACTAL if prior == "fractal" else tuple(dict.fromkeys([*FITTED[prior], "anisotropy", "angle"]))


# All parameters in the field's own unit, with those that are no prior's.
OF_VALUES = (
    *AMOUNTS, *OF_PASSES, "level_sd", "pattern_sd", "seasonal_sd", "within_cell_sd", "pass_noise_sd",
    "filtered_noise_sd",
)  # fmt: skip
