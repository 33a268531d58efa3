"""Compiling each kernel once, for all workers that share a cache folder."""

from __future__ import annotations

import hashlib
import os
import re
import shutil
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any

import numba
from filelock import FileLock
from numba.core import caching
from numba.core.compiler_lock import global_compiler_lock

# After this a worker compiles for itself, so that a hung one cannot hold up the rest.
_PATIENCE_SECONDS = 120
_MARKS = re.compile(rb"@(compiled|inner|intrinsic)\b")


_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("listener", default=None)


@contextmanager
def on_compiling(listener: Callable[[str], None]) -> Iterator[None]:
    """Tells it the name of each kernel that this thread is about to compile."""
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)


def compiled(signature: str | None = None, **options: Any) -> Callable[[Callable[..., Any]], Any]:
    """numba's `njit`, free of the GIL and cached. With a signature, it takes no other types."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(nogil=True, no_cfunc_wrapper=True, **options)(function)
        if kernel is not function:
            kernel._cache = _SharedCache(function)
            kernel.compile = kernel._cache.released_after(kernel.compile)
            if signature:
                _compile_on_demand(kernel, signature)
        return kernel

    return decorate


def inner(signature: str) -> Callable[[Callable[..., Any]], Any]:
    """For a kernel that only other kernels call, and that makes no arrays. It needs no cache and no wrapper."""

    def decorate(function: Callable[..., Any]) -> Any:
        kernel = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, error_model="numpy", _nrt=False)(function)
        _compile_on_demand(kernel, signature)
        return kernel

    return decorate


def _compile_on_demand(kernel: Any, signature: str) -> None:
    """At the first call, from Python or from a kernel that is being compiled. numba itself would do it at import."""
    template = kernel.get_call_template

    def ready(*_: Any) -> Any:
        with global_compiler_lock:
            if not kernel.overloads:
                kernel.compile(signature)
                kernel.disable_compile()
        return kernel

    kernel._compile_for_args = ready
    kernel.get_call_template = lambda *arguments: ready() and template(*arguments)


def _roots() -> Iterator[Path]:
    if numba.config.CACHE_DIR:
        yield Path(numba.config.CACHE_DIR, "upsweep")
    if (home := Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"))).is_absolute():
        yield home / "upsweep"
    with suppress(OSError, AttributeError):
        (own := Path(tempfile.gettempdir(), f"upsweep-kernels-{os.getuid()}")).mkdir(0o700, exist_ok=True)
        # The cache holds code, and anyone could have made a folder of this name.
        if own.lstat().st_uid == os.getuid():
            yield own
    yield Path(tempfile.mkdtemp(prefix="upsweep-kernels-"))


@cache
def _folder(package: Path) -> Path:
    """Named after all the package's kernels, since numba would not notice a change in one that another calls."""
    paths = [*sorted(package.glob("*.py")), Path(__file__).with_name("vector_code.py")]
    sources = [text for path in paths if _MARKS.search(text := path.read_bytes())]
    name, read_only = f"{package.name}-{hashlib.sha256(b''.join(sources)).hexdigest()[:16]}", list[Path]()
    for folder in (root / name for root in _roots()):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            break
        except OSError:
            read_only.append(folder)
    for source in read_only:
        with suppress(OSError, NotImplementedError), FileLock(folder / "copy.lock", _PATIENCE_SECONDS):
            for file in source.glob("*.nb[ci]"):
                if not (folder / file.name).exists():
                    shutil.copyfile(file, folder / file.name)
    return folder


class _Locator(caching.InTreeCacheLocator):
    def get_cache_path(self) -> str:
        return str(_folder(Path(self._py_file).parent))

    def get_source_stamp(self) -> str:
        return Path(self.get_cache_path()).name


class _Results(caching.CompileResultCacheImpl):
    _locator_classes = (_Locator,)


class _SharedCache(caching.FunctionCache):
    """numba looks here, compiles if it finds nothing, and then saves. Others wait from the miss to the save."""

    _impl_class = _Results

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._turn = FileLock(Path(self.cache_path, f"{self._impl.filename_base}.lock"), _PATIENCE_SECONDS)

    def load_overload(self, signature: Any, context: Any) -> Any:
        if (found := self._found(signature, context)) is None:
            # Some cluster file systems have no locks.
            with suppress(OSError, NotImplementedError):
                self._turn.acquire()
            if (found := self._found(signature, context)) is None and (tell := _LISTENER.get()):
                tell(self._py_func.__name__.strip("_"))
        return found

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(OSError):
            super().save_overload(signature, result)

    def released_after(self, compile_kernel: Callable[[Any], Any]) -> Callable[[Any], Any]:
        """Whether the compiler succeeds, fails or is interrupted, the next one gets its turn."""

        def compile_in_turn(signature: Any) -> Any:
            try:
                return compile_kernel(signature)
            finally:
                self._turn.release()

        return compile_in_turn

    def _found(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            # A damaged entry is compiled again.
            with suppress(OSError):
                self.flush()
            return None
