"""Each command's options, declared once. The flags and the Python arguments follow from these classes."""

from __future__ import annotations

import difflib
import math
import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from upsweep.core.errors import RefusedError
from upsweep.core.notation import parsed_holdout, parsed_step
from upsweep.core.priors import FRACTAL_EXPONENTS, LEAST_TREND, PriorName, TrendName, settable

MAX_ANISOTROPY = 100.0

CloudMethod = Literal["warp", "low-cloud", "high-cloud"]
# Each parameter of cloud-height, and its limits.
RELIEF_PARAMETERS = {
    "sd": (10.0, 5000.0),
    "range": (6.0, 400.0),
    "smoothness": (0.25, 10.0),
    "roughness": (0.5, 2000.0),
}
CLOUD_PARAMETERS = RELIEF_PARAMETERS | {"nugget": (0.0, 10.0), "track_skew": (-1.0, 2.0), "registration_sd": (0.0, 2.0)}

# The same for cloud-fraction: of the data model, and of each form of the logit.
DATA_MODEL_PARAMETERS = {
    "cloudy_zero": (1e-4, 0.9999),
    "cloudy_shape": (1e-4, 1e4),
    "clear_one": (1e-4, 0.9999),
    "clear_shape": (1e-4, 1e4),
}
FIELD_LOGIT_PARAMETERS = {
    "sd": (0.05, 100.0),
    "range": (1.0, 2000.0),
    "short_range": (0.5, 2000.0),
    "anisotropy": (1.0, 10.0),
    "angle": (-180.0, 180.0),
    "clear_share": (1e-9, 1 - 1e-9),
}
BASIS_LOGIT_PARAMETERS = {"sd": (0.01, 30.0), "short_sd": (0.01, 30.0), "fine_sd": (0.0, 10.0)}

TERRAIN_PARAMETERS = {
    "sd": (1e-3, 1e6),
    "range": (1e-2, 1e7),
    "short_range": (1e-2, 1e7),
    "stiffening": (1.0, 100.0),
    "looks": (0.01, 1e4),
    "exponent": (0.25, 8.0),
    "gain": (1e-30, 1e30),
}


@dataclass(frozen=True)
class Flag:
    """How an option is typed at the command line."""

    metavar: str
    repeats: bool = False


def _path_as_text(value: Any) -> Any:
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def _as_list(value: Any) -> Any:
    return [] if value is None else list(value) if isinstance(value, list | tuple) else [value]


def _interval(value: Any) -> Any:
    parts = value.split(",") if isinstance(value, str) else value
    if parts is not None:
        try:
            low, high = (float(part) for part in parts)
        except (TypeError, ValueError):
            raise ValueError("give two numbers as LO,HI, such as 271.15,310") from None
        if not low < high:
            raise ValueError("LO must be below HI")
    return parts


def _bounds(value: Any) -> Any:
    try:
        west, south, east, north = (float(part) for part in (value.split(",") if isinstance(value, str) else value))
    except (TypeError, ValueError):
        raise ValueError("give four numbers as W,S,E,N, such as -80,25,-40,50") from None
    if not (math.isfinite(west + south + east + north) and south < north and west != east):
        raise ValueError("S must be below N, and W must differ from E")
    return west, south, east, north


def _passing(check: Callable[[str], Any]) -> AfterValidator:
    return AfterValidator(lambda text: check(text) and text)


def _names(value: Any) -> Any:
    if not isinstance(value, str | list | tuple):
        return value
    names = [str(name).strip() for name in (value.split(",") if isinstance(value, str) else value)]
    if not all(names) or len({name.lower() for name in names}) < len(names):
        raise ValueError("name each camera once, such as Af,An,Aa")
    return names


def _block_range(value: Any) -> Any:
    parts = value.split("-") if isinstance(value, str) else _as_list(value)
    if len(parts) not in (1, 2) or not all(re.fullmatch(r"\s*[0-9]{1,3}\s*", str(part)) for part in parts):
        raise ValueError("give FIRST-LAST, such as 56-67, or one block")
    first, last = int(parts[0]), int(parts[-1])
    if not 1 <= first <= last <= 180:
        raise ValueError("blocks run from 1 to 180, and FIRST must not be after LAST")
    return first, last


