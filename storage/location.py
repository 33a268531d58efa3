"""Addresses on disk or in object storage, and small whole-file operations on them."""

from __future__ import annotations

import errno
import fnmatch
import glob
import io
import os
import re
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import fsspec
import numpy as np
import zarr.storage

from upsweep.core.errors import RefusedError, UpsweepError
from upsweep.core.messages import first_line, redacted

_REMOTE_ADVICE = "check the address, the network and the credentials (for S3: AWS_ENDPOINT_URL, AWS_PROFILE)"
_S3_OPTIONS = {
    # A cached listing hides what another worker has just written.
    "use_listings_cache": False,
    "config_kwargs": {"connect_timeout": 5},
}
_PASSING_ERRORS = {errno.ENOSPC, errno.EDQUOT, errno.EBUSY, errno.EMFILE, errno.ENOMEM, errno.EFBIG, errno.ESTALE}
# A server that fails at the first request has more likely been misnamed than gone down.
_FIRST_REQUESTS = ("be reached", "be listed")
_SPARE_BYTES = 2**16
_PARSER_TRIES = 4


def is_storage_fault(error: BaseException | None) -> bool:
    """Whether a disk, a server or the network is to blame, and not what was asked of it."""
    while error and not isinstance(error, FileNotFoundError | PermissionError):
        if (
            type(error).__module__.startswith(("botocore", "aiobotocore", "aiohttp"))
            or isinstance(error, ConnectionError | TimeoutError)
            or getattr(error, "errno", 0) in _PASSING_ERRORS
        ):
            return True
        error = error.__cause__
    return False


def _require_room(path: Path) -> None:
    """Raises if the file cannot grow."""
    with path.open("ab") as file:
        size = file.tell()
        file.write(bytes(_SPARE_BYTES))
        file.truncate(size)


