"""A table that needs no positions, as a dataset with a variable for each column."""

from __future__ import annotations

import csv
from contextlib import ExitStack
from itertools import chain, islice, pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from upsweep.core.errors import RefusedError
from upsweep.core.options.hurst import HurstOptions
from upsweep.storage.cf.times import DAYS
from upsweep.storage.formats.csv_tables import COMMENT, cells_of, names_and_units, opened_lines, require_few_columns
from upsweep.storage.formats.datasets import head_of, holds_arrays
from upsweep.storage.formats.frames import PARQUET, FramePiece, FrameTable, numbered
from upsweep.storage.formats.numerals import cleaned, is_numeral
from upsweep.storage.formats.tables import times_of
from upsweep.storage.location import Location
from upsweep.storage.source import DAMAGED, Source

ROWS = "_row"
_DATE = r"\d+[-/.]\w+[-/.]\d+.*"
_MOST_TITLES = 20


def open_columns(item: Any, options: HurstOptions, most_rows: int, files: ExitStack) -> Source | None:
    """None if the input holds arrays. A column that cannot be read is NaN, and its attribute `fault` says why."""
    source, units, word = Source(xr.Dataset()), dict[str, str](), "row"
    along = options.along
    if isinstance(item, pd.Series):
        item = item.to_frame("value" if item.name is None else item.name)
    if isinstance(item, pd.DataFrame):
        frame = item
    elif not (head := head_of(item) if isinstance(item, Location) else b"") or holds_arrays(head):
        return None
    elif head.startswith(PARQUET):
        import pyarrow.parquet

        source = Source(xr.Dataset(), item)
        with item.refusing("be read", DAMAGED):
            file = pyarrow.parquet.ParquetFile(files.enter_context(item.fs.open(item.path, "rb")))
            _require_few(source, file.metadata.num_rows, most_rows)
            frame = file.read().to_pandas(date_as_object=False)
    else:
        source, word = Source(xr.Dataset(), item), "line"
        frame, units = _csv(item, head, most_rows, options.decimal)
    _require_few(source, len(frame), most_rows)
    if word == "row":
        frame = _with_index(frame)
    if frame.empty:
        raise RefusedError(f"{source}: it has no rows; give a column of numbers")
    # The readers of points want positions and whole dates, and know the spellings of numbers and dates.
    taken = {name.lower() for name in frame.columns}
    wanted = {"y", "x", "day"} if {"year", "month"} <= taken else {"y", "x"}
    padded = frame.assign(**dict.fromkeys(wanted - taken, 1))
    table = FrameTable(source, padded, lambda: [padded], options, units, word)
    piece, variables = FramePiece(table, padded), dict[str, Any]()
    times = table.roles.time if along is None or along in table.roles.time else ()
    if along in frame.columns and not (times or table.is_numeric(str(along))):
        times = (str(along),)
    if len(times) > 1 or (times and table.is_dated(times[0])):
        days = times_of(table, piece) if len(times) > 2 else piece.days(*times)
        variables[times[0] if len(times) == 1 else "time"] = ROWS, days, {"units": DAYS}
    for name in [name for name in frame.columns if name not in variables]:
        # Neither numbers nor dates may be passed over for their spelling: another column, or the rows, would stand in.
        first = cleaned(frame[name].iloc[:1])
        is_numeric = table.is_numeric(name)
        attrs = table.attrs(name) if is_numeric else {"units": DAYS}
        if is_numeric or (name not in times and first.str.match(r"\d").all()):
            try:
                variables[name] = ROWS, piece.numbers(name) if is_numeric else piece.days(name), attrs
            except RefusedError as error:
                if is_numeric or first.str.fullmatch(_DATE).all():
                    variables[name] = ROWS, np.full(len(frame), np.nan), {**attrs, "fault": str(error)}
    return Source(xr.Dataset(variables), source.location)


def _require_few(source: Source, rows: int, most: int) -> None:
    if rows > most:
        raise RefusedError(f"{source}: it has more than the limit of {most:,} rows; give a part of it")


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    """An index that is not the rows' own numbers says where they are, as after `dropna`."""
    index = frame.index
    if isinstance(index, pd.PeriodIndex):
        frame = frame.set_axis(index := index.to_timestamp())
    if index.names == [None] and index.dtype.kind in "Mmiuf" and not index.equals(pd.RangeIndex(len(index))):
        name = "time" if index.dtype.kind in "Mm" else "index"
        frame = frame if name in frame.columns else frame.rename_axis(name)
    return numbered(frame, 0)


def _csv(location: Location, head: bytes, most_rows: int, decimal: str | None) -> tuple[pd.DataFrame, dict[str, str]]:
    """Text, indexed by line, and the columns' units. An empty row is kept, since it may be a gap."""
    with opened_lines(location, head) as text:
        numbered = ((at, line) for at, line in enumerate(text, 1) if not COMMENT.match(line))
        first = next((pair for pair in numbered if pair[1].strip()), (0, ""))
        lines = list(chain([first], islice(numbered, most_rows + 1)))
    try:
        lines = lines[_titles([line for _, line in lines[: _MOST_TITLES + 2]]) :]
        second = next((line for _, line in lines[1:] if line.strip()), "")
        is_one_column = decimal == "comma" and is_numeral(pd.Series([lines[0][1].strip()])).all()
        separator = next(
            (one for one in ("" if is_one_column else "\t;|, ") if one in lines[0][1] and one in second.rstrip("\r\n")),
            "\0",
        )
        require_few_columns(location, len(cells_of(lines[0][1], separator)))
        rows = [cells_of(line, separator) for _, line in lines]
    except csv.Error as error:
        raise RefusedError(f"{location}: it is not CSV ({error}); check the quotes") from None
    top = cleaned(pd.Series(rows[0], dtype=str))
    names, units = [f"column{at}" for at in range(1, len(top) + 1)], {}
    if not is_numeral(top).any() and (top != "").any():
        names, stated = names_and_units(rows[0])
        units, rows, lines = dict(zip(names, stated, strict=True)), rows[1:], lines[1:]
    for (at, _), cells in zip(lines, rows, strict=True):
        if len(cells) != len(names) and any(cells):
            raise RefusedError(f"{location}: line {at:,} has {len(cells)} cells, not {len(names)}; correct that line")
    rows = [cells if any(cells) else [""] * len(names) for cells in rows]
    frame = pd.DataFrame(rows, [at for at, _ in lines], names, dtype="string[pyarrow]")
    # A separator at the end of each line makes no column.
    ends_empty = len(names) > 1 and top.iloc[-1] == "" and not any(row[-1] for row in rows)
    return frame.iloc[:, :-1] if ends_empty else frame, units


def _titles(lines: list[str]) -> int:
    """How many lines, each of one cell at most, stand above a header of several."""
    for at, (line, following) in enumerate(pairwise(lines)):
        for separator in "\t;|,":
            cells = cleaned(pd.Series(cells_of(line, separator), dtype=str))
            if is_numeral(cells).any():
                return 0
            if (cells != "").sum() > 1 and separator in following:
                return at
    return 0
