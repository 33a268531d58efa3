"""Feeding a campaign's groups to a cluster, a few at a time. One graph of them all would swamp the scheduler."""

from __future__ import annotations

import itertools
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any, NamedTuple

from distributed import Client, Future, KilledWorker, get_worker, span, wait
from distributed.comm import CommClosedError
from distributed.utils import sync

from upsweep.core.errors import UpsweepError

_FOR_EACH_THREAD = 2
# An adaptive cluster grows by the work that it sees waiting.
_FEWEST_IN_FLIGHT = 4
_POLL_SECONDS = 2
# The scheduler never frees a span, so later groups share the retrieval's own.
_MOST_SPANS = 500

# A group's name, and the arguments of its task.
Call = tuple[str, tuple[Any, ...]]


class Deaths(NamedTuple):
    """In place of the result of a group whose workers kept dying."""

    tries: int
    seconds: float


class _Lost:
    """The answer of a task that finds that it was begun before."""


def stream(
    client: Client, retrieval: str, task: Callable[..., Any], calls: Iterable[Call], retries: int
) -> Iterator[tuple[str, Any]]:
    """Each group's name and result as it finishes.

    A group whose worker dies is tried again. Its last try waits for the end and has the cluster to itself, so that it
    is never blamed for its neighbours.
    """
    waiting, flying, token = iter(calls), dict[Future, tuple[Call, int, float]](), uuid.uuid4().hex
    suspects, spans, shared_tries = deque[tuple[Call, int]](), itertools.count(), max(1, retries)

    def submit(call: Call, deaths: int) -> None:
        # A group of tasks can be in one span only.
        names, group = ((call[0],), uuid.uuid4().hex) if next(spans) < _MOST_SPANS else ((), token)
        key, note = (f"{retrieval}-{group}", call[0], deaths), [token, f"{call[0]}/{deaths}"]
        with span(retrieval, *names):
            flying[client.submit(_once, note, task, *call[1], key=key)] = call, deaths, time.monotonic()

    try:
        with client.as_current():
            while True:
                room = max(_FEWEST_IN_FLIGHT, _FOR_EACH_THREAD * sum(client.nthreads().values())) - len(flying)
                for _, call in zip(range(room), waiting, strict=False):
                    submit(call, 0)
                if suspects and not flying:
                    submit(*suspects.popleft())
                if not flying:
                    client.set_metadata(token, None)
                    return
                try:
                    finished = wait(list(flying), _POLL_SECONDS, return_when="FIRST_COMPLETED").done
                except TimeoutError:
                    continue
                for future in finished:
                    call, deaths, started = flying.pop(future)
                    try:
                        result = future.result()
                    except KilledWorker:
                        result = _Lost()
                    future.release()
                    if not isinstance(result, _Lost):
                        yield call[0], result
                    elif deaths + 1 < shared_tries:
                        submit(call, deaths + 1)
                    elif deaths + 1 == shared_tries:
                        suspects.append((call, deaths + 1))
                    else:
                        yield call[0], Deaths(deaths + 1, time.monotonic() - started)
    except (CancelledError, CommClosedError, OSError) as error:
        raise UpsweepError("the scheduler was lost; run the same command again to go on") from error
    finally:
        for future in flying:
            future.release()


def _once(note: list[str], task: Callable[..., Any], *arguments: Any) -> Any:
    """Dask would quietly rerun a task through several deaths, and count them against all that were queued with it."""
    worker = get_worker()
    if sync(worker.loop, worker.scheduler.get_metadata, keys=note, default=False):
        return _Lost()
    sync(worker.loop, worker.scheduler.set_metadata, keys=note, value=True)
    return task(*arguments)
