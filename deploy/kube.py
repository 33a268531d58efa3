"""A cluster made by the Dask operator for Kubernetes, through dask-kubernetes."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from distributed import Client

from upsweep.core.messages import warn
from upsweep.deploy.class_options import check_table, extra, keywords, starting
from upsweep.deploy.cluster_file import ClusterFile

_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    # A pod's /tmp is its own, and is writable where the package is not.
    "NUMBA_CACHE_DIR": "/tmp/numba",
}


def _cluster_class(file: ClusterFile) -> Any:
    return extra(file, "dask_kubernetes.operator").KubeCluster


def arguments(file: ClusterFile) -> dict[str, Any]:
    options = dict(file.options)
    check_table(file, "options", options, keywords(_cluster_class(file)))
    check_table(file, "options.resources", options.get("resources", {}), {"requests", "limits"})
    spec = options.get("custom_cluster_spec")
    if isinstance(spec, str):
        options["custom_cluster_spec"] = file.located(spec)
        if not os.path.isfile(options["custom_cluster_spec"]):
            raise file.refusal("options.custom_cluster_spec", "there is no such file; check the path")
    if spec is None and "image" not in options:
        raise file.refusal("options.image", "it is missing; name an image that holds upsweep")
    given = options.get("env", {})
    if isinstance(given, dict):
        given = [{"name": name, "value": value} for name, value in given.items()]
    named = {variable.get("name") for variable in given}
    ours = [{"name": name, "value": value} for name, value in _ENVIRONMENT.items() if name not in named]
    defaults = {"worker_command": ["dask", "worker", "--nthreads", "1"], "quiet": True}
    return defaults | options | {"n_workers": file.fewest, "env": ours + given}


@contextmanager
def client(file: ClusterFile) -> Iterator[Client]:
    if "dashboard_address" in file.model_fields_set:
        warn("dashboard_address has no effect on Kubernetes, where the operator places the dashboard")
    with ExitStack() as stack:
        with starting(file):
            cluster = stack.enter_context(_cluster_class(file)(**arguments(file)))
            if file.fewest < file.most:
                cluster.adapt(minimum=file.fewest, maximum=file.most)
            connected = stack.enter_context(Client(cluster, set_as_default=False))
        yield connected
