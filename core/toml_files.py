"""Reading the TOML files that users type, with errors that name the key and never repeat a value."""

from __future__ import annotations

import difflib
import io
import json
import re
import tomllib
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from upsweep.core.errors import RefusedError

Model = TypeVar("Model", bound=BaseModel)
_LARGEST_TOML, _DEEPEST = 2**20, 16
# The parser's time and memory grow as the square of a dotted key's parts.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){24}""")
_CURLY_QUOTES = re.compile("[\u2018\u2019\u201c\u201d\u201e]")


def decoded(file: Any, head: bytes) -> io.TextIOWrapper:
    """UTF-8, unless the byte-order mark in the first three bytes says UTF-16; with any line ends."""
    return io.TextIOWrapper(file, json.detect_encoding(head[:3]), errors="replace")


def read_text(path: str, most_bytes: int) -> str:
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(most_bytes + 1)
    except (OSError, ValueError, RuntimeError) as error:
        raise RefusedError(f"{path}: cannot be read ({getattr(error, 'strerror', error)}); check the path") from None
    if len(content) > most_bytes:
        raise RefusedError(f"{path}: it is larger than {most_bytes >> 20} MiB; check the path, or split a long list")
    if "\0" in (text := decoded(io.BytesIO(content), content).read()):
        raise RefusedError(f"{path}: it is not UTF-8 text; check the path, or save it as UTF-8")
    return text


def _parsed(path: str) -> dict[str, Any]:
    text = read_text(path, _LARGEST_TOML)
    too_deep = RefusedError(f"{path}: its tables or lists are nested more than {_DEEPEST} deep; flatten them")
    if _LONG_KEY.search(text):
        raise too_deep
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise too_deep from None
    except ValueError as error:
        raise RefusedError(f"{path}: it is not valid TOML ({error}); {_advice(text, str(error))}") from None
    level: list[Any] = [content]
    for _ in range(_DEEPEST):
        inside = (item for each in level for item in (each.values() if isinstance(each, dict) else each))
        level = [item for item in inside if isinstance(item, dict | list)]
    if level:
        raise too_deep
    # In a comment such a letter does no harm; in a path it would name another file.
    if "\N{REPLACEMENT CHARACTER}" in repr(content):
        raise RefusedError(f"{path}: a value has a letter that is not UTF-8; save the file as UTF-8")
    return content


def _advice(text: str, error: str) -> str:
    found = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1 if found else -1]
    if _CURLY_QUOTES.search(line):
        return 'use straight quotes, "like these"'
    if "\N{NO-BREAK SPACE}" in line:
        return "type its spaces again, as one is a no-break space"
    if "\\" in line:
        return "write paths with /, or between 'single quotes'"
    if re.search(r"= *[+-]?\d+,\d+\s*(#|$)", line):
        return "write decimals with a point, and put a pair of numbers in quotes"
    if "Invalid value" in error:
        return "put text in quotes, and write true and false in lower case"
    return "mend that line"


def read_toml(path: str, model: type[Model]) -> Model:
    try:
        return model.model_validate(_parsed(path))
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and is the better thing to tell.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        key = str(fault["loc"][0]) if fault["loc"] else ""
        if fault["type"] == "extra_forbidden" and len(fault["loc"]) == 1:
            close = difflib.get_close_matches(key.lower(), model.model_fields, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"there are {', '.join(model.model_fields)}"
            raise RefusedError(f"{path}: no key is called {key!r}; {hint}") from None
        if fault["type"] in ("missing", "extra_forbidden"):
            key = ".".join(map(str, fault["loc"]))
            problem = "is missing; add it" if fault["type"] == "missing" else "is not known; remove it"
            raise RefusedError(f"{path}: the key {key!r} {problem}") from None
        reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        raise RefusedError(f"{path}: {key + ': ' if key else ''}{reason}") from None
