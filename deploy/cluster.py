"""A Dask client for one run: the caller's, one at an address, or a local cluster on loopback."""

from __future__ import annotations

import logging
import signal
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager

import dask
from dask.system import CPU_COUNT
from distributed import Client, LocalCluster, default_client
from distributed.system import MEMORY_LIMIT

from upsweep.core.errors import RefusedError
from upsweep.core.messages import first_line, redacted, size_in_words
from upsweep.core.options import RunOptions

_LOOPBACK = "127.0.0.1"
_CONNECT_SECONDS = 10
_USABLE_MEMORY = 0.8


def callers_client(options: RunOptions) -> Client | None:
    if options.cluster is None:
        try:
            return default_client()
        except ValueError:
            pass
    return None


def is_local(options: RunOptions) -> bool:
    """Whether this run starts a cluster of its own."""
    return options.cluster in (None, "local") and callers_client(options) is None


def local_workers(options: RunOptions, worker_bytes: float, useful: int) -> int:
    """As many as the cores, the memory and the work allow, unless the user chose."""
    room = int(_USABLE_MEMORY * MEMORY_LIMIT // worker_bytes)
    return options.workers or max(1, min(CPU_COUNT, room, useful))


def require_memory(subject: str, workers: int, worker_bytes: float) -> None:
    if workers * worker_bytes > MEMORY_LIMIT:
        advice = "use fewer --workers" if worker_bytes <= MEMORY_LIMIT else "crop the grid, or use a larger machine"
        raise RefusedError(
            f"{subject} needs about {size_in_words(worker_bytes)} for each of {workers} workers, "
            f"and this machine has {size_in_words(MEMORY_LIMIT)}; {advice}"
        )


@contextmanager
def connect(options: RunOptions, workers: int, processes: bool) -> Iterator[Client]:
    """Workers that are processes re-import a script that lacks a __main__ guard, so Python callers get threads."""
    if client := callers_client(options):
        yield client
    elif is_local(options):
        with _local_cluster(workers, processes) as cluster, Client(cluster, set_as_default=False) as client:
            if processes:
                # Ctrl-C reaches every process on the terminal. Only this one should act on it.
                client.run(_ignore_interrupts)
            yield client
    else:
        with _client_at(str(options.cluster)) as client:
            yield client


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _client_at(address: str) -> Client:
    if address.endswith(".toml"):
        raise RefusedError(f"{address}: cluster files are not read yet; give --cluster a scheduler's address")
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise RefusedError(
            f"{redacted(address)}: no Dask scheduler answers ({first_line(error)}); "
            "give --cluster an address like tcp://HOST:8786, or local"
        ) from error


@contextmanager
def _local_cluster(workers: int, processes: bool) -> Iterator[LocalCluster]:
    settings = {
        # Sampling stacks a hundred times a second fights the tasks for the GIL.
        "distributed.worker.profile.enabled": False,
        "distributed.admin.system-monitor.gil.enabled": False,
        # Dask's default has the allocator give every large array back to the system at once.
        "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    }
    with (
        tempfile.TemporaryDirectory(prefix="upsweep-dask-", ignore_cleanup_errors=True) as folder,
        dask.config.set(settings | {"temporary-directory": folder}),
        LocalCluster(
            n_workers=workers if processes else 1,
            threads_per_worker=1 if processes else workers,
            processes=processes,
            host=_LOOPBACK,
            protocol="tcp://",
            dashboard_address=f"{_LOOPBACK}:0",
            worker_dashboard_address=f"{_LOOPBACK}:0",
            # The plan has been checked against the machine. An equal share each would kill the top merge.
            memory_limit=0,
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster
