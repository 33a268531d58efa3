"""For MkDocs: the reference page, which is made from the code."""

import inspect
import re
from functools import cached_property
from typing import Any

from mkdocs.structure.files import File

import upsweep
from upsweep.cli import build_parser


def _described(name: str, member: Any, level: str = "###") -> list[str]:
    is_error = inspect.isclass(member) and issubclass(member, Exception)
    parameters = [] if is_error or not callable(member) else inspect.signature(member).parameters.values()
    own = [str(each.replace(annotation=each.empty)) for each in parameters if each.name != "self"]
    call = f"{name}({', '.join(own)})" if own else name
    parts = [f"{level} {name}", f"`{call}`", f"```text\n{inspect.getdoc(member) or ''}\n```"]
    for key, inner in inspect.getmembers(member) if inspect.isclass(member) and not is_error else ():
        if not key.startswith("_") and (inspect.isfunction(inner) or isinstance(inner, property | cached_property)):
            parts += _described(f"{name}.{key}", inner, "####")
    return parts


def reference() -> str:
    parts = ["# From the code", "## Commands"]
    for name, parser in build_parser().commands.items():
        parts += [f"### {name}", f"```text\n{parser.format_help()}```"]
    for module in (upsweep, upsweep.trees, upsweep.readers, upsweep.retrievals):
        parts.append(f"## {module.__name__}")
        for name in module.__all__:
            if not inspect.ismodule(member := getattr(module, name)):
                parts += _described(f"{module.__name__}.{name}", member)
    return "\n\n".join(parts)


def on_files(files: Any, config: Any) -> None:
    files.append(File.generated(config, "reference.md", content=reference()))


def on_page_markdown(markdown: str, **_: Any) -> str:
    """In a table, GitHub needs a bar in code escaped, and MkDocs would show the backslash."""
    return re.sub(r"`[^`\n]*`", lambda code: code[0].replace("\\|", "|"), markdown)
