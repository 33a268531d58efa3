"""One of the depths, levels, bands or members of an input. Each is a field of its own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

Value = int | float | str


@dataclass(frozen=True)
class Level:
    """`at` gives each name's value. The `columns` among them pick rows, and the others an index of a dimension.

    Its steps must cover the days of `span` too, so that all levels have the same.
    """

    at: dict[str, Value]
    columns: frozenset[str] = frozenset()
    span: tuple[float, ...] = ()

    def __str__(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in self.at.items())


def level_value(label: Any) -> Value:
    """One file may hold in single precision what another holds in double."""
    if isinstance(label, str | bytes):
        return label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    value = float(label) if float(label).is_integer() else float(str(np.float32(label)))
    return int(value) if value.is_integer() else value


def is_at(labels: np.ndarray, value: Value) -> np.ndarray:
    distinct, places = np.unique(labels, return_inverse=True)
    return np.array([level_value(label) == value for label in distinct], bool)[places].reshape(labels.shape)
