"""Checking a cluster file's [options] against the class that will get them. No message repeats a value."""

from __future__ import annotations

import difflib
import inspect
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from importlib import import_module
from types import ModuleType
from typing import Annotated, Any

from dask.utils import parse_bytes, parse_timedelta
from pydantic import AfterValidator, PositiveInt, TypeAdapter

from upsweep.core.errors import UpsweepError
from upsweep.core.messages import redacted
from upsweep.deploy.cluster_file import ClusterFile

_SIZE = Annotated[str, AfterValidator(parse_bytes)] | int
_TIME = Annotated[str, AfterValidator(parse_timedelta)] | float
# Dask's classes check little, and a wrong type would otherwise show only in a worker's log.
_TYPES: dict[str, tuple[Any, str]] = {
    key: (annotation, words)
    for annotation, words, keys in (
        (PositiveInt, "a whole number above zero", "cores processes job_cpu threads_per_worker"),
        (int, "a whole number", "scheduler_port scheduler_forward_port idle_timeout resource_timeout"),
        (bool, "true or false", "nanny shutdown_on_close port_forward_cluster_ip jupyter quiet"),
        (Annotated[str, AfterValidator(parse_bytes)], 'a size, such as "8GB"', "memory"),
        (_SIZE, 'a size, such as "8GB"', "memory_limit"),
        (_TIME, 'a time, such as "60s"', "death_timeout lifetime lifetime_stagger"),
        (list[str], "a list of strings", "job_script_prologue job_extra_directives job_directives_skip"),
        (list[str], "a list of strings", "worker_extra_args"),
        (list[str] | str, "a string or a list of strings", "worker_command"),
        (dict[str, Any], "a table", "scheduler_options scheduler_kwargs resources"),
        (dict[str, str] | list[dict[str, Any]], "a table of strings, or a list of tables", "env"),
        (dict[str, Any] | str, "a table or a path", "custom_cluster_spec"),
        (str, "a string", "queue account walltime resource_spec job_name job_mem interface host protocol shebang"),
        (str, "a string", "python log_directory local_directory shared_temp_directory name namespace image"),
    )
    for key in keys.split()
}
_OURS = {
    "n_workers": "give min_workers and max_workers, above [options]",
    "dashboard_address": "give it above [options]",
}
_FOR_PYTHON = {"self", "loop", "asynchronous", "scheduler", "scheduler_cls", "job_cls", "worker_class", "security"}


def extra(file: ClusterFile, module: str) -> ModuleType:
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        return import_module(module)
    except ImportError:
        package = module.partition(".")[0].replace("_", "-")
        commands = f'`pip install {package}`, or `pip install ".[{file.kind}]"` in a clone of upsweep'
        raise file.refusal("kind", f"{file.kind} needs {package}; run {commands}") from None
    finally:
        # Importing dask-jobqueue makes Ctrl-C a silent exit with status 0.
        if on_interrupt is not None and signal.getsignal(signal.SIGINT) != on_interrupt:
            signal.signal(signal.SIGINT, on_interrupt)


def keywords(*classes: Callable[..., Any]) -> set[str]:
    parameters = (parameter for each in classes for parameter in inspect.signature(each).parameters.values())
    return {each.name for each in parameters if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)} - _FOR_PYTHON


def check_table(file: ClusterFile, name: str, table: dict[str, Any], known: set[str], **types: tuple[Any, str]) -> None:
    """`types` are for the keys that mean something else to this class than to the others."""
    for key, value in table.items():
        if name == "options" and key in _OURS:
            raise file.refusal(f"{name}.{key}", _OURS[key])
        if key not in known:
            close = difflib.get_close_matches(key, known, 1)
            hint = f"did you mean {close[0]!r}?" if close else "remove it"
            raise file.refusal(f"{name}.{key}", f"a {file.kind} cluster has no such option; {hint}")
        annotation, words = (_TYPES | types).get(key, (Any, ""))
        with suppress(ValueError, LookupError):
            TypeAdapter(annotation).validate_python(value, strict=True)
            continue
        raise file.refusal(f"{name}.{key}", f"it should be {words}")


def check_doors(file: ClusterFile, name: str, table: dict[str, Any]) -> None:
    """Refuse what would let strangers in unless the file says so."""
    if table.get("jupyter"):
        raise file.refusal(f"{name}.jupyter", "Dask's Jupyter has no password; remove it")
    for key in ("protocol", "host"):
        scheme, found, _ = str(table.get(key, "")).partition("://")
        if file.security and scheme and (found or key == "protocol") and scheme not in ("tls", "inproc"):
            raise file.refusal(f"{name}.{key}", "the cluster uses TLS; name no other protocol, or set security = false")


def masked(file: ClusterFile, text: str) -> str:
    """One line of an error or a log. Those can quote the options, which can hold secrets."""
    # A failed sbatch or qsub gives its reason last.
    text = text.rpartition("stderr:\n")[2].strip()
    for value in sorted(_strings(file.options), key=len, reverse=True):
        text = text.replace(value, "...") if len(value) > 3 else text
    return redacted(text.partition("\n")[0])[:200]


@contextmanager
def starting(file: ClusterFile) -> Iterator[None]:
    try:
        yield
    except UpsweepError:
        raise
    except Exception as error:
        reason = masked(file, str(error)) or type(error).__name__
        raise file.refusal("options", f"the {file.kind} cluster cannot start ({reason}); check them") from None


def _strings(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _strings(item)
