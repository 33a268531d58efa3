"""What `--params-from` reads of an earlier result."""

from __future__ import annotations

import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

from upsweep.core.errors import RefusedError, UpsweepError
from upsweep.storage.formats.sources import open_one
from upsweep.storage.results.levels import levels_of
from upsweep.storage.source import Source


class Earlier(NamedTuple):
    source: Source
    options: dict[str, Any]
    parameters: dict[str, Any]
    fit: dict[str, Any]


@contextmanager
def earlier_result(given: Any, *retrievals: str) -> Iterator[Earlier]:
    """It is refused if it came from another retrieval, or if the block looks in it for something that is not there."""
    with ExitStack() as files:
        # A Model shows itself as the store that it would save.
        source = open_one(given.to_dataset() if hasattr(type(given), "predict") else given, files)
        if levels := levels_of(source):
            if levels[1:]:
                raise RefusedError(f"{source}: it has parameters for {len(levels)} levels; give --params-from one")
            source = levels[0][1]
        attrs, refusal = source.dataset.attrs, f"{source}: give --params-from a result of {' or '.join(retrievals)}"
        if str(attrs.get("upsweep_retrieval")) not in retrievals:
            raise RefusedError(refusal)
        try:
            yield Earlier(source, *(json.loads(attrs.get(f"upsweep_{key}", "{}")) for key in Earlier._fields[1:]))
        except UpsweepError:
            raise
        except (KeyError, TypeError, ValueError, AttributeError):
            raise RefusedError(f"{refusal}, with its attributes unchanged") from None
