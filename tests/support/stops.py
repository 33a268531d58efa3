"""Storage that tells of each write and delete before it happens, and can be put back as it was at any of them."""

import os
import shutil
import sys
import threading
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import ClassVar

import fsspec
from fsspec.implementations.memory import MemoryFileSystem

from upsweep.storage.stores import twins

_CHANGES = {"os.rename", "os.remove", "os.link", "os.rmdir", "os.mkdir", "os.truncate", "open", "swap"}
_LISTENERS = []


def _audit(event, arguments):
    if _LISTENERS and event in _CHANGES and (event != "open" or arguments[2] & (os.O_WRONLY | os.O_RDWR)):
        _LISTENERS[0](arguments)


sys.addaudithook(_audit)


class Storage:
    can_delete = True

    @contextmanager
    def watched(self, before_change):
        lock, inside = threading.RLock(), []

        def listener():
            with lock:
                if not inside:
                    inside.append(True)
                    try:
                        before_change()
                    finally:
                        inside.clear()

        with self._calling(listener):
            yield


class Disk(Storage):
    """Without `swaps` it is like NFS or Lustre, which cannot exchange two folders."""

    def __init__(self, folder, monkeypatch, swaps):
        self.url, self.swaps, swap = str(folder), swaps, twins.swap
        folder.mkdir()

        def audited(twin, target):
            sys.audit("swap", target.url)
            return (swaps or not target.exists()) and swap(twin, target)

        monkeypatch.setattr(twins, "swap", audited)

    def state(self):
        """Each file's bytes, or the name of an earlier link to it. A folder has None."""
        found, first_names = {}, {}
        for folder, folders, files in os.walk(self.url):
            folders.sort()
            found[folder] = None
            for path in (os.path.join(folder, name) for name in sorted(files)):
                with suppress(FileNotFoundError):
                    first = first_names.setdefault(os.stat(path).st_ino, path)
                    found[path] = Path(path).read_bytes() if first == path or first not in found else first
        return found

    def restore(self, state):
        shutil.rmtree(self.url)
        for path, content in state.items():
            if content is None:
                os.mkdir(path)
            else:
                os.link(content, path) if isinstance(content, str) else Path(path).write_bytes(content)

    @contextmanager
    def _calling(self, listener):
        # rmtree names its files from an open folder.
        _LISTENERS.append(lambda arguments: str(arguments[0]).startswith(("/proc", "/dev")) or listener())
        try:
            yield
        finally:
            _LISTENERS.clear()


class _Objects(MemoryFileSystem):
    protocol = "objects"
    store: ClassVar = {}
    pseudo_dirs: ClassVar = [""]
    listener, can_delete = None, True

    @classmethod
    def _strip_protocol(cls, path):
        return super()._strip_protocol(path.removeprefix("objects://"))

    def unstrip_protocol(self, name):
        return f"objects://{name.lstrip('/')}"

    def _changing(self):
        if _Objects.listener:
            _Objects.listener()

    def pipe_file(self, path, value, mode="overwrite", **_):
        self._changing()
        super().pipe_file(path, bytes(value), mode)

    def put_file(self, source, path, **_):
        self.pipe_file(path, Path(source).read_bytes())

    def cp_file(self, source, path, **_):
        self.pipe_file(path, self.cat_file(source))

    def rm_file(self, path):
        if not _Objects.can_delete:
            raise PermissionError("Access Denied")
        self._changing()
        self.store.pop(self._strip_protocol(path), None)

    _rm = rm_file


fsspec.register_implementation("objects", _Objects, clobber=True)


class Objects(Storage):
    """Like a bucket: whole objects, no renaming, and perhaps no deleting."""

    url, swaps = "objects://bucket", False

    def __init__(self, monkeypatch, can_delete):
        self.can_delete = can_delete
        monkeypatch.setattr(_Objects, "can_delete", can_delete)
        _Objects.store.clear()

    def state(self):
        return {name: file.getvalue() for name, file in dict(_Objects.store).items()}

    def restore(self, state):
        _Objects.store.clear()
        for name, content in state.items():
            _Objects().pipe_file(name, content)

    @contextmanager
    def _calling(self, listener):
        _Objects.listener = listener
        try:
            yield
        finally:
            _Objects.listener = None


def states_of(storage, command):
    """What a kill would leave at each write and delete of the command, and then what it leaves when it ends."""
    states = []

    def note():
        if (state := storage.state()) not in states[-1:]:
            states.append(state)

    with storage.watched(note):
        command()
    note()
    return states
