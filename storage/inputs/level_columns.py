"""Whether a table's column holds levels, as in casts at standard depths, or just describes each row."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from upsweep.core.errors import RefusedError
from upsweep.core.options.common import ReadOptions
from upsweep.core.where import Where
from upsweep.storage.cf.levels import is_plainly_level
from upsweep.storage.formats.tables import Table, times_of
from upsweep.storage.inputs.screening import Screen
from upsweep.storage.products.reader import Product

# The most values of a column that are levels: if places recur at several of them, and if they do not.
_FEW, _VERY_FEW, _ROWS_AT_A_LEVEL = 100, 12, 10
_MOST_SAMPLED = 200_000


class Census:
    """What the usable rows hold in the columns that may be levels. Its sample has all rows of some places."""

    def __init__(self, most: int) -> None:
        """A column with over the `most` distinct values is counted no further."""
        self._most = most
        self.missing: dict[str, int] = {}
        self._distinct: dict[str, set[Any]] = {}
        self._sample, self._one_in, self._count, self._is_timed = pd.DataFrame(), 1, 0, False

    def count(self, product: Product, table: Table, name: str, columns: list[str], options: ReadOptions) -> Any:
        """Returns the distinct rows of the columns, under their names in lower case."""
        screen, roles = Screen.of(product, table, name, options), table.roles
        distinct = pd.DataFrame(columns=[each.lower() for each in columns])
        for piece in table.pieces():
            screen.apply(values := piece.numbers(name), piece, None)
            kept, times = np.isfinite(values), times_of(table, piece)
            rows = pd.DataFrame({each.lower(): piece.labels(each)[kept] for each in columns}).replace("", np.nan)
            for each in columns:
                self.missing[each] = self.missing.get(each, 0) + int(rows[each.lower()].isna().sum())
                self._distinct.setdefault(each.lower(), set()).update(
                    rows[each.lower()].dropna().unique()[: self._most + 1]
                )
            few = [each for each in rows if len(self._distinct[each]) <= self._most]
            distinct = pd.concat([part for part in (distinct, rows[few]) if len(part)] or [distinct]).drop_duplicates()
            hours = 0 if times is None else np.floor(times[kept] * 24)
            places = pd.DataFrame({"y": piece.numbers(roles.y)[kept], "x": piece.numbers(roles.x)[kept], "t": hours})
            self._add(rows.set_axis(pd.util.hash_pandas_object(places, index=False).to_numpy()))
            self._is_timed |= times is not None
            if not few:
                break
        return distinct

    def _add(self, rows: pd.DataFrame) -> None:
        self._count += len(rows)
        self._sample = pd.concat([self._sample, rows[rows.index % self._one_in == 0]])
        while len(self._sample) > _MOST_SAMPLED and self._sample.index.nunique() > _FEW:
            self._one_in *= 2
            self._sample = self._sample[self._sample.index % self._one_in == 0]

    def overflows(self, name: str) -> bool:
        return len(self._distinct.get(name.lower(), ())) > self._most

    def has_few(self, columns: list[str]) -> bool:
        return any(len(self._distinct.get(name.lower(), ())) <= _FEW for name in columns)

    def are_levels(self, name: str, subject: str, options: ReadOptions) -> bool:
        count = len(self._distinct.get(name.lower(), ()))
        if count < 2:
            return False
        is_plain = is_plainly_level(name)
        is_screened = options.where and name.lower() in map(str.lower, Where(options.where).names)
        in_profiles = (self._sample[name.lower()].groupby(level=0).transform("nunique") > 1).mean() > 0.5
        if in_profiles and count > _FEW and not is_screened and (is_plain or self._is_timed):
            raise RefusedError(
                f"{subject} has profiles at over {_FEW} values of {name!r}; round those to standard levels, "
                "keep one layer with --where, or pool all with --by none"
            )
        if in_profiles:
            return count <= _FEW
        return is_plain and not is_screened and count <= min(_VERY_FEW, self._count / _ROWS_AT_A_LEVEL)
