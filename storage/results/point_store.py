"""The store that `ingest` makes of points: one chunked array for each column."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from upsweep.core.region import Region
from upsweep.storage.cf.times import DAYS
from upsweep.storage.inputs.point_sources import GROUP, POINT_STORE
from upsweep.storage.inputs.points import Points, row_bytes
from upsweep.storage.inputs.sensor_labels import STORED_SENSOR, STORED_SENSORS, stored_attrs
from upsweep.storage.location import Location
from upsweep.storage.results.output import Output
from upsweep.storage.results.template import Table, Template


class PointStore:
    def __init__(self, points: Points, location: Location) -> None:
        self._points = points
        digest = hashlib.sha256()
        with_sd, timed, grouped, count = 0, 0, 0, points.rows.count
        for rows in points.rows:
            digest.update(row_bytes(rows))
            with_sd += int((rows["sd"] > 0).sum())
            timed += int(np.isfinite(rows["time"]).sum())
            grouped += int((rows["group"] >= 0).sum())

        name, unit = points.name, {"units": points.planar_unit} if points.planar_unit else {}
        columns: dict[str, tuple[str, Mapping[str, Any]]] = {"y": ("y", unit), "x": ("x", unit)}
        if points.spherical:
            columns = {
                "lat": ("y", {"standard_name": "latitude", "units": "degrees_north"}),
                "lon": ("x", {"standard_name": "longitude", "units": "degrees_east"}),
            }
        if timed:
            columns["time"] = "time", {"standard_name": "time", "units": DAYS, "calendar": "proleptic_gregorian"}
        placed = {"coordinates": " ".join(columns)}
        columns[name] = "value", points.attrs | placed
        if with_sd:
            units = {"units": points.attrs["units"]} if "units" in points.attrs else {}
            columns[f"{name}_sd"] = "sd", {"long_name": f"standard error of {name}"} | units | placed
        if grouped:
            columns[GROUP] = "group", {"long_name": "the pass, granule or layer; -1 where there is none"} | placed
        known = stored_attrs(points.sensors)
        if points.sensors.are_several:
            columns[STORED_SENSOR] = "sensor", {"long_name": f"index among {STORED_SENSORS}"} | placed
            digest.update(known[STORED_SENSORS].encode())
        self._columns = {column: part for column, (part, _) in columns.items()}

        sizes = {"point": count}
        tables = {
            column: Table(sizes, dict(attrs), "int64" if column in (GROUP, STORED_SENSOR) else "float64")
            for column, (_, attrs) in columns.items()
        }
        # A lost chunk reads as missing values, which only a column without gaps gives away.
        gapless = [column for column in columns if {"time": timed, GROUP: grouped}.get(column, count) == count]
        stated = json.dumps({"on_tracks": points.on_tracks, "gapless": gapless})
        self.output = Output(
            location,
            Template.of_tables(tables),
            [Region.of((1, 1))],
            points.sources,
            {"retrieval": "ingest", "data": digest.hexdigest(), "points": stated},
            {"title": f"{name}, as measured", "featureType": "point", "upsweep_variable": name, POINT_STORE: stated}
            | known,
        )

    def write(self, _: Region) -> None:
        first = 0
        for rows in self._points.rows:
            for column, part in self._columns.items():
                self.output.draft.write_table(column, rows[part], first)
            first += len(rows)
