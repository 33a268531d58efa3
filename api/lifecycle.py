"""The life of any retrieval's run: check the output, get a cluster, resume, finish and clear up."""

from __future__ import annotations

import hashlib
import json
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from importlib.metadata import version
from typing import Any

import xarray as xr

from upsweep.core.errors import RefusedError, UpsweepError
from upsweep.core.messages import first_line, say, size_in_words
from upsweep.core.options.common import RunOptions
from upsweep.deploy import cluster
from upsweep.graphs.job import Job, Needs
from upsweep.graphs.runner import Runner
from upsweep.invocation import AT_COMMAND_LINE, IN_ONE_TASK
from upsweep.storage.location import Location, is_storage_fault
from upsweep.storage.output import Output, output_kind
from upsweep.tasks.threads import one_blas_thread


@contextmanager
def destination(out: Any, options: RunOptions) -> Iterator[Location]:
    """The output's address: the user's, or one that lasts until the result has been read into memory."""
    if out is not None:
        location = Location.of(out)
        output_kind(location)
        yield location
    elif options.scratch:
        folder = Location.of(options.scratch) / f"upsweep-{uuid.uuid4().hex}"
        try:
            yield folder / "result.zarr"
        finally:
            folder.remove()
    else:
        with tempfile.TemporaryDirectory(prefix="upsweep-") as temporary:
            yield Location.of(temporary) / "result.zarr"


def carry_out(job: Job, output: Output, options: RunOptions, subject: str, keep: bool) -> xr.Dataset:
    """The result; with `keep` false it is read into memory. A dry run's holds only its plan, as attributes."""
    cluster.check(options)
    done = output.is_done(options.overwrite)
    needs = job.needs()
    workers = cluster.local_workers(options, needs.worker_bytes, needs.useful_workers)
    processes = AT_COMMAND_LINE.get() and not (needs.brief and not (options.workers or options.cluster))
    spare = cluster.spare_bytes(options, workers * needs.worker_bytes, workers if processes else 1)
    kept = 0 if IN_ONE_TASK.get() else min(needs.kept_bytes, spare)
    needs = replace(needs, worker_bytes=needs.worker_bytes + kept / workers, kept_bytes=kept)
    if options.dry_run:
        return _dry_run(needs, output, workers if cluster.is_local(options) else None, done)
    if done:
        output.tidy()
        say(f"{output.location} is already complete", options.quiet)
        return xr.Dataset() if AT_COMMAND_LINE.get() else output.open()
    if cluster.is_local(options):
        cluster.require_memory(subject, workers, needs.worker_bytes)

    with _explained(output), output.held(options.quiet):
        if output.is_done(options.overwrite):
            output.tidy()
        else:
            _run(job, output, options, needs, workers, processes)
    say(f"Wrote {output.location}", options.quiet or not keep)
    if AT_COMMAND_LINE.get():
        return xr.Dataset()
    return output.open() if keep else output.open().load().drop_encoding()


def _run(job: Job, output: Output, options: RunOptions, needs: Needs, workers: int, processes: bool) -> None:
    with ExitStack() as stack:
        scratch = _scratch(output, options, stack)
        with (
            nullcontext() if IN_ONE_TASK.get() else cluster.connect(options, workers, processes) as client,
            Runner(client, options.quiet, needs.kept_bytes).showing(output.retrieval, output.location.name) as runner,
            one_blas_thread(),
        ):
            runner.require_shared([output.store.state, scratch])
            runner.require_room(needs.worker_bytes)
            unfinished = output.begin()
            if finished := len(output.regions) - len(unfinished):
                say(f"Resuming: {finished} of {len(output.regions)} tiles are done", options.quiet)
            job.run(runner, output, scratch, unfinished)
        output.finish()
        scratch.remove()


def _scratch(output: Output, options: RunOptions, stack: ExitStack) -> Location:
    if options.scratch:
        # A folder of our own, with the same name when this run resumes.
        run = f"{output.location} {output.fingerprint} {version('upsweep')}"
        scratch = Location.of(options.scratch) / f"upsweep-{hashlib.sha256(run.encode()).hexdigest()[:16]}"
        if scratch.overlaps(output.store.location):
            raise RefusedError(f"{options.scratch}: --scratch must lie outside the output; or leave it out")
        return scratch
    if (IN_ONE_TASK.get() or cluster.is_local(options)) and not output.location.is_local:
        # Redoing the upward sweep after a crash costs less than sending its factors over the network.
        return Location.of(stack.enter_context(tempfile.TemporaryDirectory(prefix="upsweep-"))) / "scratch"
    return output.store.state / "scratch"


@contextmanager
def _explained(output: Output) -> Iterator[None]:
    try:
        yield
    except UpsweepError:
        raise
    except Exception as error:
        if not (isinstance(error, OSError) or is_storage_fault(error)):
            raise
        raise UpsweepError(
            f"{output.location}: the run stopped ({first_line(error)}); mend that, and run again to resume"
        ) from error


def _dry_run(needs: Needs, output: Output, workers: int | None, done: bool) -> xr.Dataset:
    tasks = {stage: count for stage, count in needs.tasks.items() if count}
    lines = {
        "tasks": "; ".join(f"{count} {stage}" for stage, count in tasks.items()),
        "memory": f"about {size_in_words(needs.worker_bytes)} a worker"
        + (f"; {workers} local workers" if workers else ""),
        "scratch": f"at most {size_in_words(needs.scratch_bytes)} ({needs.scratch_bytes:.0f} bytes)",
        "output": f"{size_in_words(output.template.bytes)} ({output.template.bytes} bytes) before compression"
        + ("; it is already complete" if done else ""),
    }
    print("\n".join(f"{name:8} {text}" for name, text in lines.items()))
    return xr.Dataset(
        attrs={
            "tasks": json.dumps(tasks),
            "worker_bytes": int(needs.worker_bytes),
            "scratch_bytes": int(needs.scratch_bytes),
            "output_bytes": output.template.bytes,
        }
    )
