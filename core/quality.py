"""Why a cloud height is missing."""

from enum import IntEnum


class Quality(IntEnum):
    GOOD = 0
    NO_DATA = 1
    NO_MATCH = 2
    AMBIGUOUS = 3
    CLOUD_EDGE = 4
    TOO_UNCERTAIN = 5
    WIND_UNRESOLVED = 6
    NO_UPPER_LAYER = 7
