"""Which instruments a field's measurements come from."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Sensors:
    """A measurement's `sensor` is its index among the `names`. The `reference` is taken to have no bias."""

    names: tuple[str, ...] = ()
    reference: int | None = None

    @property
    def are_several(self) -> bool:
        return len(self.names) > 1
