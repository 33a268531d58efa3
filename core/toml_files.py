"""Reading the TOML files that users type, with errors that name the key and never repeat a value."""

from __future__ import annotations

import codecs
import difflib
import tomllib
from pathlib import Path
from typing import TypeVar

from pydantic import BaseModel, ValidationError

from upsweep.core.errors import RefusedError

Model = TypeVar("Model", bound=BaseModel)
_MOST_BYTES = 2**26


def read_text(path: str) -> str:
    """As Windows saves it too: with a byte-order mark, in UTF-16, or in its own code page."""
    try:
        with Path(path).expanduser().open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise RefusedError(f"{path}: cannot be read ({error.strerror}); check the path") from None
    if len(content) > _MOST_BYTES:
        raise RefusedError(f"{path}: it is larger than {_MOST_BYTES >> 20} MiB; check the path")
    wide = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("cp1252", errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_toml(path: str, model: type[Model]) -> Model:
    try:
        return model.model_validate(tomllib.loads(read_text(path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise RefusedError(f"{path}: it is not valid TOML ({error}); mend that line") from None
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and is the better thing to tell.
        fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        key = str(fault["loc"][0]) if fault["loc"] else ""
        if fault["type"] == "extra_forbidden" and len(fault["loc"]) == 1:
            close = difflib.get_close_matches(key, model.model_fields, 1)
            hint = f"did you mean {close[0]!r}?" if close else f"there are {', '.join(model.model_fields)}"
            raise RefusedError(f"{path}: no key is called {key!r}; {hint}") from None
        if fault["type"] in ("missing", "extra_forbidden"):
            key = ".".join(map(str, fault["loc"]))
            problem = "is missing; add it" if fault["type"] == "missing" else "is not known; remove it"
            raise RefusedError(f"{path}: the key {key!r} {problem}") from None
        reason = fault["msg"].removeprefix("Value error, ").replace("Input should", "it should")
        raise RefusedError(f"{path}: {key + ': ' if key else ''}{reason}") from None
