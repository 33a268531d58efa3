"""Submission and progress: the one place that talks to the Dask client."""

from __future__ import annotations

import math
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from importlib.metadata import version
from typing import Any

import dask
from dask.task_spec import Task, TaskRef
from distributed import Client, KilledWorker, get_worker, span
from distributed.metrics import context_meter
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

from upsweep.core.errors import RefusedError, UpsweepError
from upsweep.core.messages import first_line, say, size_in_words, warn
from upsweep.deploy.dashboard import dashboard_link
from upsweep.kernels.compiling import on_compiling
from upsweep.storage.location import Location
from upsweep.tasks.threads import one_blas_thread

Key = tuple[str, str]
_PATIENCE_SECONDS = 60


def _perform(topic: str | None, weight: float, function: Callable[..., Any], *arguments: Any) -> Any:
    # Events show progress. A future on each task would too, but would keep every result in memory.
    telling = on_compiling(lambda name: get_worker().log_event(topic, name)) if topic else nullcontext()
    with one_blas_thread(), telling:
        result = function(*arguments)
    if topic and weight:
        get_worker().log_event(topic, weight)
    return result


def _look(probes: list[Location]) -> tuple[str, list[bool]]:
    def sees(probe: Location) -> bool:
        # A fault of the storage itself passes, and stops the run as one to be tried again.
        with suppress(RefusedError), probe.refusing("be read by a worker"):
            return probe.exists()
        return False

    return version("upsweep"), [sees(probe) for probe in probes]


class Graph:
    """Tasks whose names read well on the dashboard: a stage, and a place."""

    def __init__(self, topic: str | None, animated: bool) -> None:
        self.tasks: dict[Key, Task] = {}
        self.weight = 0.0
        self._topic, self._animated, self._token = topic, animated, uuid.uuid4().hex

    def add(self, stage: str, place: str, weight: float, function: Callable[..., Any], *arguments: Any) -> TaskRef:
        """`weight` is the task's share of the progress bar. Arguments may be what earlier calls returned."""
        key = (f"{stage}-{self._token}", place)
        self.tasks[key] = Task(key, _perform, self._topic, weight * self._animated, function, *arguments)
        self.weight += weight
        return TaskRef(key)


