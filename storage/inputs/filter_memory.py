"""What a filter's store remembers of its input and its settings, so that it can be carried on."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.scaling import Scaling
from upsweep.core.sensors import Sensors
from upsweep.storage.cf.calendars import standard_days
from upsweep.storage.inputs.points import with_sensor
from upsweep.storage.location import Location
from upsweep.storage.stores.store import MEMORY, MODEL_FILES, Store, memory_file, require_known_format

# A filter goes on as it was begun.
_UNLESS_STATED = {"transform": "none", "limits": ",", "robust": False, "support": "point"}
_UNLESS_STATED |= {"sensor": "none", "reference_sensor": None, "window": 0}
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

    `states` holds the arrays of the last two frames' states, and `last_rows` the last frame's measurements, so that
    more can join them.
    """

    name: str
    attrs: dict[str, str]
    options: dict[str, Any]
    keeps_grid: bool
    scaling: Scaling
    maps: dict[str, np.ndarray]
    at: np.ndarray | None
    timeline: Timeline
    last_rows: np.ndarray
    states: dict[str, dict[str, np.ndarray]]
    sensors: Sensors = field(default_factory=Sensors)

    def save(self, store: Store) -> None:
        timeline, (text, arrays) = self.timeline, self.scaling.saved()
        text |= {key: getattr(self, key) for key in ("name", "attrs", "options", "keeps_grid")}
        text["sensors"] = self.sensors.saved()
        text["calendar"], arrays["last_rows"] = timeline.calendar, self.last_rows
        arrays |= {key: getattr(timeline, key) for key in ("times", "edges", "pieces")}
        arrays |= {} if self.at is None else {"at": self.at}
        for group, parts in {"maps": self.maps, **self.states}.items():
            arrays |= {f"{group}.{key}": values for key, values in parts.items()}
        fingerprint = store.document()["attributes"]["upsweep_fingerprint"]
        _address(store, fingerprint).save_arrays(text=json.dumps(text), **arrays)

    @classmethod
    def of(cls, store: Store, attrs: dict[str, Any]) -> Memory:
        """From a store with these root attributes."""
        require_known_format(store.location, attrs)
        with store.location.refusing("be reached"):
            if store.is_changing():
                raise RefusedError(f"{store.location}: it is being replaced; finish the command that makes it")
        with store.location.refusing("be carried on", f"its filter's state is lost or damaged, so {_AGAIN}"):
            for name in MODEL_FILES:
                (store.filter_home / name).load_arrays()
            arrays, groups = _address(store, attrs[MEMORY]).load_arrays(), dict[str, dict[str, np.ndarray]]()
            text = json.loads(str(arrays["text"]))
            text["options"] = _UNLESS_STATED | text["options"]
            for label, values in arrays.items():
                if "." in label:
                    groups.setdefault(label.partition(".")[0], {})[label.partition(".")[2]] = values
            return cls(
                *(text[key] for key in ("name", "attrs", "options", "keeps_grid")),
                scaling=Scaling.of_saved(text, arrays),
                maps=groups.pop("maps"),
                at=with_sensor(arrays["at"]) if "at" in arrays else None,
                timeline=Timeline(arrays["times"], arrays["edges"], text["calendar"], arrays["pieces"]),
                last_rows=with_sensor(arrays["last_rows"]),
                sensors=Sensors.of_saved(text.get("sensors", {})),
                states=groups,
            )  # type: ignore[misc]


def _address(store: Store, fingerprint: Any) -> Location:
    if not str(fingerprint).isalnum():
        raise RefusedError(f"{store.location}: its attribute {MEMORY} is damaged; {_AGAIN}")
    return store.filter_home / memory_file(fingerprint)
