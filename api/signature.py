"""Showing a class of options as the keyword arguments and help of a function."""

import inspect
from collections.abc import Callable
from typing import Any, TypeVar

from upsweep.core.options.common import Options

Function = TypeVar("Function", bound=Callable[..., Any])


def takes(options: type[Options]) -> Callable[[Function], Function]:
    def describe(function: Function) -> Function:
        signature, fields = inspect.signature(function), options.model_fields
        own = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        keywords = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=f.default) for name, f in fields.items()
        ]
        vars(function)["__signature__"] = signature.replace(parameters=own + keywords)
        lines = [f"    {name}: {field.description}" for name, field in fields.items()]
        function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", "Options:", *lines])
        return function

    return describe
