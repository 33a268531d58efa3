"""A cluster made by the Dask operator for Kubernetes.

KubeCluster cannot speak TLS, so a cluster with keys is asked of the operator directly, through the same kr8s.
"""

from __future__ import annotations

import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from distributed import Client
from distributed.utils import format_dashboard_link

from upsweep.core.messages import warn
from upsweep.deploy import pod
from upsweep.deploy.class_options import extra, starting
from upsweep.deploy.cluster_file import LOOPBACK, ClusterFile
from upsweep.deploy.keys import new_keys
from upsweep.deploy.kube_spec import secured, setting, specification

_POLL_SECONDS = 0.5
_HOPELESS = {"CrashLoopBackOff", "ImagePullBackOff", "InvalidImageName"}


class _Client(Client):
    forwarded_port = 0

    @property
    def dashboard_link(self) -> str:
        return format_dashboard_link(LOOPBACK, self.forwarded_port)


@contextmanager
def client(file: ClusterFile) -> Iterator[Client]:
    if "dashboard_address" in file.model_fields_set:
        warn("dashboard_address has no effect on Kubernetes; options.scheduler_forward_port is the dashboard's port")
    spec = specification(file)
    with ExitStack() as stack:
        with starting(file):
            connected = (_with_keys if file.security else _without_keys)(file, spec, stack)
        yield connected


def _without_keys(file: ClusterFile, spec: dict[str, Any], stack: ExitStack) -> Client:
    given = {"quiet": True} | file.options | {"custom_cluster_spec": spec}
    cluster = stack.enter_context(extra(file, "dask_kubernetes.operator").KubeCluster(**given))
    if file.fewest < file.most:
        cluster.adapt(minimum=file.fewest, maximum=file.most)
    return stack.enter_context(Client(cluster, set_as_default=False))


def _with_keys(file: ClusterFile, spec: dict[str, Any], stack: ExitStack) -> Client:
    kr8s, objects = extra(file, "kr8s"), extra(file, "kr8s.objects")
    name, keys = spec["metadata"]["name"], new_keys()
    namespace = setting(file, "namespace") or spec["metadata"].get("namespace") or kr8s.api().namespace
    # Pods that are left of an earlier cluster of this name must not get these keys.
    secret = pod.secret(f"{name}-keys-{uuid.uuid4().hex[:8]}", keys)

    def create(resource: dict[str, Any], **metadata: Any) -> Any:
        kind = objects.new_class(resource["kind"], resource["apiVersion"], asyncio=False)
        made = kind(resource | {"metadata": resource["metadata"] | metadata | {"namespace": namespace}})
        made.create()
        stack.callback(_delete, made, kr8s.NotFoundError)
        return made

    try:
        cluster = create(secured(spec, secret["metadata"]["name"]))
    except kr8s.ServerError as error:
        if error.response is None or error.response.status_code not in (404, 409):
            raise
        if error.response.status_code == 404:
            raise file.refusal(
                "kind", "Kubernetes knows no DaskCluster or no such namespace; install the operator"
            ) from None
        advice = f"choose another, or if no run uses it, `kubectl delete daskcluster {name} -n {namespace}`"
        raise file.refusal("options.name", f"a cluster of this name exists; {advice}") from None
    # So that they go with the cluster, if this process is killed.
    owners = [{"apiVersion": spec["apiVersion"], "kind": spec["kind"], "name": name, "uid": cluster.metadata.uid}]
    create(secret, ownerReferences=owners)
    _await_scheduler(file, kr8s, name, namespace)
    if file.fewest < file.most:
        limits = {"cluster": name, "minimum": file.fewest, "maximum": file.most}
        scaler = {
            "apiVersion": spec["apiVersion"],
            "kind": "DaskAutoscaler",
            "metadata": {"name": name},
            "spec": limits,
        }
        create(scaler, ownerReferences=owners)
    service = objects.Service.get(f"{name}-scheduler", namespace=namespace)
    address = _direct_address(file, service) or f"{LOOPBACK}:{_forward(service, pod.SCHEDULER_PORT, None, stack)}"
    connected = stack.enter_context(_Client(f"tls://{address}", security=keys.security(), set_as_default=False))
    # The link's secret must not cross the network in the clear, as it would to the service.
    connected.forwarded_port = _forward(service, pod.DASHBOARD_PORT, setting(file, "scheduler_forward_port"), stack)
    return connected


def _delete(resource: Any, absent: type[Exception]) -> None:
    try:
        with suppress(absent):
            resource.delete()
    except Exception:
        warn(f"could not delete it, so run `kubectl delete {resource.kind} {resource.name} -n {resource.namespace}`")


def _await_scheduler(file: ClusterFile, kr8s: Any, name: str, namespace: str) -> None:
    """A pod that waits for a node is waited for."""
    labels = {"dask.org/component": "scheduler", "dask.org/cluster-name": name}
    deadline = time.monotonic() + setting(file, "resource_timeout")
    while True:
        pods = list(kr8s.get("pods", namespace=namespace, label_selector=labels))
        pods = [each for each in pods if "deletionTimestamp" not in each.metadata]
        if any(each.ready() for each in pods):
            return
        if time.monotonic() > deadline:
            if not pods:
                raise file.refusal("kind", "no scheduler pod was made; check that the Dask operator is running")
            states = (each["state"] for each in pods[0].raw.get("status", {}).get("containerStatuses", []))
            for reason in _HOPELESS & {state.get("waiting", {}).get("reason") for state in states}:
                advice = "check that the image can be pulled, and holds this version of upsweep"
                raise file.refusal("options.image", f"the scheduler's pod is in {reason}; {advice}")
        time.sleep(_POLL_SECONDS)


def _direct_address(file: ClusterFile, service: Any) -> str | None:
    """From within Kubernetes, or through a load balancer."""
    if setting(file, "port_forward_cluster_ip"):
        return None
    for door in service.raw.get("status", {}).get("loadBalancer", {}).get("ingress", []):
        return f"{door.get('hostname') or door['ip']}:{pod.SCHEDULER_PORT}"
    with suppress(socket.gaierror):
        socket.getaddrinfo(host := f"{service.name}.{service.namespace}", pod.SCHEDULER_PORT)
        return f"{host}:{pod.SCHEDULER_PORT}"
    return None


def _forward(service: Any, port: int, local_port: int | None, stack: ExitStack) -> int:
    """In a thread: kr8s's own block would not end while a browser is still connected."""
    with socket.create_server((LOOPBACK, local_port or 0)) as free:
        chosen = free.getsockname()[1]
    forward = service.portforward(port, local_port=chosen, address=LOOPBACK)
    forward.start()
    stack.callback(forward.stop)
    return chosen
