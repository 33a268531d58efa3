"""Kubernetes, played on loopback: containers as processes, and an API server that acts as the Dask operator too."""

import asyncio
import base64
import json
import re
import subprocess
import sys
from contextlib import ExitStack, contextmanager, suppress
from os import environ

from distributed.utils import LoopRunner
from servers import LOOPBACK, free_ports, wait_until
from tornado import web, websocket
from tornado.tcpclient import TCPClient


class Pods(ExitStack):
    def __init__(self, folder):
        super().__init__()
        self._folder, (self.port, self.dashboard_port) = folder, free_ports(2)

    def start(self, container, secret, *more, **variables):
        """Its addresses become ours, and its variables are filled in as Kubernetes does."""
        if {"name": secret["metadata"]["name"]} in [each["secretRef"] for each in container.get("envFrom", [])]:
            variables |= {name: base64.b64decode(value).decode() for name, value in secret["data"].items()}
        variables |= {each["name"]: self._here(each["value"]) for each in container.get("env", []) if "value" in each}
        words = [*container.get("command", []), *container.get("args", []), *more]
        program, *words = (self._here(re.sub(r"\$\((\w+)\)", lambda found: variables[found[1]], w)) for w in words)
        command = [sys.executable, *(["-m", program] if program != "python" else []), *words]
        with (self._folder / f"{container['name']}.log").open("w") as log:
            process = subprocess.Popen(command, env=environ | variables, cwd=self._folder, stdout=log, stderr=log)
        self.callback(process.wait, 60)
        self.callback(process.terminate)
        return process

    def is_ready(self):
        return "Scheduler at" in (self._folder / "scheduler.log").read_text()

    def _here(self, text):
        text = re.sub(r"[\w-]+-scheduler(?=:8786)|0\.0\.0\.0", LOOPBACK, text)
        return re.sub(r"\b878([67])\b", lambda found: str(self.port if found[1] == "6" else self.dashboard_port), text)


class Api:
    def __init__(self):
        self.pods, self.held, self.made, self.waiting = None, {}, {}, None

    @contextmanager
    def serving(self, config):
        (port,) = free_ports(1)
        server = {"name": "test", "cluster": {"server": f"http://{LOOPBACK}:{port}"}}
        context = {"name": "test", "context": {"cluster": "test", "user": "test", "namespace": "ours"}}
        users = [{"name": "test", "user": {"token": "test"}}]
        config.write_text(
            json.dumps({"clusters": [server], "contexts": [context], "users": users, "current-context": "test"})
        )

        async def listen():
            return web.Application([(".*/portforward", _Forward), (".*", _Handler)], api=self).listen(port, LOOPBACK)

        (runner := LoopRunner()).start()
        server = runner.run_sync(listen)
        try:
            yield self
        finally:
            runner.loop.add_callback(server.stop)
            runner.stop()

    def create(self, path, resource):
        if (path := f"{path}/{resource['metadata']['name']}") in self.held:
            return 409, {"message": "already exists"}
        resource["metadata"]["uid"] = "uid"
        self.held[path] = self.made[resource["kind"]] = resource
        if resource["kind"] == "Secret" and not self.waiting:
            for role, flags in (("scheduler", ["--port", "8786"]), ("worker", [])):
                (container,) = self.made["DaskCluster"]["spec"][role]["spec"]["containers"]
                self.pods.start(container, resource, "--host", LOOPBACK, *flags, DASK_WORKER_NAME="worker-1")
            wait_until(self.pods.is_ready)
        return 201, resource

    def read(self, path):
        if path.rstrip("/") == "/api":
            return {"versions": ["v1"]}
        if path.rstrip("/") == "/api/v1":
            kinds = [
                {"name": f"{n}s", "singularName": n, "kind": n.title(), "namespaced": True} for n in ("pod", "service")
            ]
            return {"resources": kinds}
        if path.endswith("/pods"):
            ready = [{"type": kind, "status": str(not self.waiting)} for kind in ("Ready", "ContainersReady")]
            status = {"conditions": ready, "containerStatuses": [{"state": {"waiting": {"reason": self.waiting}}}]}
            pod = {"kind": "Pod", "metadata": {"name": "one", "namespace": "ours"}, "status": status}
            return {"kind": "PodList", "metadata": {}, "items": [pod]}
        if path.endswith("/pods/one"):
            return self.read(path.removesuffix("/one"))["items"][0]
        if "/services" in path:
            status = {"loadBalancer": {"ingress": [{"ip": LOOPBACK}]}}
            metadata, spec = {"name": "upsweep-scheduler", "namespace": "ours"}, {"selector": {"any": "pod"}}
            service = {"kind": "Service", "metadata": metadata, "spec": spec, "status": status}
            return {"kind": "ServiceList", "metadata": {}, "items": [service]} if path.endswith("s") else service
        return {"groups": [], "major": "1", "minor": "34", "gitVersion": "v1.34.0"}


class _Handler(web.RequestHandler):
    def prepare(self):
        api, method, path = self.settings["api"], self.request.method, self.request.path
        if method == "POST":
            status, content = api.create(path, json.loads(self.request.body))
        else:
            status, content = 200, api.held.pop(path) if method == "DELETE" else api.read(path)
        self.set_status(status)
        self.finish(content)


class _Forward(websocket.WebSocketHandler):
    """A message starts with its channel. Each of the two channels first tells the port."""

    async def open(self):
        pods, port = self.settings["api"].pods, int(self.get_argument("ports"))
        self._pod = await TCPClient().connect(LOOPBACK, pods.dashboard_port if port == 8787 else pods.port)
        self._answering = asyncio.ensure_future(self._answer(port))

    async def _answer(self, port):
        with suppress(OSError, websocket.WebSocketClosedError):
            for channel in (b"\0", b"\1"):
                await self.write_message(channel + port.to_bytes(2, "little"), binary=True)
            while True:
                await self.write_message(b"\0" + await self._pod.read_bytes(2**14, partial=True), binary=True)
        self.close()

    def on_message(self, message):
        with suppress(OSError):
            self._pod.write(message[1:])

    def on_close(self):
        self._pod.close()
