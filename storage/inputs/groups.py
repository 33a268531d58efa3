"""Numbering passes, granules and layers from 0, in the order in which their rows come."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd

# A pass's number comes back in the next cycle, ten days or more later, and perhaps in a later mission.
_LONGEST_PAUSE_DAYS = 3.0


class Groups:
    def __init__(self) -> None:
        self._visits: dict[Hashable, list[tuple[float, float, int]]] = {}
        self._count = 0

    def numbered(self, owner: Hashable, labels: list[np.ndarray], times: np.ndarray | None = None) -> np.ndarray:
        """Rows of one owner with the same labels are one group, unless their times show separate visits.

        A row that lacks its first label is in none.
        """
        frame = pd.DataFrame({at: _comparable(label) for at, label in enumerate(labels)})
        times = np.full(len(frame), np.nan) if times is None else times
        keys = frame.groupby(list(frame.columns), sort=False).ngroup().to_numpy()
        order = np.lexsort((times, keys))
        breaks = (np.diff(keys[order]) != 0) | (np.diff(times[order]) > _LONGEST_PAUSE_DAYS)
        numbers, plain = np.full(len(frame), -1), frame.to_numpy(object)
        for rows in sorted(np.split(order, np.flatnonzero(breaks) + 1), key=np.min):
            key = tuple(plain[rows[0]])
            if key[0] not in ("", -np.inf):
                numbers[rows] = self._number((owner, key), np.fmin.reduce(times[rows]), np.fmax.reduce(times[rows]))
        return numbers

    def _number(self, key: Hashable, start: float, end: float) -> int:
        visits = self._visits.setdefault(key, [])
        for at, (first, last, number) in enumerate(visits):
            if not (start > last + _LONGEST_PAUSE_DAYS or end < first - _LONGEST_PAUSE_DAYS):
                visits[at] = np.fmin(first, start), np.fmax(last, end), number
                return number
        visits.append((start, end, self._count))
        self._count += 1
        return self._count - 1


def _comparable(label: np.ndarray) -> np.ndarray:
    """NaN equals nothing, not even itself."""
    return np.where(np.isnan(label), -np.inf, label) if label.dtype.kind == "f" else label
