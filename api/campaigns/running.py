"""`upsweep.run`: one retrieval over many granules, with nothing lost when something dies."""

from __future__ import annotations

import json
import os
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any

from distributed import Client, performance_report

from upsweep.campaigns.plan import Plan
from upsweep.campaigns.status import status_of
from upsweep.campaigns.task import Outcome, outcome_of_deaths, run_group
from upsweep.core.errors import UpsweepError
from upsweep.core.messages import cause_of, first_line, say, warn
from upsweep.core.options.commands import CampaignOptions
from upsweep.deploy import cluster
from upsweep.graphs.campaign import Deaths, stream
from upsweep.graphs.executors import OnCluster
from upsweep.lifecycle import Caller
from upsweep.signature import takes
from upsweep.storage.faults import is_denial, is_storage_fault
from upsweep.storage.inputs.campaign_inputs import Group
from upsweep.storage.results.lease import Lease
from upsweep.storage.results.ledger import Standing
from upsweep.storage.results.room import warn_if_too_many

_WORKER_BYTES = 2e9
_DRY_TRIES = 5
_LINES_IN_A_LOG = 200
_SECONDS_BETWEEN_REPORTS = 10
# So many faults of storage in a row mean that it is down.
_MOST_STALLS = 8


@takes(CampaignOptions)
def run(campaign: Any, **options: Any) -> dict[str, Any]:
    """Run every group of a campaign file that is not yet complete, and return what `status` would.

    A granule that fails is recorded with its reason, and the others go on. A fault of storage or of the cluster
    leaves its granules pending, and raises UpsweepError; run again to finish them.
    """
    return run_campaign(campaign, options, processes=False)


def run_campaign(campaign: Any, options: dict[str, Any], processes: bool) -> dict[str, Any]:
    """A local cluster's workers may be `processes` only at the command line."""
    chosen = CampaignOptions.parse(options)
    plan = Plan.read(os.fspath(campaign), chosen.seed)
    ledger = plan.ledger
    cluster.check(chosen)
    if not chosen.overwrite:
        ledger.require_settings(plan.settings)
    if chosen.dry_run:
        return _dry_run(plan, chosen)
    running = _Running(plan, chosen)
    try:
        with running.lease.held(chosen.quiet):
            running.run_pending(processes)
        result = status_of(ledger, plan.marks)
    except Exception as error:
        # Once the run has begun, a server that does not answer is no fault of the campaign file.
        is_ours = not (isinstance(error, OSError) or is_storage_fault(error) or (running.begun and is_denial(error)))
        if is_ours or type(error) is UpsweepError:
            raise
        reason = first_line(error.__cause__ if isinstance(error, UpsweepError) and error.__cause__ else error)
        raise UpsweepError(f"{ledger.folder}: the run stopped ({reason}); mend that, and run again") from error
    for failure in result["failed"]:
        warn(f"{failure['input']} failed: {cause_of(failure)}")
    say(f"{result['complete']} of {result['total']} complete, {len(result['failed'])} failed", chosen.quiet)
    if running.stalled:
        raise UpsweepError(
            f"{result['pending']} groups are still pending ({running.stalled}); run again to finish them"
        )
    return result


def _pending(plan: Plan, standing: Standing, options: CampaignOptions) -> list[Group]:
    settled = standing.complete | (set() if options.retry_failed else standing.failed)
    return [group for group in plan.groups if group.name not in settled]


def _dry_run(plan: Plan, options: CampaignOptions) -> dict[str, Any]:
    pending = _pending(plan, plan.ledger.standing(plan.marks), options)
    print(f"groups   {len(pending)} of {len(plan.groups)} to run{'; the first that can be read needs' * bool(pending)}")
    for group in pending[:_DRY_TRIES]:
        settings = plan.options | {"dry_run": True, "quiet": True, "overwrite": options.overwrite}
        outcome = run_group(plan.file.retrieval, group.inputs, plan.ledger.output(group.name), settings, 0, True)
        if not outcome.reason:
            break
        warn(outcome.reason)
    return status_of(plan.ledger, plan.marks)