def _spacing(value: Any) -> Any:
    try:
        sides = [float(part) for part in (value.split(",") if isinstance(value, str) else _as_list(value))]
    except (TypeError, ValueError):
        sides = []
    if len(sides) not in (1, 2) or not all(0 < side < math.inf for side in sides):
        raise ValueError("give one or two positive lengths in metres, such as 10 or 4,20")
    return sides[0], sides[-1]


def _factors(value: Any) -> Any:
    parts = value.split(",") if isinstance(value, str) else _as_list(value)
    if len(parts) not in (1, 2) or not all(re.fullmatch(r"\s*[1-9][0-9]{0,3}\s*", str(part)) for part in parts):
        raise ValueError("give one or two whole numbers, such as 2 or 6,1")
    return int(parts[0]), int(parts[-1])


def _crop(value: Any) -> Any:
    text = value if isinstance(value, str) else "{}:{},{}:{}".format(*value) if len(_as_list(value)) == 4 else ""
    if not (found := re.fullmatch("([0-9]{1,9}):([0-9]{1,9}),([0-9]{1,9}):([0-9]{1,9})", text.replace(" ", ""))):
        raise ValueError("give the rows and then the columns, such as 0:2000,5000:7000")
    top, bottom, left, right = map(int, found.groups())
    if top >= bottom or left >= right:
        raise ValueError("each range must end after it starts")
    return top, bottom, left, right


def check_limits(given: Mapping[str, float], limits: Mapping[str, tuple[float, float]], owner: str) -> None:
    for name, value in given.items():
        if name not in limits:
            raise ValueError(f"--param {name}: {owner} has only {', '.join(limits)}")
        if not limits[name][0] <= value <= limits[name][1]:
            raise ValueError(f"--param {name}={value:g}: it must be from {limits[name][0]:g} to {limits[name][1]:g}")


def _assignments(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value
    pairs: dict[str, str] = {}
    for item in _as_list(value):
        name, equals, number = (part.strip() for part in str(item).partition("="))
        if not equals:
            raise ValueError("give each as NAME=VALUE, such as range=25")
        if pairs.setdefault(name, number) != number:
            raise ValueError(f"{name} is given twice")
    return pairs


Text = Annotated[str | None, BeforeValidator(_path_as_text)]
# A variable's name, FILE:VAR, a file with one variable, or (in Python) a DataArray.
Layer = Annotated[Any, BeforeValidator(_path_as_text)]
Assignments = Annotated[dict[str, float], BeforeValidator(_assignments), Flag("NAME=VALUE", repeats=True)]


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    @classmethod
    def parse(cls, given: Mapping[str, Any]) -> Self:
        for name in given.keys() - cls.model_fields.keys():
            close = difflib.get_close_matches(name, cls.model_fields, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"there are {', '.join(cls.model_fields)}"
            raise RefusedError(f"no option is called {name!r}; {hint}")
        try:
            return cls.model_validate({name: value for name, value in given.items() if value is not None})
        except ValidationError as error:
            fault = error.errors()[0]
            reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
            if fault["loc"]:
                flag, value = str(fault["loc"][0]).replace("_", "-"), repr(fault["input"]).splitlines()[0][:80]
                reason = f"--{flag} cannot be {value}: {reason}"
            raise RefusedError(reason) from None


class WriteOptions(Options):
    """These and `RunOptions` change how a result is made, never what it is."""

    overwrite: bool = Field(False, description="replace an earlier upsweep result; nothing else is deleted")
    quiet: bool = Field(False, description="show warnings and errors only")


class RunOptions(WriteOptions):
    # The options that may name a file, which in a campaign is found from the campaign's folder.
    FILES: ClassVar = (
        "mask", "covariate", "params_from", "at", "mean_over", "mdt", "geoid", "anomaly_from", "advect", "reference",
        "barrier", "coarse",
    )  # fmt: skip

    cluster: Annotated[Text, Flag("local|ADDRESS|FILE.toml")] = Field(
        None, description="a scheduler's address or a cluster file (default: local, or in Python your client)"
    )
    workers: Annotated[int | None, Flag("N")] = Field(
        None, ge=1, le=1024, description="local workers (default: as many as cores and memory allow)"
    )
    scratch: Annotated[Text, Flag("URL")] = Field(
        None, description="where working files go; every worker must see it (default: inside the output)"
    )
    dry_run: bool = Field(False, description="print tasks, memory and bytes, and write nothing")


class ValueOptions(Options):
    var: Annotated[str | None, Flag("NAME")] = Field(None, description="the variable, where there is a choice")
    valid_range: Annotated[tuple[float, float] | None, BeforeValidator(_interval), Flag("LO,HI")] = Field(
        None, description="drop values outside this range"
    )
    where: Annotated[str | None, Flag("EXPR")] = Field(
        None, description='keep values where this holds, such as "depth > 200 and abs(lat) < 60"'
    )
    min_quality: Annotated[int | None, Flag("N")] = Field(
        None, ge=0, le=255, description="drop values of a lower quality level (default: the product's own)"
    )


class ReadOptions(ValueOptions):
    sd_var: Annotated[str | None, Flag("NAME")] = Field(
        None, description="each measurement's standard error (default: NAME_sd, if present)"
    )


class ViewOptions(ValueOptions):
    """Which part of multi-angle images is read."""

    cameras: Annotated[tuple[str, ...] | None, BeforeValidator(_names), Flag("NAME,...")] = Field(
        None, min_length=1, max_length=9, description="the cameras to use (default: chosen among those present)"
    )
    misr_blocks: Annotated[tuple[int, int] | None, BeforeValidator(_block_range), Flag("FIRST-LAST")] = Field(
        None, description="the blocks of MISR granules to read (default: all that hold data)"
    )


class IngestOptions(WriteOptions, ViewOptions, ReadOptions):
    pass


class ScoreOptions(ReadOptions):
    invert: bool = Field(False, description="the true mask is 1 where cloudy, and 0 where clear")
    exact_truth: bool = Field(False, description="the truth has no noise: do not add noise_sd to the spread")


class ReportOptions(Options):
    data: Annotated[list[Layer], BeforeValidator(_as_list), Flag("SRC", repeats=True)] = Field(
        [], description="the input, if it is not where the result says; may be repeated"
    )
    frames: Annotated[int, Flag("N")] = Field(24, ge=1, le=400, description="the most steps on a page's slider")
    frame: Annotated[int | None, Flag("N")] = Field(
        None, ge=1, description="show only this step, counted from 1 (default for a PNG: the last)"
    )
    pages: Annotated[int, Flag("N")] = Field(12, ge=0, description="of a campaign: the most results that get a page")
    quiet: bool = Field(False, description="show warnings and errors only")


class FieldOptions(ReadOptions):
    """What every retrieval of a Gaussian field shares."""

    # Parameters that are not the prior's, and their limits.
    OWN_PARAMETERS: ClassVar[dict[str, tuple[float, float]]] = {}
    TAKES_FRACTAL: ClassVar[bool] = False

    resolution: Annotated[float | None, Flag("SIZE")] = Field(
        None, gt=0, allow_inf_nan=False, description="a pixel's side for points and swaths, in degrees on lat, lon"
    )
    bounds: Annotated[tuple[float, float, float, float] | None, BeforeValidator(_bounds), Flag("W,S,E,N")] = Field(
        None, description="the outer edges of that grid (default: around the data)"
    )
    step: Annotated[str | None, _passing(parsed_step), Flag("1D")] = Field(
        None, description="one map for each UTC interval of this length"
    )
    at: Annotated[Layer, Flag("POINTS")] = Field(None, description="give estimates at a table's positions, not a map")
    mean_over: Annotated[Layer, Flag("VAR|FILE:VAR")] = Field(
        None, description="give the area-weighted mean, and its error, for each label in this map"
    )
    holdout: Annotated[str | None, _passing(parsed_holdout), Flag("block:0.1|pass:0.2")] = Field(
        None, description="also fit without this share of the data, and score the predictions of it"
    )
    prior: PriorName = Field("two-scale", description="the field's prior")
    trend: TrendName = Field("constant", description="a level or a plane, whose uncertainty is part of _sd")
    covariate: Annotated[list[Layer], BeforeValidator(_as_list), Flag("VAR|FILE:VAR", repeats=True)] = Field(
        [], description="a field that helps to explain this one; may be repeated"
    )
    mask: Annotated[Layer, Flag("VAR|FILE:VAR")] = Field(
        None, description="where it is 0, data are dropped and the output is NaN"
    )
    barrier: Annotated[Layer, Flag("VAR|FILE:VAR")] = Field(
        None, description="no correlation passes between neighbours whose labels differ: coasts, faults, cliffs"
    )
    param: Assignments = Field(
        {}, description="fix sd, range, short_range, anisotropy, angle or noise_sd; the others are fitted"
    )
    params_from: Annotated[Layer, Flag("OUT")] = Field(
        None, description="take the prior and its parameters from an earlier result"
    )
    local_amplitude: bool | None = Field(
        None, description="let the field be rougher in some places (default: with the two-scale prior)"
    )
    calibrate: bool | None = Field(
        None, description="correct the error bars on hidden data (default: with the two-scale and fractal priors)"
    )
    samples: Annotated[int, Flag("N")] = Field(0, ge=0, le=100_000, description="posterior samples to draw")
    seed: Annotated[int, Flag("N")] = Field(0, ge=0, lt=2**63, description="of the samples")
    tile: Annotated[int, Flag("PIXELS")] = Field(
        256, ge=8, le=1024, description="the side of one task's subtree, and of the output's chunks"
    )

    @property
    def own_parameters_in_use(self) -> set[str]:
        return set()

    @property
    def wants_covariance(self) -> bool:
        return False

    @property
    def wants_outliers(self) -> bool:
        return False

    @property
    def prior_param(self) -> dict[str, float]:
        return {name: value for name, value in self.param.items() if name not in self.OWN_PARAMETERS}

    @property
    def effective_trend(self) -> TrendName:
        return max(self.trend, LEAST_TREND.get(self.prior, "none"), key=["none", "constant", "linear"].index)

    @property
    def wants_amplitude(self) -> bool:
        return self.prior == "two-scale" if self.local_amplitude is None else self.local_amplitude

    @property
    def wants_calibration(self) -> bool:
        return self.prior in ("two-scale", "fractal") if self.calibrate is None else self.calibrate

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        if self.prior == "fractal" and not self.TAKES_FRACTAL:
            raise ValueError("the fractal prior is for interpolate only; give another --prior or --params-from")
        check_limits({k: v for k, v in self.param.items() if k in self.OWN_PARAMETERS}, self.OWN_PARAMETERS, "")
        for name, value in self.prior_param.items():
            if name not in settable(self.prior):
                known = ", ".join([*settable(self.prior), *self.OWN_PARAMETERS])
                raise ValueError(f"--param {name}: the {self.prior} prior has only {known}")
            allowed, rule = {
                "angle": (True, "a number of degrees"),
                "exponent": (
                    FRACTAL_EXPONENTS[0] <= value <= FRACTAL_EXPONENTS[1],
                    "from {:g} to {:g}".format(*FRACTAL_EXPONENTS),
                ),
                "noise_sd": (value >= 0, "finite, and zero or more"),
                "tilt": (value == 0 or 1e-3 <= value <= 1e3, "0, or from 0.001 to 1000"),
                "anisotropy": (1 <= value <= MAX_ANISOTROPY, f"from 1 to {MAX_ANISOTROPY:g}"),
            }.get(name, (value > 0, "finite and positive"))
            if not (allowed and math.isfinite(value)):
                raise ValueError(f"--param {name}={value:g}: it must be {rule}")
        if self.param.get("short_range", 0) > self.param.get("range", math.inf):
            raise ValueError("--param short_range must not be longer than range")
        return self


class InterpolateOptions(RunOptions, FieldOptions):
    covariance: bool = Field(False, description="with --at, also give the errors' covariance between the points")
    robust: bool = Field(False, description="for points: down-weight outliers, and give each measurement's residual")
    slope_sd: Annotated[float | None, Flag("SD")] = Field(
        None, gt=0, allow_inf_nan=False, description="the error of slopes NAME_dx and NAME_dy (default: their own _sd)"
    )
    breaks: bool = Field(False, description="also map where the residuals suggest a discontinuity")
    window: Annotated[int | None, Flag("PIXELS")] = Field(
        None, ge=0, le=2048, description="solve in windows of this side; 0 for one tree (default: 512 above 2048²)"
    )

    @property
    def wants_covariance(self) -> bool:
        return self.covariance

    @property
    def wants_outliers(self) -> bool:
        return self.robust

    @model_validator(mode="after")
    def _check_requests(self) -> Self:
        if self.covariance and self.at is None:
            raise ValueError("--covariance is between chosen points; give them with --at")
        if self.holdout and parsed_holdout(self.holdout)[0] == "cloud":
            raise ValueError("--holdout cloud is for assimilate; give block:SHARE or pass:SHARE")
        return self


class AnyPriorOptions(InterpolateOptions):
    """Those of `interpolate` itself, which alone offers the fractal prior."""

    TAKES_FRACTAL: ClassVar[bool] = True
    # What the fractal prior honours besides the flags for reading and running. Any other is refused, a new one too.
    FRACTAL_ONLY: ClassVar = ("shifts", "planes", "scales", "coarse")
    FRACTAL_TOO: ClassVar = (
        "prior", "resolution", "bounds", "mask", "param", "params_from", "local_amplitude", "calibrate", "samples",
        "seed", "tile", "slope_sd",
    )  # fmt: skip

    shifts: Annotated[int, Flag("N")] = Field(13, ge=1, le=64, description="fractal: the shifted trees to average")
    planes: bool | None = Field(
        None, description="fractal: give each node slopes beside its level (default: if the input has slopes)"
    )
    scales: Annotated[int, Flag("N")] = Field(
        0, ge=0, le=16, description="fractal: also give estimates and errors at so many coarser scales"
    )
    coarse: Annotated[Layer, Flag("FILE[:VAR]")] = Field(
        None, description="fractal: more measurements, on pixels that are 2, 4, ... or 64 times as wide"
    )

    @model_validator(mode="after")
    def _check_fractal(self) -> Self:
        fields = type(self).model_fields
        given = [
            name
            for name, field in fields.items()
            if type(value := getattr(self, name)) is not type(field.default) or value != field.default
        ]
        if self.prior == "fractal":
            honoured = {*self.FRACTAL_ONLY, *self.FRACTAL_TOO, *RunOptions.model_fields, *ReadOptions.model_fields}
            for name in (name for name in given if name not in honoured):
                flag = f"--trend {self.trend}" if name == "trend" else f"--{name.replace('_', '-')}"
                raise ValueError(f"the fractal prior cannot honour {flag}; drop it, or give another --prior")
            if self.planes is not None and self.planes != bool(tilt := self.param.get("tilt", self.planes)):
                raise ValueError(
                    f"tilt is {tilt:g}, against --{'no-' * bool(tilt)}planes; drop one, or give --param tilt"
                )
        elif self.params_from is None or "prior" in self.model_fields_set:
            for name in (name for name in given if name in self.FRACTAL_ONLY):
                raise ValueError(f"--{name} belongs to the fractal prior; drop it, or give --prior fractal")
        return self


class AssimilateOptions(RunOptions, FieldOptions):
    OWN_PARAMETERS: ClassVar = {"timescale_days": (1e-3, 1e6), "diffusivity": (0.0, 1e15), "level_sd": (0.0, 1e15)}

    holdout: Annotated[str | None, _passing(parsed_holdout), Flag("cloud:0.1|block:0.1|pass:0.2")] = Field(
        None, description="also run without this share of the data, and score the predictions of it"
    )
    param: Assignments = Field(
        {}, description="fix timescale_days, diffusivity, level_sd or one of interpolate's; the others are fitted"
    )
    tile: Annotated[int, Flag("PIXELS")] = Field(256, ge=8, le=1024, description="the side of the output's chunks")
    smooth: bool = Field(False, description="let each map use the later frames too")
    append: bool = Field(False, description="carry the filter in OUT on, and skip the data that it has seen")
    update: Literal["direct", "mixture"] = Field("direct", description="one solve a frame, or the paper's mixture")
    members: Annotated[int, Flag("K")] = Field(5, ge=2, le=9, description="the stationary priors in the mixture")
    advect: Annotated[Layer, Flag("FILE")] = Field(None, description="a map of u and v that carries the field along")
    pattern: bool | None = Field(
        None, description="fit a mean map that stays from frame to frame (default: unless --trend none)"
    )

    @property
    def own_parameters_in_use(self) -> set[str]:
        return set(self.OWN_PARAMETERS) - ({"level_sd"} if self.trend == "none" else set())

    @property
    def wants_pattern(self) -> bool:
        return self.trend != "none" if self.pattern is None else self.pattern

    @model_validator(mode="after")
    def _check_filter(self) -> Self:
        if self.prior in LEAST_TREND:
            raise ValueError(f"the {self.prior} prior has no steady state in time; give --prior two-scale or matern")
        if self.trend == "none" and self.param.get("level_sd"):
            raise ValueError("--trend none has no level; drop --param level_sd")
        if self.smooth and self.append:
            raise ValueError("--append carries a filter on, but --smooth changes all earlier maps too; give one")
        if self.update == "mixture" and (self.smooth or self.samples or self.mean_over is not None):
            raise ValueError("the mixture has no joint posterior; for --smooth, --samples or --mean-over, drop it")
        if self.update != "mixture" and self.members != type(self).model_fields["members"].default:
            raise ValueError("--members is the size of the mixture; add --update mixture")
        return self


class AltimetryOptions(InterpolateOptions):
    OWN_PARAMETERS: ClassVar = {
        "track_sd": (0.0, 1e6),
        "rossby": (0.0, 1.0),
        "timescale_days": (0.01, 1e4),
        "geoid_range": (1.0, 1e4),
        "geoid_length": (1e-3, 1e3),
    }

    robust: bool = Field(True, description="down-weight outliers, and give each measurement's residual")
    currents: bool = Field(False, description="give geostrophic currents, u and v, with their errors")
    mdt: Annotated[Layer, Flag("FILE")] = Field(
        None, description="a mean dynamic topography; it gives adt, and makes the currents absolute"
    )
    geoid: Annotated[Layer, Flag("FILE")] = Field(
        None, description="also estimate the geoid's error; the file holds geoid_sd, or a geoid whose slope sets it"
    )
    anomaly_from: Annotated[Layer, Flag("FILE")] = Field(None, description="a mean surface to subtract from the data")

    @property
    def own_parameters_in_use(self) -> set[str]:
        of_geoid = {"geoid_range", "geoid_length"} if self.geoid is not None else set()
        return {"track_sd", "rossby"} | of_geoid | ({"timescale_days"} if self.step else set())

    @model_validator(mode="after")
    def _check_products(self) -> Self:
        if self.at is not None and (self.currents or self.mdt is not None):
            raise ValueError("--currents and --mdt give maps, which --at replaces; run them apart")
        if self.currents and self.prior == "membrane":
            raise ValueError("a membrane has no slope; give --currents another --prior")
        if self.geoid is not None and self.window == 0:
            raise ValueError("--geoid is always solved in windows; drop --window 0")
        for name in sorted(self.param.keys() & self.OWN_PARAMETERS.keys() - self.own_parameters_in_use):
            raise ValueError(f"--param {name} has no use without {'--geoid' if 'geoid' in name else '--step'}")
        return self


class CloudHeightOptions(RunOptions, ViewOptions):
    layers: Annotated[int, Flag("1|2")] = Field(1, ge=1, le=2, description="2 also seeks a thin sheet above the deck")
    wind: bool = Field(False, description="fit the wind; otherwise it is taken to be zero")
    method: CloudMethod = Field("warp", description="refine by warping, or by either form of the patch likelihood")
    param: Assignments = Field({}, description=f"fix {', '.join(CLOUD_PARAMETERS)}; the others are fitted")
    params_from: Annotated[Layer, Flag("OUT")] = Field(None, description="take the parameters from an earlier result")
    seed: Annotated[int, Flag("N")] = Field(0, ge=0, lt=2**63, description="recorded only: nothing here is random")
    tile: Annotated[int, Flag("PIXELS")] = Field(
        512, ge=32, le=1024, description="the side of one task's block, and of the output's chunks"
    )

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        check_limits(self.param, CLOUD_PARAMETERS, "cloud-height")
        if "nugget" in self.param and self.method == "warp":
            raise ValueError("--param nugget belongs to --method low-cloud and high-cloud; warping finds its own noise")
        return self


class CloudFractionOptions(RunOptions, ValueOptions):
    latent: Literal["basis", "field"] = Field("field", description="the logit: bisquare functions, or a Markov field")
    likelihood: Literal["auto", "continuous", "classes", "binary", "counts"] = Field(
        "auto", description="what the mask's values are"
    )
    invert: bool = Field(False, description="the mask is 1 where cloudy, and 0 where clear")
    block: Annotated[int, Flag("N")] = Field(5, ge=1, description="the side of a block, in mask pixels")
    threshold: Annotated[float, Flag("FRACTION")] = Field(
        0.16, ge=0, le=1, description="give the probability that the cloud fraction reaches this (default: 0.16)"
    )
    chains: Annotated[int, Flag("N")] = Field(4, ge=1, le=64, description="chains, with --latent basis")
    draws: Annotated[int, Flag("N")] = Field(500, ge=10, le=100_000, description="draws in each chain")
    param: Assignments = Field({}, description="fix a parameter; the others are fitted")
    params_from: Annotated[Layer, Flag("OUT")] = Field(None, description="take the parameters from an earlier result")
    seed: Annotated[int, Flag("N")] = Field(0, ge=0, lt=2**63, description="of the chains and draws")
    tile: Annotated[int, Flag("PIXELS")] = Field(
        256, ge=16, le=768, description="about the side of one task's tile, and of the output's chunks"
    )

    @property
    def parameter_limits(self) -> dict[str, tuple[float, float]]:
        return (FIELD_LOGIT_PARAMETERS if self.latent == "field" else BASIS_LOGIT_PARAMETERS) | DATA_MODEL_PARAMETERS

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        if self.params_from is None or "latent" in self.model_fields_set:
            check_limits(self.param, self.parameter_limits, f"--latent {self.latent}")
        if ("angle" in self.param) != ("anisotropy" in self.param) and self.param.get("anisotropy") != 1:
            raise ValueError("--param anisotropy and angle go together; fix both, or neither")
        return self


class RadarOptions(ValueOptions):
    """How a radar image and its reference are read. Each of these wins over what a file says."""

    incidence: Annotated[float | None, Flag("DEG")] = Field(
        None, ge=5, le=80, description="the angle between the beam and the vertical"
    )
    look: Literal["left", "right"] | None = Field(
        None, description="on a map, left looks east and right looks west, as from a platform that flies south"
    )
    spacing: Annotated[tuple[float, float] | None, BeforeValidator(_spacing), Flag("AZIMUTH,RANGE")] = Field(
        None, description="a pixel's sides on level ground, in metres"
    )
    scale: Literal["power", "amplitude", "decibels"] | None = Field(
        None, description="what the values are (default: as the file says, or power)"
    )
    crop: Annotated[tuple[int, int, int, int] | None, BeforeValidator(_crop), Flag("ROW:ROW,COLUMN:COLUMN")] = Field(
        None, description="read only these pixels, counted from 0 as the file stores them"
    )
    reference: Annotated[Layer, Flag("DEM")] = Field(
        None, description="known heights: on the image's grid, or a georeferenced DEM or table"
    )
    reference_sd: Annotated[float | None, Flag("M")] = Field(
        None, ge=0, allow_inf_nan=False, description="their standard error (default: height_sd, if present; or 1)"
    )
    reference_footprint: Annotated[float | None, Flag("M")] = Field(
        None, ge=0, allow_inf_nan=False, description="the side of the square that each averages (default: its cell)"
    )
    datum: Annotated[float | None, Flag("M")] = Field(
        None, allow_inf_nan=False, description="the level onto which a map was projected (default: the reference)"
    )


class TerrainOptions(RunOptions, RadarOptions):
    law: Literal["lambert", "muhleman", "fitted"] | None = Field(
        None, description="the backscatter (default: fitted to a reference; without one, uncertain)"
    )
    prior: Literal["two-scale", "thin-plate", "membrane"] = Field("two-scale", description="the heights' prior")
    psf: Annotated[tuple[float, float] | None, BeforeValidator(_spacing), Flag("AZIMUTH,RANGE")] = Field(
        None, description="the point spread's half-power widths on level ground, in metres (default: a pixel)"
    )
    multilook: Annotated[tuple[int, int] | None, BeforeValidator(_factors), Flag("ROWS,COLUMNS")] = Field(
        None, description="the pixels to average into one (default: those that make it square)"
    )
    sampler: Literal["hamiltonian", "gibbs", "laplace"] | None = Field(
        None, description="laplace is a quick Gaussian (default: hamiltonian; in windows, laplace)"
    )
    chains: Annotated[int, Flag("N")] = Field(4, ge=1, le=64, description="chains, side by side")
    draws: Annotated[int, Flag("N")] = Field(50, ge=10, le=100_000, description="draws in each chain")
    samples: Annotated[int, Flag("N")] = Field(0, ge=0, le=100_000, description="posterior samples to keep")
    param: Assignments = Field({}, description=f"fix {', '.join(TERRAIN_PARAMETERS)}; the others are fitted")
    params_from: Annotated[Layer, Flag("OUT")] = Field(None, description="take all but the gain from an earlier result")
    seed: Annotated[int, Flag("N")] = Field(0, ge=0, lt=2**63, description="of the chains")
    window: Annotated[int | None, Flag("PIXELS")] = Field(
        None, ge=32, le=1024, description="solve in windows of about this side (default: 256 above 400²)"
    )
    tile: Annotated[int, Flag("PIXELS")] = Field(256, ge=8, le=1024, description="the side of the output's chunks")

    @model_validator(mode="after")
    def _check_requests(self) -> Self:
        check_limits(self.param, TERRAIN_PARAMETERS, "terrain")
        for name in sorted(self.param.keys() & {"range", "short_range"} if self.prior != "two-scale" else ()):
            raise ValueError(f"--param {name}: the {self.prior} prior has no ranges")
        if self.law == "fitted" and (self.reference is None or "exponent" in self.param):
            raise ValueError("--law fitted finds the exponent from known heights; give --reference, and do not fix it")
        for name in ("reference_sd", "reference_footprint", "datum") if self.reference is None else ():
            if getattr(self, name) is not None:
                raise ValueError(f"--{name.replace('_', '-')} has no use without --reference")
        return self


class CampaignOptions(RunOptions):
    overwrite: bool = Field(False, description="replace results of other inputs or options")
    retry_failed: bool = Field(False, description="run the granules that have failed, too")
    seed: Annotated[int | None, Flag("N")] = Field(None, ge=0, lt=2**63, description="in place of the file's")
    performance_report: bool = Field(False, description="save Dask's performance report beside the log")


class Retrieval(NamedTuple):
    summary: str
    options: type[RunOptions]


# The command line and campaigns know a retrieval from this alone. Its function has its name.
RETRIEVALS = {
    "interpolate": Retrieval("fill the gaps of a field, with error bars", AnyPriorOptions),
    "altimetry": Retrieval("sea level, currents and the geoid's error from satellite tracks", AltimetryOptions),
    "assimilate": Retrieval("gap-free fields from a sequence of cloudy images", AssimilateOptions),
    "cloud-height": Retrieval("cloud height and wind from multi-angle images", CloudHeightOptions),
    "cloud-fraction": Retrieval("clear-sky probability and cloud fraction from a mask", CloudFractionOptions),
    "terrain": Retrieval("ground height from one radar image", TerrainOptions),
}
