"""A campaign file made ready to run: its groups, its options, and where its state is kept."""

from __future__ import annotations

import hashlib
import json
import os
from dataclasses import dataclass
from typing import Any

from upsweep.core.campaign_file import CampaignFile
from upsweep.core.errors import RefusedError
from upsweep.core.options.retrievals import RETRIEVALS
from upsweep.core.toml_files import read_toml
from upsweep.storage.campaign_inputs import Group, groups_of, placed
from upsweep.storage.ledger import Ledger
from upsweep.storage.output import output_kind


@dataclass(frozen=True, eq=False)
class Plan:
    """`settings` is a digest of all that decides the results, and each group's mark adds that of its inputs."""

    file: CampaignFile
    groups: list[Group]
    options: dict[str, Any]
    ledger: Ledger
    settings: str
    marks: dict[str, str]

    @classmethod
    def read(cls, path: str, seed: int | None = None) -> Plan:
        file, home = read_toml(path, CampaignFile), os.path.dirname(os.path.abspath(path))
        output = placed(file.output, home, file.output_storage)
        try:
            output_kind(output)
        except RefusedError:
            raise RefusedError(f"{path}: output: it must end in .zarr, .nc or .tif") from None
        ledger, declared = Ledger.of(output), RETRIEVALS[file.retrieval].options
        options = file.options | ({} if seed is None else {"seed": seed})
        decisive = [file.retrieval, file.fit, declared.parse(options).model_dump(exclude_defaults=True)]
        settings = hashlib.sha256(json.dumps(decisive, sort_keys=True, default=str).encode()).hexdigest()[:12]
        groups = groups_of(file, path)
        for group in groups:
            if ledger.output(group.name) in group.inputs:
                raise RefusedError(f"{path}: output: {ledger.output(group.name)} is also an input; choose another")
        found = {name: _from(home, value) if name in declared.FILES else value for name, value in options.items()}
        return cls(file, groups, found, ledger, settings, {g.name: f"{g.signature}{settings}" for g in groups})


def _from(home: str, value: Any) -> Any:
    """A FILE or FILE:VAR that lies beside the campaign file gets its whole path."""
    if isinstance(value, list):
        return [_from(home, item) for item in value]
    is_there = (
        isinstance(value, str) and "://" not in value and os.path.exists(os.path.join(home, value.partition(":")[0]))
    )
    return os.path.join(home, value) if is_there and set(value) & set(":/.") else value