class _Running:
    def __init__(self, plan: Plan, options: CampaignOptions) -> None:
        self._plan, self._options, self._ledger = plan, options, plan.ledger
        self._name = datetime.now(UTC).strftime("%Y%m%dT%H%M%S.%fZ")
        self._started = self._reported = time.monotonic()
        self._finished = self._stalls = self._logs = 0
        self._lines: list[str] = []
        self.lease, self.stalled = Lease(plan.ledger.folder, plan.ledger.home, self._progress), ""
        self.begun = self._is_sized = False

    def run_pending(self, processes: bool) -> None:
        plan, options, ledger = self._plan, self._options, self._ledger
        standing = ledger.standing(plan.marks)
        pending = _pending(plan, standing, options)
        self._groups = {group.name: group for group in pending}
        plan.record()
        self.begun = True
        # A result that this campaign made gives way when its inputs change.
        self._rounds = ledger.reopen({name: plan.marks[name] for name in self._groups}, standing)
        say(f"{len(pending)} of {len(plan.groups)} groups to run", options.quiet)
        if not pending:
            return
        workers = cluster.local_workers(options, _WORKER_BYTES, len(pending) if len(plan.groups) > 1 else 1024)
        with (
            cluster.connect(options, workers, processes) as client,
            OnCluster(client, options.quiet) as executor,
        ):
            executor.require_shared([ledger.home])
            self._started = time.monotonic()
            try:
                with self._profiled(client):
                    self._run(client, pending)
            finally:
                with suppress(Exception):
                    self._flush()

    def _run(self, client: Client, pending: list[Group]) -> None:
        plan, ledger, shared = self._plan, self._ledger, {}
        if plan.file.fit == "once":
            while (source := self._fitted_group()) is None and pending:
                first, *pending = pending
                ledger.write_note("fit", {"group": first.name, "settings": plan.settings})
                self._spread(client, first)
            shared = {"params_from": ledger.output(source)} if source else {}
        if len(plan.groups) == 1 and pending:
            self._spread(client, pending[0])
            return
        calls = ((group.name, self._arguments(group, shared | {"quiet": True})) for group in pending)
        for name, outcome in stream(client, plan.file.retrieval, run_group, calls, plan.file.retries):
            self._record(name, outcome_of_deaths(outcome) if isinstance(outcome, Deaths) else outcome)
            if self._stalls >= _MOST_STALLS:
                break

    def _fitted_group(self) -> str | None:
        """The group whose parameters all share, once it is complete."""
        ledger, marks = self._ledger, self._plan.marks
        if (name := ledger.lender(marks)) is None:
            return None
        # Its granule may since have left the inputs.
        is_ready = ledger.standing({name: marks[name]}).complete if name in marks else ledger.output(name).exists()
        return name if is_ready else None

    def _spread(self, client: Client, group: Group) -> None:
        """Alone, a group gets the whole cluster."""
        with client.as_current():
            arguments = self._arguments(group, {"quiet": self._options.quiet})
            self._record(group.name, run_group(*arguments, caller=Caller.COMMAND))

    def _arguments(self, group: Group, extra: dict[str, Any]) -> tuple[Any, ...]:
        plan, options = self._plan, self._options
        settings = plan.options | extra | {"scratch": options.scratch}
        gives_way = options.overwrite or group.name in self._rounds
        out = self._ledger.output(group.name)
        return plan.file.retrieval, group.inputs, out, settings, plan.file.retries, gives_way, self._ledger.home

    def _record(self, name: str, outcome: Outcome) -> None:
        self.lease.require_held()
        try:
            self._enter(name, outcome)
        except Exception as error:
            if not is_storage_fault(error):
                raise
            outcome = replace(outcome, reason=f"{name} could not be recorded: {first_line(error)}", passing=True)
        event = "complete" if outcome.reason is None else "pending" if outcome.passing else "failed"
        if outcome.reason and outcome.passing:
            self.stalled = outcome.reason
        self._stalls, self._finished = (self._stalls + 1) * outcome.passing, self._finished + (not outcome.passing)
        facts = {"time": datetime.now(UTC).isoformat(), "group": name, "event": event, "tries": outcome.tries}
        facts |= {"seconds": round(outcome.seconds, 3), "stages": outcome.stages, "reason": outcome.reason}
        self._lines.append(json.dumps(facts))
        if len(self._lines) >= _LINES_IN_A_LOG or time.monotonic() - self._reported > _SECONDS_BETWEEN_REPORTS:
            self._reported = time.monotonic()
            say(f"{self._finished} of {len(self._groups)} groups have run", self._options.quiet)
            # Lines that cannot be written now are kept for the next time.
            with suppress(Exception):
                self._flush()

    def _enter(self, name: str, outcome: Outcome) -> None:
        mark, inputs = self._plan.marks[name], self._groups[name].inputs
        if outcome.reason is None:
            self._ledger.record_done(name, mark, self._rounds.get(name, 0))
            if not self._is_sized:
                self._is_sized = True
                warn_if_too_many(self._ledger.output(name), len(self._groups.keys() - self._rounds.keys() - {name}))
        elif not outcome.passing:
            culprit = next((each for each in inputs if outcome.reason.startswith(f"{each}:")), inputs[0])
            self._ledger.record_failure(name, mark, str(culprit), outcome.reason)

    def _flush(self) -> None:
        """An object store cannot append, so the log is in parts."""
        if self._lines:
            (self._ledger.home / "logs" / f"{self._name}-{self._logs:06}.jsonl").write(
                "\n".join([*self._lines, ""]).encode()
            )
        if len(self._lines) >= _LINES_IN_A_LOG:
            self._lines, self._logs = [], self._logs + 1

    def _progress(self) -> dict[str, Any]:
        return {"finished": self._finished, "seconds": time.monotonic() - self._started}

    @contextmanager
    def _profiled(self, client: Client) -> Iterator[None]:
        if not self._options.performance_report:
            yield
            return
        with tempfile.TemporaryDirectory(prefix="upsweep-") as folder, client.as_current():
            with performance_report(path := os.path.join(folder, "report.html")):
                yield
            with open(path, "rb") as report:
                (saved := self._ledger.home / "logs" / f"{self._name}.html").write(report.read())
        say(f"Performance report: {saved}", self._options.quiet)
