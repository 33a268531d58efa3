"""For Kubernetes: `python -m upsweep.deploy.pod scheduler` runs in a pod, and `... secret` prints new keys."""

from __future__ import annotations

import argparse
import asyncio
import base64
import json
import signal
import sys
from typing import Any

from distributed import Security
from tornado import web

from upsweep.deploy import dashboard
from upsweep.deploy.cluster_file import LOOPBACK
from upsweep.deploy.keys import Keys, new_keys

SCHEDULER_PORT, DASHBOARD_PORT = 8786, 8787


def secret(name: str, keys: Keys) -> dict[str, Any]:
    """For `envFrom`. A mounted key could not be private to a container that is not root."""
    data = {variable: base64.b64encode(value.encode()).decode() for variable, value in keys.environment().items()}
    return {"apiVersion": "v1", "kind": "Secret", "metadata": {"name": name}, "immutable": True, "data": data}


class _Advice(web.RequestHandler):
    """What probes and the Dask operator ask. They have no keys, so nothing here changes the cluster."""

    def initialize(self, scheduler: dashboard.Scheduler) -> None:
        self._scheduler = scheduler

    def get(self, question: str) -> None:
        if question.endswith("adaptive_target"):
            self.write({"workers": self._scheduler.adaptive_target()})
        elif question.endswith("check_idle"):
            self.write({"idle_since": self._scheduler.idle_since or 0})

    def post(self, question: str) -> None:
        """It only names the workers that are least missed. The operator then deletes their pods."""
        try:
            count = int(json.loads(self.request.body)["n"])
        except (ValueError, LookupError, TypeError, OverflowError):
            raise web.HTTPError(400) from None
        self.write({name: {"name": name} for name in self._scheduler.workers_to_close(n=count, attribute="name")})


class Scheduler(dashboard.Scheduler):
    def public_routes(self) -> list[Any]:
        return [(r"/(health|api/v1/(?:adaptive_target|check_idle|retire_workers))", _Advice, {"scheduler": self})]


async def _serve(**addresses: Any) -> None:
    async with Scheduler(protocol="tls", security=Security(require_encryption=True), **addresses) as scheduler:
        ending = asyncio.ensure_future(scheduler.finished())
        # As a container's first process, it would ignore the signal.
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, ending.cancel)
        await asyncio.wait([ending])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m upsweep.deploy.pod", description=__doc__)
    parser.add_argument("what", choices=["scheduler", "secret"])
    parser.add_argument("--host", default="0.0.0.0")
    parser.add_argument("--port", type=int, default=SCHEDULER_PORT)
    parser.add_argument("--dashboard-address", default=f"{LOOPBACK}:{DASHBOARD_PORT}")
    given = vars(parser.parse_args())
    if given.pop("what") == "secret":
        if sys.stdout.isatty():
            parser.exit(2, "upsweep: this prints a private key; pipe it to `kubectl create -f -`\n")
        print(json.dumps(secret("upsweep-keys", new_keys())))
    elif not all(Security().get_tls_config_for_role("scheduler")[part] for part in ("ca_file", "cert")):
        parser.exit(2, "upsweep: the scheduler has no keys; give its container the Secret upsweep-keys, by envFrom\n")
    else:
        asyncio.run(_serve(**given))


if __name__ == "__main__":
    main()