class Runner:
    """Without a client, graphs run in the calling thread. The workers may keep `spare_bytes` between graphs."""

    def __init__(self, client: Client | None, quiet: bool, spare_bytes: float = 0) -> None:
        self._client, self._quiet, self.spare_bytes = client, quiet, spare_bytes
        self._span_names: tuple[str, ...] = ()
        console = Console(stderr=True)
        self._animated = bool(client) and not quiet and (console.is_terminal or console.is_jupyter)
        self._topic = f"upsweep-progress-{uuid.uuid4().hex}" if client and not quiet else None
        columns = TextColumn("{task.description:32}"), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
        self._bars = Progress(*columns, console=console, disable=not self._animated)

    @contextmanager
    def showing(self, *span_names: str) -> Iterator[Runner]:
        """On the dashboard, each stage is a span within these: the retrieval, and the granule."""
        self._span_names = span_names
        if self._client:
            with suppress(KeyError):
                say(f"Dashboard: {dashboard_link(self._client)}", self._quiet)
        with ExitStack() as stack:
            stack.enter_context(on_compiling(self._hear))
            if self._client and self._topic:
                self._client.subscribe_topic(self._topic, lambda event: self._hear(event[1]))
                stack.callback(self._stop_listening)
            if self._animated:
                stack.enter_context(self._bars)
            yield self

    def _hear(self, news: str | float) -> None:
        """A kernel's name, or a finished task's weight."""
        if isinstance(news, str):
            say(f"Compiling the kernel {news}; later runs will not have to", self._quiet)
        else:
            self._bars.advance(self._bars.task_ids[-1], news)

    def _stop_listening(self) -> None:
        assert self._client
        with suppress(Exception):
            self._client.unsubscribe_topic(self._topic)

    @contextmanager
    def stage(self, title: str) -> Iterator[None]:
        """One bar on a terminal, one line in a log. A stage that runs several graphs fills its bar for each."""
        bar, started = self._bars.add_task(title, total=None), time.monotonic()
        # Within a campaign's task, the time shows among that task's fine performance metrics.
        with context_meter.meter(title), span(*self._span_names, title) if self._client else nullcontext():
            yield
        self._bars.update(bar, total=1, completed=1)
        say(f"{title}: {time.monotonic() - started:.1f} s", self._quiet or self._animated)

    def graph(self) -> Graph:
        return Graph(self._topic, self._animated)

    def run(
        self, graph: Graph, wanted: Sequence[TaskRef], turn: tuple[int, int] = (0, 1), left: Sequence[TaskRef] = ()
    ) -> list[Any]:
        """The results that are `wanted`; then references, for later graphs, to those that are `left` on the workers.

        `turn` tells that it is the i-th of n like graphs, which then share one bar.
        """
        if self._bars.task_ids:
            # Just short of full, or the bar's clock would stop at the first graph.
            self._bars.update(
                self._bars.task_ids[-1], total=graph.weight * turn[1] * 1.001 + 1e-9, completed=graph.weight * turn[0]
            )
        try:
            keys = [reference.key for reference in (*wanted, *left)]
            if not (left and self._client):
                return list((self._client or dask).get(graph.tasks, keys))
            futures = self._client.get(graph.tasks, keys, sync=False)
            return [*self._client.gather(futures[: len(wanted)]), *futures[len(wanted) :]]
        except KilledWorker as error:
            raise UpsweepError(
                "workers keep dying on one task, perhaps for lack of memory; "
                "give them more (--dry-run tells how much), and run again to resume"
            ) from error

    def map(
        self,
        stage: str,
        function: Callable[..., Any],
        calls: Mapping[str, tuple[Any, ...]],
        turn: tuple[int, int] = (0, 1),
    ) -> list[Any]:
        """One task for each place; the results come in the order of the calls."""
        graph = self.graph()
        return self.run(graph, [graph.add(stage, place, 1, function, *call) for place, call in calls.items()], turn)

    def require_room(self, worker_bytes: float) -> None:
        """Against the limits that the workers state. A plan's figure can be a quarter too high."""
        workers = self._client.scheduler_info(n_workers=-1)["workers"].values() if self._client else ()
        largest = max((worker["memory_limit"] or math.inf for worker in workers), default=math.inf)
        if worker_bytes > 1.25 * largest:
            raise RefusedError(
                f"a worker needs about {size_in_words(worker_bytes)}, and the cluster's largest has "
                f"{size_in_words(largest)}; give them more memory, or crop the grid"
            )

    def require_shared(self, folders: Sequence[Location]) -> None:
        """A path that only some machines see would scatter chunks over them, silently."""
        if not self._client:
            return
        if not self._client.nthreads():
            say("Waiting for a worker", self._quiet)
            try:
                self._client.wait_for_workers(1, _PATIENCE_SECONDS)
            except TimeoutError:
                warn("no worker has come yet; upsweep goes on waiting, and the queue or the workers' logs tell why")
                self._client.wait_for_workers(1)
        with ExitStack() as stack:
            probes = [stack.enter_context(folder.probe()) for folder in folders]
            try:
                answers = self._client.run(_look, probes)
            except ImportError as error:
                raise RefusedError(f"the workers lack upsweep ({first_line(error)}); install it there") from error
        for worker, (theirs, seen) in answers.items():
            if theirs != version("upsweep"):
                raise RefusedError(f"worker {worker} has upsweep {theirs}; install {version('upsweep')} there")
            if not all(seen):
                raise RefusedError(
                    f"{folders[seen.index(False)]}: worker {worker} cannot see it; "
                    "put the output and --scratch on a shared disk or in object storage"
                )
