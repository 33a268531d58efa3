"""The keywords of PDS3 labels, and of the VICAR headers that some of their images have."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, field

from upsweep.core.errors import RefusedError
from upsweep.storage.location import Location
from upsweep.storage.source import DAMAGED

_LONGEST, _LONGEST_POINTER = 2**16, 300
_START = re.compile(rb"(\xef\xbb\xbf)?\s*+(?>/\*[^\r\n]*?(?:\*/|[\r\n])\s*)*+(CCSD3Z|NJPL1I|PDS_VERSION_ID)")
_QUOTED = r""""[^"]*"|'[^'\r\n]*'"""
# Early labels let a comment run to the end of its line.
_COMMENT = re.compile(rf"({_QUOTED})|/\*[^\r\n]*?(?:\*/|(?=[\r\n])|\Z)")
_STATEMENT = re.compile(rf"(\^?\w+)(?:[ \t]*=\s*({_QUOTED}|\([^()]*\)|\{{[^{{}}]*\}}|[^\r\n]*))?")
_QUANTITY = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?)\s*(?:<([^<>]*)>)?", re.ASCII)


def is_pds(head: bytes) -> bool:
    return bool(_START.match(head))


def is_vicar(head: bytes) -> bool:
    return head.startswith(b"LBLSIZE=")


@dataclass(frozen=True, eq=False)
class Label:
    """`values` holds the first of each keyword, at any depth; `objects` holds each object's own, by its kind."""

    location: Location
    values: dict[str, str] = field(default_factory=dict)
    objects: list[tuple[str, Label]] = field(default_factory=list)

    @classmethod
    def of_pds(cls, location: Location) -> Label:
        label, inside = cls(location), list[Label]()
        for found in _STATEMENT.finditer(_COMMENT.sub(lambda part: part[1] or " ", _start_of(location))):
            key, value = found[1].upper(), (found[2] or "").strip().strip("\"'").strip()
            if key == "END":
                return label
            if key == "OBJECT":
                inside.append(cls(location))
                label.objects.append((value.upper(), inside[-1]))
            elif key == "END_OBJECT":
                del inside[-1:]
            elif found[2] is not None:
                for holder in (label, *inside[-1:]):
                    holder.values.setdefault(key, value)
        raise RefusedError(f"{location}: its label has no END in its first {_LONGEST >> 10} KiB; {DAMAGED}")

    @classmethod
    def of_vicar(cls, location: Location) -> Label:
        text = _start_of(location)
        size = re.match(r"LBLSIZE= *([0-9]{1,9})", text)
        pairs = re.findall(r"\b(\w++) *+= *+('[^']*'|[^\s\0]+)", text[: int(size[1]) if size else 0])
        return cls(location, {key: value.strip("'") for key, value in reversed(pairs)})

    def part(self, kind: str) -> Label:
        """The first object whose kind starts so, if none is just that."""
        found = sorted((pair for pair in self.objects if pair[0].startswith(kind)), key=lambda pair: pair[0] != kind)
        if not found:
            raise RefusedError(f"{self.location}: its label describes no {kind}; name an image, or its own label")
        return found[0][1]

    def text(self, key: str) -> str:
        return self.values.get(key, "").upper()

    def quantity(self, key: str) -> tuple[float, str]:
        """A number and its unit, if any."""
        found = _QUANTITY.fullmatch(self.text(key))
        if not (found and math.isfinite(float(found[1]))):
            fault = f"has {key} = {self.values[key][:40]!r}, not a number" if key in self.values else f"lacks {key}"
            raise RefusedError(f"{self.location}: its label {fault}; {DAMAGED}")
        return float(found[1]), (found[2] or "").strip()

    def number(self, key: str, default: float | None = None) -> float:
        return default if default is not None and self.text(key) in ("", "N/A") else self.quantity(key)[0]

    def count(self, key: str) -> int:
        value = self.number(key)
        if value < 1 or value % 1:
            raise RefusedError(f"{self.location}: its label has {key} = {value:g}, not a count; {DAMAGED}")
        return int(value)

    def pointer(self, key: str) -> tuple[Location, int]:
        """The file that holds an object, and the byte at which it starts."""
        text = re.sub(r"\s\s+", " ", self.values.get(f"^{key}", ""))
        text = text if len(text) <= _LONGEST_POINTER else ""
        found = re.fullmatch(r"""\(?\s*(?:["']?([^"',]*\.[^"',]*)["']?)?[\s,]*(?:([0-9]+)\s*(<BYTES>)?)?\s*\)?""", text)
        if not (text and found and int(found[2] or 1)):
            raise RefusedError(f"{self.location}: its label does not say where the {key} is; {DAMAGED}")
        start = int(found[2] or 1) - 1
        start *= self.count("RECORD_BYTES") if start and not found[3] else 1
        if not found[1]:
            return self.location, start
        name = re.split(r"[/\\\]]", found[1].strip())[-1]
        if not (location := beside(self.location, name)):
            raise RefusedError(f"{self.location}: it describes {name}, which is not beside it; put both in one folder")
        return location, start


def beside(location: Location, name: str) -> Location | None:
    """Labels spell names in capitals, and most copies of the archive in lower case."""
    stem, dot, suffix = name.rpartition(".")
    names = dict.fromkeys((name, name.lower(), name.upper(), stem + dot + suffix.lower()))
    with location.refusing("be read"):
        return next((other for each in names if (other := location.parent / each).is_file()), None)


def _start_of(location: Location) -> str:
    with location.refusing("be read"), location.fs.open(location.path, "rb", cache_type="none") as file:
        return str(file.read(_LONGEST).decode("latin-1"))
