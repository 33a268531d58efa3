"""A cluster on this machine, on loopback."""

from __future__ import annotations

import logging
import signal
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import dask
from distributed import Client, LocalCluster, Nanny, Scheduler, Worker, WorkerPlugin

from upsweep.deploy.class_options import check_table, keywords, starting
from upsweep.deploy.cluster_file import LOOPBACK, ClusterFile
from upsweep.deploy.own_process import tune_memory
from upsweep.deploy.scaling import adapt

_SETTINGS = {
    # Sampling stacks a hundred times a second fights the tasks for the GIL.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.system-monitor.gil.enabled": False,
    # Dask's default has the allocator give every large array back to the system at once.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # Dask gives up a worker that is absent 15 s after a death, though its nanny is restarting it. With the last
    # one gone, the run would wait for ever.
    "distributed.deploy.lost-worker-timeout": "365d",
}


class _OwnProcess(WorkerPlugin):
    def setup(self, worker: Worker) -> None:
        tune_memory()
        # Ctrl-C reaches every process on the terminal. Only the client should act on it.
        signal.signal(signal.SIGINT, signal.SIG_IGN)


def arguments(file: ClusterFile) -> dict[str, Any]:
    options = dict(file.options)
    known = keywords(LocalCluster, Nanny, Worker) - {"nthreads"}
    check_table(file, "options", options, known, processes=(bool, "true or false"))
    check_table(file, "options.scheduler_kwargs", options.get("scheduler_kwargs", {}), keywords(Scheduler))
    if "local_directory" in options:
        options["local_directory"] = file.located(options["local_directory"])
    return options | {"dashboard_address": file.dashboard_address}


@contextmanager
def client(workers: int, processes: bool, file: ClusterFile | None = None) -> Iterator[Client]:
    given = arguments(file) if file else {}
    processes = given.get("processes", processes)
    fewest = min(file.fewest, workers) if file and file.min_workers is not None and processes else workers
    defaults: dict[str, Any] = {
        "n_workers": fewest if processes else 1,
        "threads_per_worker": 1 if processes else workers,
        "processes": processes,
        "host": None if "interface" in given else LOOPBACK,
        "protocol": "tls://" if given.get("security") else "tcp://",
        "dashboard_address": f"{LOOPBACK}:0",
        "worker_dashboard_address": f"{LOOPBACK}:0",
        # The plan has been checked against the machine. An equal share each would kill the top merge.
        "memory_limit": 0,
        "silence_logs": logging.CRITICAL,
    }
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="upsweep-dask-", ignore_cleanup_errors=True))
        stack.enter_context(dask.config.set(_SETTINGS | {"temporary-directory": folder}))
        with starting(file) if file else nullcontext():
            cluster = stack.enter_context(LocalCluster(**defaults | given))
        connected = stack.enter_context(Client(cluster, set_as_default=False))
        if processes:
            connected.register_plugin(_OwnProcess())
        if fewest < workers:
            adapt(cluster, fewest, workers)
        yield connected
