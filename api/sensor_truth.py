"""A result as one of its sensors would measure it, for scoring against that sensor."""

from __future__ import annotations

import json
from contextlib import ExitStack, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.link import TRANSFORMED, Link
from upsweep.core.messages import say
from upsweep.core.options.commands import ScoreOptions
from upsweep.core.sensors import COMMON_SD, SENSOR, SENSOR_TABLES, Sensors
from upsweep.storage.inputs.point_sources import open_points
from upsweep.storage.inputs.sensor_roll import known_as
from upsweep.storage.source import Source


def as_measured(result: Source, name: str, link: Link, truth: list[Any], reading: ScoreOptions) -> Source:
    """With the bias and noise of the truth's sensor, if it has just one, and the result knows it."""
    dataset = result.dataset
    keys = [f"{name}_" * (name != dataset.attrs.get("upsweep_variable")) + key for key in SENSOR_TABLES]
    if not set(keys) <= set(dataset.variables) or SENSOR not in dataset.dims:
        return result
    names = tuple(map(str, dataset[SENSOR].values))
    identities = json.loads(dataset[SENSOR].attrs.get("identities", "{}"))
    known = Sensors(names, identities=tuple(identities.get(each, {SENSOR: each}) for each in names))
    found = _sensors_of(truth, reading, json.loads(dataset.attrs.get("upsweep_options", "{}")).get("sensor"))
    if found.are_several:
        say(
            "The truth has several sensors, so it is scored against the map alone; score one at a time for its own bias"
        )
    if len(found.names) != 1 or (at := known_as(known, found, 0)) is None:
        return result
    bias, _, noise_sd = (float(dataset[key][at]) for key in keys)
    if np.isnan(bias):
        return result
    say(f"The truth is of {names[at]}, so the map gets that sensor's bias and noise; --sensor none scores it as it is")
    parameters = json.loads(dataset.attrs.get("upsweep_parameters", "{}"))
    noise_sd = float(np.hypot(noise_sd, parameters.get("pass_noise_sd", 0)))
    own = name if link.is_plain else name + TRANSFORMED
    mean, sd = dataset[own], dataset[f"{own}_sd"]
    # The level's error is in the map and in the bias with opposite signs.
    narrowed = np.maximum(sd.data**2 - dataset[keys[1]].attrs.get(COMMON_SD, 0) ** 2, 0) ** 0.5
    shifted = {own: mean.copy(data=mean.data + bias), sd.name: sd.copy(data=narrowed).assign_attrs(noise_sd=noise_sd)}
    return replace(result, dataset=dataset.assign(shifted))


def _sensors_of(truth: list[Any], reading: ScoreOptions, of_result: str | None) -> Sensors:
    """By the result's own --sensor, if the truth has that."""
    with ExitStack() as files:
        if of_result and not reading.sensor:
            with suppress(RefusedError):
                return open_points(truth, reading.model_copy(update={"sensor": of_result}), files).sensors
        return open_points(truth, reading, files).sensors
