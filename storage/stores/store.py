"""A Zarr store of upsweep's, as it lies on the storage: its documents, and which of its files are whose."""

from __future__ import annotations

import json
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import zarr

from upsweep.core.errors import RefusedError
from upsweep.storage.location import Location

# The contents of a zarr.json.
Document = dict[str, Any]

# Only a store that holds a filter differs in the second.
FORMAT, FILTER_FORMAT = 1, 2
DOCUMENT = "zarr.json"
# What a filter keeps in a finished store so as to be carried on, and the root attribute that names its memory.
FILTER, MEMORY = ".upsweep-filter", "upsweep_memory"
MODEL_FILES = "model.npz", "background.npz"
# A field that Zarr readers do not know, and so must stop at. It keeps them from a store that is changing.
GUARD = "upsweep is replacing this result; read its consolidated metadata, or run the command again"
# Where an array cannot be deleted, it becomes an empty group.
TOMBSTONE = {"zarr_format": 3, "node_type": "group", "attributes": {"upsweep_retired": True}}
# Zarr 3 has two ways to name chunks, c/0/1 and 0/1. So an array's new chunks can lie unseen beside its old ones.
USUAL_KEYS = {"name": "default", "configuration": {"separator": "/"}}
SPARE_KEYS = {"name": "v2", "configuration": {"separator": "/"}}
# Unfinished stores of the first release hold their working files here.
_WORKING = ".upsweep"
_ARRAY_FILE = re.compile(r"(zarr|zarr\.json|(c|\d+)(/\d+)*)(\.[0-9a-f]{32}\.partial)?")


def require_known_format(location: Location, attrs: dict[str, Any]) -> None:
    if str(attrs.get("upsweep_format", FORMAT)) not in (str(FORMAT), str(FILTER_FORMAT)):
        raise RefusedError(f"{location}: it has format {attrs['upsweep_format']}, from a newer upsweep; upgrade")


def listed_variables(attrs: dict[str, Any]) -> set[str]:
    """The arrays that upsweep wrote."""
    try:
        return set(json.loads(attrs["upsweep_variables"]))
    except (KeyError, TypeError, ValueError):
        return set()


def is_of_filter(file: str, memory: str | None) -> bool:
    """Whether the filter with this memory needs a file of its store."""
    folder, _, name = file.rpartition("/")
    return bool(memory) and folder == FILTER and (name in MODEL_FILES or name.endswith(f"-{memory}.npz"))


def chunk_key(chunk: str, array: Document) -> str:
    """The file of a chunk that is named in the usual way, such as t/c/0/1, in this array."""
    if array["chunk_key_encoding"]["name"] == USUAL_KEYS["name"]:
        return chunk
    name, _, index = chunk.rpartition("/c")
    return name + (index or "/0")


def is_ours(file: str, arrays: set[str]) -> bool:
    """Whether upsweep wrote a file of a store in which it wrote these arrays."""
    top, _, rest = file.partition("/")
    is_root = top.startswith(f"{DOCUMENT}.") and _ARRAY_FILE.fullmatch(top)
    return bool(top in (_WORKING, FILTER) or is_root or (top in arrays and _ARRAY_FILE.fullmatch(rest)))


@dataclass(frozen=True)
class Store:
    location: Location

    @property
    def filter_home(self) -> Location:
        return self.location / FILTER

    def attrs(self, placed: Iterable[str] = ()) -> dict[str, Any] | None:
        """None if nothing is here but parts of the arrays that a run has `placed`; empty if it is not upsweep's."""
        if self.location.is_file():
            return {}
        try:
            attrs = self.document()["attributes"]
        except FileNotFoundError:
            arrays = set(placed)
            return None if all(is_ours(file, arrays) for file in self.location.files()) else {}
        except (ValueError, KeyError, TypeError):
            return {}
        return attrs if isinstance(attrs, dict) and "upsweep_fingerprint" in attrs else {}

    def document(self, node: str = "") -> Document:
        return json.loads((self.location / f"{node}/{DOCUMENT}".lstrip("/")).read())

    def nodes(self, group: str = "") -> dict[str, Document]:
        """Each array and group below the root, by its own document. A damaged one is left out."""
        found = dict[str, Document]()
        for name, entry in sorted((self.location / group if group else self.location).entries().items()):
            if entry["type"] == "file" or name in (_WORKING, FILTER):
                continue
            try:
                document = self.document(node := f"{group}/{name}".lstrip("/"))
            except (FileNotFoundError, NotADirectoryError, ValueError):
                continue
            if document != TOMBSTONE:
                found |= {node: document} | (self.nodes(node) if document.get("node_type") == "group" else {})
        return found

    def is_changing(self) -> bool:
        # s3fs lists the parent of a folder that is not there, and that may hold a whole campaign.
        return self.location.exists() and any(GUARD in document for document in self.nodes().values())

    def write_document(self, node: str, document: Document) -> None:
        (self.location / f"{node}/{DOCUMENT}".lstrip("/")).write(json.dumps(document, indent=2).encode())

    def write_root(self, attrs: dict[str, Any], nodes: dict[str, Document] | None = None) -> None:
        """With `nodes` it is consolidated: xarray then reads this one document, and no other."""
        consolidated = {"kind": "inline", "must_understand": False, "metadata": dict(sorted((nodes or {}).items()))}
        root = {"zarr_format": 3, "node_type": "group", "attributes": attrs}
        self.write_document("", root if nodes is None else root | {"consolidated_metadata": consolidated})

    def array(self, name: str, mode: Any = "r") -> zarr.Array[Any]:
        array = zarr.open_array(self.location.zarr_store(read_only=mode == "r"), path=name, mode=mode, zarr_format=3)
        # Otherwise a chunk of NaN is not stored, and could not be told from one that was lost.
        return array.with_config({"write_empty_chunks": True})

    def lost(self, chunks: Iterable[str]) -> set[str]:
        """Those of these chunks, named in the usual way, that are not here."""
        files, arrays = self.location.files(), self.nodes()
        return {
            chunk
            for chunk in chunks
            if (name := chunk.partition("/")[0]) not in arrays or chunk_key(chunk, arrays[name]) not in files
        }

    def torn(self, chunks: Iterable[str]) -> set[str]:
        """Those of these chunks that cannot be unpacked."""
        arrays, found = dict[str, zarr.Array[Any]](), set()
        for chunk in chunks:
            name, _, index = chunk.rpartition("/c/")
            if name not in arrays:
                arrays[name] = self.array(name)
            try:
                arrays[name].blocks[tuple(map(int, index.split("/")))]
            except (RuntimeError, ValueError):
                found.add(chunk)
        return found

    def delete(self) -> None:
        """All that upsweep wrote. The root goes last, as it tells what that is."""
        if attrs := self.attrs():
            arrays = listed_variables(attrs)
            self.location.discard([file for file in self.location.files() if is_ours(file, arrays)])
            self.location.discard([DOCUMENT])
