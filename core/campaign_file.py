"""What a campaign file holds, and how its granules fall into groups."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import date, timedelta
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, field_validator, model_validator

from upsweep.core.errors import RefusedError
from upsweep.core.options.common import RunOptions
from upsweep.core.retrievals import retrievals

GROUP = "{group}"
GroupBy = Literal["file", "orbit", "day", "all"]


class CampaignFile(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    retrieval: str
    inputs: Annotated[list[str], BeforeValidator(lambda value: [value] if isinstance(value, str) else value)] = Field(
        min_length=1
    )
    group_by: GroupBy = "file"
    output: str
    retries: int = Field(2, ge=0, le=20)
    fit: Literal["each", "once"] = "each"
    options: dict[str, Any] = {}
    input_storage: dict[str, Any] = Field({}, repr=False)
    output_storage: dict[str, Any] = Field({}, repr=False)

    @field_validator("retrieval")
    @classmethod
    def _known(cls, name: str) -> str:
        if name.replace("_", "-") not in retrievals():
            raise ValueError(f"it should be one of {', '.join(retrievals())}")
        return name.replace("_", "-")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.group_by != "all" and GROUP not in self.output:
            raise ValueError(f"output: it must hold {GROUP}, or every group would write the same result")
        if re.search("[{}]", self.output.replace(GROUP, "")):
            raise ValueError(f"output: only {GROUP} can be filled in")
        for name in self.options.keys() & RunOptions.model_fields.keys():
            raise ValueError(f"options.{name}: give it to `upsweep run` instead, as --{name.replace('_', '-')}")
        if self.fit == "once" and "params_from" in self.options:
            raise ValueError('fit: "once" and options.params_from both fix the parameters; keep one')
        if self.fit == "once" and "params_from" not in retrievals()[self.retrieval].options.model_fields:
            raise ValueError(f'fit: {self.retrieval} has no parameters to share, so it cannot be "once"')
        try:
            retrievals()[self.retrieval].options.parse(self.options)
        except RefusedError as error:
            reason = re.sub(r"^--([\w-]+)", lambda flag: flag[1].replace("-", "_"), str(error))
            raise ValueError(f"options: {reason}") from None
        return self


def group_of(name: str, group_by: GroupBy) -> str | None:
    """From a file's name; None if that does not tell."""
    if group_by == "all":
        return "all"
    if group_by == "file":
        return name.rpartition(".")[0] or name
    if group_by == "orbit":
        orbit = re.search(r"(?<![A-Za-z0-9])O(\d{5,6})(?!\d)", name)
        return orbit and f"O{int(orbit[1]):06}"
    if (found := re.search(r"(?<![A-Za-z0-9])A((?:19|20)\d\d)(\d{3})(?!\d)", name)) and 1 <= int(found[2]) <= 366:
        return (date(int(found[1]), 1, 1) + timedelta(int(found[2]) - 1)).isoformat()
    for year, month, day in re.findall(r"(?<!\d)((?:19|20)\d\d)[-_]?(\d\d)[-_]?(\d\d)", name):
        with suppress(ValueError):
            return date(int(year), int(month), int(day)).isoformat()
    return None
