"""What a filter's store remembers of its input and its settings, so that it can be carried on."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.region import Region
from upsweep.core.scaling import Scaling
from upsweep.core.sensors import Sensors
from upsweep.storage.cf.calendars import standard_days
from upsweep.storage.inputs.filter_history import Arrays, History, packed_frames, state_name
from upsweep.storage.inputs.points import with_sensor
from upsweep.storage.stores.store import MEMORY, MODEL_FILES, Store, require_known_format

# A filter goes on as it was begun.
_UNLESS_STATED = {"transform": "none", "limits": ",", "robust": False, "support": "point"}
_UNLESS_STATED |= {"sensor": "none", "reference_sensor": None, "window": 0}
_UNLESS_STATED |= {"mean_every": None, "lag": 5, "learn": True}
_MEMORY = "memory"
# In frames.
_MOST_HELD, _FEWEST_NEW, _MOST_NEW = 45, 7, 10
_AGAIN = "run all granules again with --overwrite in place of --append"


@dataclass(frozen=True, eq=False)
class Timeline:
    """Frames are at `times`, and hold what lies between their `edges`. Both are days; since 1970 in any `calendar`.

    `pieces` has a digest for what each granule gave to each frame.
    """

    times: np.ndarray
    edges: np.ndarray
    calendar: str
    pieces: np.ndarray

    def spelt(self, day: float) -> str:
        if not self.calendar:
            return f"time {day:g}"
        return str(np.datetime64(round(float(standard_days(np.array(day), self.calendar)) * 86400), "s"))


@dataclass(frozen=True, eq=False)
class Memory:
    """`options` are those that are no files, and `maps` are on the grid: `wanted`, covariates, and the extras.

    The store's history has the measurements of the frames from `held` on, and can make those from `reopens` on again.
    The model was `fitted` when there were so many frames, and on so many of them. If it is `in_parts`, the filter
    splits each of these frames into several.
    """

    name: str
    attrs: dict[str, str]
    options: dict[str, Any]
    keeps_grid: bool
    scaling: Scaling
    maps: dict[str, np.ndarray]
    at: np.ndarray | None
    timeline: Timeline
    sensors: Sensors
    held: int
    reopens: int
    fitted: tuple[int, int]
    in_parts: bool

    def grown_to(self, timeline: Timeline, lag: float) -> Memory:
        times = timeline.times
        held = max(self.held, len(times) - _MOST_HELD)
        reopens = max(self.reopens, held, int(np.searchsorted(times, times[-1] - lag - 1e-6)))
        return replace(self, timeline=timeline, held=held, reopens=reopens)

    def is_due(self, count: int) -> bool:
        """Whether so many frames are enough for the next fit: as many new ones as the last had, within limits."""
        return count - self.fitted[0] >= min(max(self.fitted[1], _FEWEST_NEW), _MOST_NEW)

    def save(self, store: Store, history: History) -> None:
        timeline, (text, arrays) = self.timeline, self.scaling.saved()
        text |= {
            key: getattr(self, key)
            for key in ("name", "attrs", "options", "keeps_grid", "held", "reopens", "fitted", "in_parts")
        }
        text["sensors"] = self.sensors.saved()
        text["calendar"], ending = timeline.calendar, history.file("")
        text["history"] = sorted(file.removesuffix(ending) for file in history.folder.files() if file.endswith(ending))
        arrays |= {key: getattr(timeline, key) for key in ("times", "edges", "pieces")}
        arrays |= {} if self.at is None else {"at": self.at}
        arrays |= {f"maps.{key}": values for key, values in self.maps.items()}
        history.address(_MEMORY).save_arrays(text=json.dumps(text), **arrays)

    @classmethod
    def of(cls, store: Store, attrs: dict[str, Any]) -> tuple[Memory, History]:
        """From a store with these root attributes."""
        require_known_format(store.location, attrs)
        with store.location.refusing("be reached"):
            if store.is_changing():
                raise RefusedError(f"{store.location}: it is being replaced; finish the command that makes it")
        if not str(attrs[MEMORY]).isalnum():
            raise RefusedError(f"{store.location}: its attribute {MEMORY} is damaged; {_AGAIN}")
        history = History(store.filter_home, attrs[MEMORY])
        with store.location.refusing("be carried on", f"its filter's state is lost or damaged, so {_AGAIN}"):
            for name in MODEL_FILES:
                (store.filter_home / name).load_arrays()
            arrays, groups = history.load(_MEMORY), dict[str, dict[str, np.ndarray]]()
            text = json.loads(str(arrays["text"]))
            text["options"] = _UNLESS_STATED | text["options"]
            for label, values in arrays.items():
                if "." in label:
                    groups.setdefault(label.partition(".")[0], {})[label.partition(".")[2]] = values
            maps, scaling = groups.pop("maps"), Scaling.of_saved(text, arrays)
            timeline = Timeline(arrays["times"], arrays["edges"], text["calendar"], arrays["pieces"])
            if "history" not in text:
                text |= (migrated := _of_format_1(arrays, groups, timeline, Region.of(scaling.grid.shape)))[0]
                history = replace(history, inline=migrated[1])
            present = history.folder.files()
            for name in (name for name in text["history"] if history.file(name) not in present):
                raise FileNotFoundError(history.file(name))
            return cls(
                text["name"], text["attrs"], text["options"], text["keeps_grid"], scaling, maps,
                with_sensor(arrays["at"]) if "at" in arrays else None, timeline,
                Sensors.of_saved(text.get("sensors", {})), text["held"], text["reopens"], tuple(text["fitted"]),
                text["in_parts"],
            ), replace(history, names=frozenset(text["history"]) - {_MEMORY})  # fmt: skip


def _of_format_1(
    arrays: Arrays, states: Mapping[str, Arrays], timeline: Timeline, whole: Region
) -> tuple[dict[str, Any], dict[str, Arrays]]:
    """What its text lacks, and its history. It kept the last frame's rows and the last two states in the memory."""
    count = len(timeline.times)
    inline = {state_name(whole.label, int(frame)): state for frame, state in states.items()}
    inline |= packed_frames([with_sensor(arrays["last_rows"])], timeline.edges, range(count - 1, count))
    return {"history": [], "held": count - 1, "reopens": count - 1, "fitted": (count, count), "in_parts": False}, inline
