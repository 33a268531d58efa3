"""What an input says of its sensors: in columns, along dimensions, or in attributes."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from upsweep.core.errors import RefusedError
from upsweep.core.sensors import LABELS, MOST_SENSORS, SENSOR, SOURCE, Identity, Sensors
from upsweep.storage.formats.array_tables import ArrayPiece, ArrayTable
from upsweep.storage.formats.tables import Piece, Table
from upsweep.storage.products.reader import Product
from upsweep.storage.source import listed

# In a store of ingest: the root attribute that lists the identities, and the variable that numbers them.
STORED_SENSORS, STORED_SENSOR = "upsweep_sensors", "upsweep_sensor"
_UNKNOWN = "unknown"


def asked_of(options: Any) -> str | None:
    """--sensor, which not every reader of measurements has."""
    return getattr(options, "sensor", None)


def is_pooled(asked: str | None) -> bool:
    return (asked or "").strip().lower() == "none"


def may_name_sensors(name: str, asked: str | None) -> bool:
    return name.strip().lower() in (*LABELS, STORED_SENSOR, (asked or "").strip().lower())


@dataclass(frozen=True, eq=False)
class Labels:
    """By label: the values that are `fixed` for a whole input, and the `columns` of those that vary.

    A store of ingest has the `stored` identities instead.
    """

    table: Table
    fixed: dict[str, str]
    columns: dict[str, str]
    stored: tuple[Identity, ...] = ()

    @classmethod
    def of(cls, product: Product, table: Table, name: str, asked: str | None) -> Labels:
        if is_pooled(asked):
            return cls(table, {}, {})
        dataset, keys = table.source.dataset, (asked.strip().lower(),) if asked else LABELS
        stored = _stored(table)
        names = [*table.names, *(map(str, dataset[name].dims) if isinstance(table, ArrayTable) else ())]
        if stored and not (asked and _named([*names, *map(str, dataset.attrs)], keys[0], asked)):
            return cls(table, {}, {SENSOR: STORED_SENSOR} if STORED_SENSOR in names else {}, stored)
        own = {"mission": product.mission, "product": product.name} if product.mission else {}
        # A track product's other attributes may list every satellite that it has ever used.
        attrs: Mapping[Any, Any] = own if own and not asked else {**own, **dataset.attrs, **table.attrs(name)}
        fixed, columns = {}, {}
        for key in (*keys, *["product"] * bool(own and not asked)):
            label = SENSOR if asked else key
            if column := _named([each for each in names if each != name], key, asked):
                columns[label] = column
            elif (attr := _named(list(map(str, attrs)), key, asked)) and (text := _text(attrs.get(attr))):
                fixed[label] = text
        if asked and not (fixed or columns):
            others = [each for each in dict.fromkeys([*names, *map(str, attrs)]) if each != name]
            raise RefusedError(
                f"{table.source}: no column, dimension or attribute beside {name!r} is called {asked!r}; give --sensor "
                f"none, or one of: {listed(others)}"
            )
        return cls(table, fixed, columns)

    @property
    def vary_by_pixel(self) -> bool:
        dataset, grid = self.table.source.dataset, self.table.grid
        return bool(grid and any(set(dataset[name].dims) & set(grid.dims) for name in self.columns.values()))

    def of_rows(self, piece: Piece, kept: np.ndarray) -> tuple[list[Identity], np.ndarray]:
        """The identities among the kept rows, as they appear, and each row's index among them.

        A column's values are not told apart far beyond the limit.
        """
        codes, texts = np.zeros(int(kept.sum()), np.int64), {}
        for label, name in self.columns.items():
            own, values = pd.factorize(self._read(piece, name)[kept], use_na_sentinel=False)
            own, spelt = own.clip(max=4 * MOST_SENSORS), [self._spelt(name, v) for v in values[: 4 * MOST_SENSORS + 1]]
            codes, texts[label] = codes * len(spelt) + own, (own, spelt)
        codes = pd.factorize(codes)[0]
        firsts = np.unique(codes, return_index=True)[1]
        found = [self.fixed | {label: spelt[own[at]] for label, (own, spelt) in texts.items()} for at in firsts]
        if self.stored:
            return [self._of_store(each.get(SENSOR, "0")) for each in found], codes
        return [{key: each[key] for key in (*LABELS, "product") if key in each} for each in found], codes

    def _read(self, piece: Piece, name: str) -> np.ndarray:
        if isinstance(piece, ArrayPiece) and not self.table.is_numeric(name):
            return piece.objects(name)
        return piece.labels(name)

    def _spelt(self, name: str, value: Any) -> str:
        attrs = self.table.attrs(name)
        meanings = zip(
            np.ravel(attrs.get("flag_values", ())), str(attrs.get("flag_meanings", "")).split(), strict=False
        )
        return {_text(flag): meaning for flag, meaning in meanings}.get(text := _text(value), text) or _UNKNOWN

    def _of_store(self, number: str) -> Identity:
        if not (number.isdigit() and int(number) < len(self.stored)):
            raise RefusedError(f"{self.table.source}: a chunk of {STORED_SENSOR!r} is missing; run ingest again")
        return self.stored[int(number)]


def _stored(table: Table) -> tuple[Identity, ...]:
    try:
        listing = json.loads(table.source.dataset.attrs.get(STORED_SENSORS, "[]"))
        return tuple({str(key): str(value) for key, value in each.items()} for each in listing)
    except (TypeError, ValueError, AttributeError):
        raise RefusedError(f"{table.source}: its {STORED_SENSORS} was changed; run ingest again") from None


def _named(names: list[str], key: str, asked: str | None) -> str | None:
    return asked if asked in names else next((name for name in names if name.strip().lower() == key), None)


def _text(value: Any) -> str:
    if isinstance(value, list | tuple | np.ndarray):
        return " ".join(map(_text, np.ravel(value)))
    if value is None or pd.isna(value):
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


def stored_attrs(sensors: Sensors) -> dict[str, str]:
    """For a store of ingest. One sensor without labels stays so."""
    is_known = sensors.are_several or any(SOURCE not in identity for identity in sensors.identities)
    return {STORED_SENSORS: json.dumps(sensors.identities)} if is_known else {}
