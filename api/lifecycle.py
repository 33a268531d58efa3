"""The life of any retrieval's run: check the output, get a cluster, resume, finish and clear up."""

from __future__ import annotations

import hashlib
import json
import os
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from upsweep.core.errors import RefusedError, UpsweepError
from upsweep.core.messages import first_line, say, size_in_words
from upsweep.core.options.common import RunOptions
from upsweep.deploy import cluster
from upsweep.graphs.job import Job, Needs
from upsweep.graphs.runner import Runner, require_worker_holds
from upsweep.invocation import AT_COMMAND_LINE, IN_ONE_TASK
from upsweep.storage.faults import is_storage_fault
from upsweep.storage.location import Location
from upsweep.storage.results.output import Output, output_kind
from upsweep.storage.results.room import require_room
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
            folder.discard()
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
    room = partial(require_room, output, needs.filled, _scratch_home(output, options), needs.scratch_bytes)
    if options.dry_run:
        if not done:
            room(may_refuse=False)
        return _dry_run(needs, output, workers if cluster.is_local(options) else None, done)
    if done:
        output.tidy(options.quiet)
        _clear_scratch(output, options)
        say(f"{output.location} is already complete", options.quiet)
        return xr.Dataset() if AT_COMMAND_LINE.get() else output.open()
    if IN_ONE_TASK.get():
        require_worker_holds(subject, needs.worker_bytes)
    elif cluster.is_local(options):
        cluster.require_memory(subject, workers, needs.worker_bytes)
    room()

    with _explained(output), output.held(options.quiet):
        if output.is_done(options.overwrite):
            output.workspace.end()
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
            runner.require_shared([output.draft.state, scratch])
            runner.require_room(needs.worker_bytes)
            unfinished = output.begin(options.quiet)
            if finished := len(output.regions) - len(unfinished):
                say(f"Resuming: {finished} of {len(output.regions)} tiles are done", options.quiet)
            job.run(runner, output, scratch, unfinished)
        output.finish(options.overwrite)
        _clear_scratch(output, options)


def _scratch_home(output: Output, options: RunOptions) -> Location:
    if options.scratch:
        # A folder for this output alone, with the same name when the run resumes.
        digest = hashlib.sha256(str(output.location).encode()).hexdigest()
        home = Location.of(options.scratch) / f"upsweep-{digest[:16]}"
        if home.overlaps(output.location):
            raise RefusedError(f"{options.scratch}: --scratch must lie outside the output; or leave it out")
        return home
    if (IN_ONE_TASK.get() or cluster.is_local(options)) and not output.location.is_local:
        # Redoing the upward sweep after a crash costs less than sending its factors over the network.
        return Location.of(tempfile.gettempdir()) / f"upsweep-{uuid.uuid4().hex}"
    return output.workspace.folder


def _scratch(output: Output, options: RunOptions, stack: ExitStack) -> Location:
    home = _scratch_home(output, options)
    if options.scratch:
        for dropped in home.entries().keys() - {output.run.name}:
            (home / dropped).discard()
    elif home != output.workspace.folder:
        os.mkdir(home.url, 0o700)
        stack.callback(home.discard)
    return home / output.run.name / "scratch"


def _clear_scratch(output: Output, options: RunOptions) -> None:
    if options.scratch and not output.workspace.is_unfinished():
        _scratch_home(output, options).discard()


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
