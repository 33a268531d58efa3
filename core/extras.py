"""The maps that may go with a field's measurements, beside its mask and covariates."""

from enum import StrEnum


class Extra(StrEnum):
    """A filter's store keeps them under these values."""

    BARRIER = "barrier"
    LABELS = "labels"
    MDT = "mdt"
    GEOID_SD = "geoid_sd"
    NORTHWARD = "v"
    EASTWARD = "u"
    SLOPE_Y = "dy"
    SLOPE_X = "dx"
    EXPLAINED = "explained"
    EXPLAINED_VARIANCE = "explained_variance"


# Each may come with its standard error, NAME_sd.
SLOPES = Extra.SLOPE_Y, Extra.SLOPE_X
EXPLAINED = Extra.EXPLAINED, Extra.EXPLAINED_VARIANCE
