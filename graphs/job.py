"""What a retrieval's plan must offer, for it to be costed, run and resumed like any other."""

from dataclasses import dataclass
from typing import Any, Protocol

from upsweep.graphs.executors import Executor
from upsweep.storage.location import Location
from upsweep.storage.results.output import Output

IDLE_WORKER_BYTES = 350e6


@dataclass(frozen=True)
class Needs:
    """A job that is `brief` would be over, on threads, soon after worker processes had started.

    It can use up to `kept_bytes` more, among all workers, to keep what it would otherwise make twice.
    `filled` is the least share of the result that is not NaN.
    """

    tasks: dict[str, int]
    useful_workers: int
    worker_bytes: float
    scratch_bytes: float
    kept_bytes: float = 0
    brief: bool = False
    filled: float = 1


class Job(Protocol):
    def needs(self) -> Needs: ...

    def run(self, executor: Executor, output: Output, scratch: Location, unfinished: list[Any]) -> None:
        """Write every variable's chunks of the unfinished tiles, and mark each tile in the store."""