@dataclass(frozen=True, repr=False)
class Location:
    """A local path (made absolute, for the workers' sake) or an fsspec URL. It prints without secrets."""

    url: str
    # For fsspec. They may hold credentials.
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, address: str | os.PathLike[str] | Location, options: Mapping[str, Any] | None = None) -> Location:
        if isinstance(address, Location):
            return address
        text = os.fspath(address).removeprefix("file://")
        return cls(text.rstrip("/"), options or {}) if "://" in text else cls(os.path.abspath(os.path.expanduser(text)))

    def __repr__(self) -> str:
        return redacted(self.url)

    def __truediv__(self, name: str) -> Location:
        return self.with_suffix(f"/{name}")

    def with_suffix(self, suffix: str) -> Location:
        return Location(self.url + suffix, self.options)

    def sibling(self, path: str) -> Location:
        """At a path that this one's file system has listed."""
        return Location(path if self.is_local else self.fs.unstrip_protocol(path), self.options)

    @property
    def parent(self) -> Location:
        return Location(os.path.dirname(self.url), self.options)

    @property
    def is_local(self) -> bool:
        return "://" not in self.url

    @property
    def name(self) -> str:
        return str(self).replace(os.sep, "/").rpartition("/")[2]

    @property
    def fs(self) -> Any:
        return self._resolved()[0]

    @property
    def path(self) -> str:
        return self._resolved()[1]

    def overlaps(self, other: Location) -> bool:
        """Whether they are the same place, or one is inside the other."""
        one, two = (f"{os.path.realpath(at.url) if at.is_local else at.url}/" for at in (self, other))
        return one.startswith(two) or two.startswith(one)

    def zarr_store(self, read_only: bool = False) -> Any:
        if self.is_local:
            return zarr.storage.LocalStore(self.url, read_only=read_only)
        self._require_driver()
        return zarr.storage.FsspecStore.from_url(self.url, self._options(), read_only=read_only)

    def exists(self) -> bool:
        return bool(self.fs.exists(self.path))

    def is_file(self) -> bool:
        # fsspec's isfile turns every failure into False.
        try:
            return bool(self.fs.info(self.path)["type"] != "directory")
        except FileNotFoundError:
            return False

    def files(self) -> list[str]:
        """The names of all files below, relative to here."""
        return [name[len(self.path) + 1 :] for name in self.fs.find(self.path) if name != self.path]

    def entries(self) -> dict[str, dict[str, Any]]:
        """What lies directly in this folder, by name; nothing if there is no such folder."""
        try:
            listed = self.fs.ls(self.path, detail=True)
        except (FileNotFoundError, NotADirectoryError):
            return {}
        return {entry["name"].rstrip("/").rpartition("/")[2]: entry for entry in listed if entry["name"] != self.path}

    def matches(self) -> dict[str, dict[str, Any]]:
        """The paths that fit this pattern, with their details. fsspec's own glob passes over a listing that fails."""
        fs, (*folders, last) = self.fs, self.path.split("/")
        fixed = next((index for index, name in enumerate(folders) if glob.has_magic(name)), len(folders))

        def listed(folder: str) -> list[dict[str, Any]]:
            with suppress(FileNotFoundError, NotADirectoryError):
                return [entry for entry in fs.ls(folder or "/", detail=True) if entry["name"].rstrip("/") != folder]
            return []

        def search(folder: str, names: list[str]) -> Iterator[dict[str, Any]]:
            name, *rest = names
            if name == "**":
                yield from search(folder, rest or ["*"])
            for entry in listed(folder):
                path = entry["name"].rstrip("/")
                if name == "**":
                    yield from search(path, names) if entry["type"] == "directory" else ()
                elif fnmatch.fnmatchcase(path.rpartition("/")[2], name):
                    is_folder = entry["type"] == "directory" or (entry.get("islink") and os.path.isdir(path))
                    yield from [entry] if not rest else search(path, rest) if is_folder else ()

        found = {
            entry["name"].rstrip("/"): entry for entry in search("/".join(folders[:fixed]), [*folders[fixed:], last])
        }
        return dict(sorted(found.items()))

    def read(self) -> bytes:
        return bytes(self.fs.cat_file(self.path))

    def write(self, content: bytes) -> None:
        """All or nothing."""
        if self.is_local:
            with self._drafting() as draft:
                draft.write_bytes(content)
        else:
            self.fs.pipe_file(self.path, content)

    def create(self, content: bytes) -> bool:
        """Write only if nothing is here. Of several who try at once, one gets True."""
        try:
            if self.is_local:
                self._create_whole(content)
            else:
                self.fs.pipe_file(self.path, content, mode="create")
        except OSError:
            # Object stores differ in what they raise for a lost race.
            if self.exists():
                return False
            raise
        return True

    @contextmanager
    def replacing(self) -> Iterator[Path]:
        """A local path for a library to fill, which takes this one's place only when it is whole."""
        with self._drafting() as draft:
            # On a full disk the NetCDF library raises errors of its own, and GDAL none at all.
            try:
                yield draft
            except Exception:
                _require_room(draft)
                raise
            _require_room(draft)

    @contextmanager
    def probe(self) -> Iterator[Location]:
        """An empty file below here for others to look for. It leaves nothing behind, not even folders."""
        probe = self / f"probe-{uuid.uuid4().hex}"
        made = [folder for folder in Path(probe.url).parents if not folder.exists()] if self.is_local else []
        with self.refusing("be written"):
            probe.write(b"")
        try:
            yield probe
        finally:
            with suppress(OSError):
                probe.fs.rm_file(probe.path)
                for folder in made:
                    folder.rmdir()

    def save_arrays(self, **arrays: Any) -> None:
        if self.is_local:
            with self._drafting() as draft, draft.open("wb") as file:
                np.savez(file, **arrays)
        else:
            buffer = io.BytesIO()
            np.savez(buffer, **arrays)
            self.write(buffer.getvalue())

    def load_arrays(self) -> dict[str, np.ndarray]:
        with np.load(self.url if self.is_local else io.BytesIO(self.read())) as archive:
            for _ in range(_PARSER_TRIES):
                # NumPy's headers go through Python's parser, which in 3.11 can fail if another thread is in it.
                with suppress(SystemError):
                    return dict(archive)
            return dict(archive)

    def remove(self, names: list[str] | None = None) -> None:
        """Delete these files from below here (by default, all), and the folders that this empties."""
        paths = [f"{self.path}/{name}" for name in (self.files() if names is None else names)]
        if not self.is_local:
            if paths:
                self.fs.rm(paths)
            return
        folders = {Path(self.path)}
        for path in map(Path, paths):
            path.unlink(missing_ok=True)
            folders.update(folder for folder in path.parents if folder.is_relative_to(self.path))
        for folder in sorted(folders, reverse=True):
            with suppress(OSError):
                folder.rmdir()

    @contextmanager
    def refusing(self, action: str, advice: str | None = None) -> Iterator[None]:
        """Turn any failure but the storage's own into a refusal. Drivers and decoders raise errors of every type."""
        try:
            yield
        except (UpsweepError, MemoryError):
            raise
        except Exception as error:
            if is_storage_fault(error) and action not in _FIRST_REQUESTS:
                where = "mend that" if self.is_local else _REMOTE_ADVICE
                raise UpsweepError(f"{self}: cannot {action} ({first_line(error)}); {where}, and run again") from error
            where = "check the path and its permissions" if self.is_local else _REMOTE_ADVICE
            raise RefusedError(f"{self}: cannot {action} ({first_line(error)}); {advice or where}") from error

    @contextmanager
    def _drafting(self) -> Iterator[Path]:
        draft = Path(f"{self.url}.{uuid.uuid4().hex}.partial")
        draft.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield draft
            draft.replace(self.url)
        except BaseException:
            # HDF5 keeps a failed file open, and with it the space.
            with suppress(OSError):
                os.truncate(draft, 0)
            draft.unlink(missing_ok=True)
            raise

    def _create_whole(self, content: bytes) -> None:
        """An empty file left by a full disk would pass for somebody else's."""
        path = Path(self.url)
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("xb")
        try:
            with file:
                file.write(content)
        except BaseException:
            path.unlink()
            raise

    def _options(self) -> dict[str, Any]:
        return {**(_S3_OPTIONS if self.url.startswith(("s3://", "s3a://")) else {}), **self.options}

    def _resolved(self) -> tuple[Any, str]:
        if self.is_local:
            return fsspec.filesystem("file"), Path(self.url).as_posix()
        self._require_driver()
        fs, path = fsspec.core.url_to_fs(self.url, **self._options())
        return fs, path

    def _require_driver(self) -> None:
        protocol = self.url.partition("://")[0].rpartition("::")[2]
        try:
            fsspec.get_filesystem_class(protocol)
        except ValueError:
            raise RefusedError(
                f"{self}: fsspec knows no {protocol}://; check the address, or `pip install` the library that adds it"
            ) from None
        except ImportError as error:
            # A module's name is a package's too only where fsspec's own advice confirms it.
            module = str(getattr(error.__cause__, "name", None)).partition(".")[0]
            advice = f"run `pip install {module}`" if module in re.split(r"\W", str(error)) else first_line(error)
            raise RefusedError(f"{self}: the library for {protocol}:// is missing; {advice}") from None
