"""The page, or the one picture, of a result."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from upsweep.core.errors import RefusedError
from upsweep.core.region import evenly_picked
from upsweep.reports import drawing, tables
from upsweep.reports.colours import Colours
from upsweep.reports.drawing import Panel
from upsweep.reports.measured import measured, recorded_inputs
from upsweep.reports.pages import rendered
from upsweep.reports.result import Picture, Result, stride_of

_MOST_OTHER_MAPS, MOST_LEVELS = 12, 6


@dataclass(frozen=True, eq=False)
class Shown:
    """For each step that is shown: the data, if they are at hand, the estimate and its error."""

    result: Result
    data: dict[int, Picture]
    estimates: dict[int, Picture]
    errors: dict[int, Picture]
    absence: str

    @classmethod
    def read(cls, result: Result, data: Any, steps: list[int]) -> Shown:
        estimates, errors = (
            {step: result.picture(name, step) for step in steps} for name in (result.name, f"{result.name}_sd")
        )
        try:
            with ExitStack() as files:
                found = measured(result, recorded_inputs(result) if data is None else data, steps, files)
        except RefusedError as error:
            if data is not None:
                raise
            return cls(result, {}, estimates, errors, f"The data are not shown: {error}.")
        return cls(result, found, estimates, errors, "")

    @property
    def title(self) -> str:
        return tables.text_of(str(self.result.dataset[self.result.name].attrs.get("long_name", self.result.name)))

    @property
    def stretch(self) -> float:
        """Multilooking makes a radar's pixels about square, so its factors tell their shape."""
        factors = self.result.notes("fit").get("multilook")
        known = isinstance(factors, list) and len(factors) == 2 and all(type(n) is int and n > 0 for n in factors)
        return factors[1] / factors[0] if known and factors else 1.0

    @property
    def _comparable(self) -> bool:
        """Whether the data are of the very quantity that is estimated."""
        options = self.result.notes("options")
        return not self.result.image and not (options.get("anomaly_from") or options.get("geoid"))

    def label(self, step: int) -> str:
        return ", ".join(filter(None, (tables.text_of(str(self.result.level or "")), self.result.step_label(step))))

    def frames(self, titled: bool = False) -> dict[int, bytes]:
        """All on the same colours."""
        # A few chosen points need not span the data's range, as a map does.
        beside = [each for each in self.data.values() if not each.grid]
        main, spread = Colours.suiting([*self.estimates.values(), *beside]), Colours.suiting([*self.errors.values()])
        frames = {}
        for step, estimate in self.estimates.items():
            data = Panel(self.absence, None)
            if picture := self.data.get(step):
                title = "Data" if not self.result.image else f"Data: {picture.attrs['long_name']}"
                data = Panel(title, picture, main if self._comparable else None)
            panels = [data, Panel("Estimate", estimate, main), Panel("Standard error", self.errors[step], spread)]
            title = ", ".join(filter(None, (self.title, self.label(step))))
            frames[step] = drawing.maps(panels, self.stretch, title * titled)
        return frames

    def residuals(self) -> dict[int, Picture]:
        if self.data and "modelled_intensity" in self.result.dataset.data_vars:
            modelled, seen = self.result.picture("modelled_intensity", 0), self.data[0]
            if modelled.values.shape == seen.values.shape:
                with np.errstate(divide="ignore", invalid="ignore"):
                    shares = np.nan_to_num(seen.values / modelled.values - 1, nan=np.nan, posinf=np.nan)
                return {
                    0: replace(seen, name="residual", attrs={"units": "share of the modelled power"}, values=shares)
                }
        if not self._comparable:
            return {}
        return {
            step: replace(data, name="residual", values=data.values - self.estimates[step].values)
            for step, data in self.data.items()
            if data.grid and np.isfinite(data.values - self.estimates[step].values).any()
        }

    def other_maps(self, step: int) -> list[Panel]:
        result, panels = self.result, list[Panel]()
        for name in result.other_maps:
            if len(panels) < _MOST_OTHER_MAPS and np.isfinite((picture := result.picture(name, step)).values).any():
                panels.append(Panel(name, picture))
                if f"{name}_sd" in result.dataset.data_vars:
                    panels.append(Panel(f"{name}_sd", result.picture(f"{name}_sd", step)))
        return panels


def picture_of(result: Result, data: Any, step: int) -> bytes:
    return Shown.read(result, data, [step]).frames(titled=True)[step]


def _figures(shown: Shown, steps: list[int]) -> list[tuple[str, str, bytes]]:
    """Each has a heading and a caption."""
    result, figures = shown.result, []
    residuals, units = shown.residuals(), str(result.dataset[result.name].attrs.get("units", ""))
    fullest = max(residuals, key=lambda step: np.isfinite(residuals[step].values).sum(), default=steps[len(steps) // 2])
    when = f", {result.step_label(fullest)}" * (result.step_count > 1)
    if panels := shown.other_maps(fullest):
        figures.append((f"Other maps{when}", "", drawing.maps(panels, shown.stretch)))
    if residuals:
        values = np.concatenate([each.values.ravel() for each in residuals.values()])
        caption = "They should look like noise. Stripes or patches are what the model missed."
        panel = Panel("Data less estimate", residuals[fullest])
        figures.append((f"Residuals{when}", caption, drawing.maps([panel], shown.stretch)))
        label = f"data less estimate ({residuals[fullest].attrs.get('units', '')})".removesuffix(" ()")
        figures.append(("", "", drawing.histogram(values, label, False)))
    if "normalised_residual" in result.dataset.data_vars:
        caption = "Each measurement less what the others predict, over the sd that is expected of that."
        normalised = drawing.histogram(result.column("normalised_residual"), "normalised residual", True)
        figures.append(("Normalised residuals", caption, normalised))
    if {f"{result.name}_mean", f"{result.name}_mean_sd", "label"} <= set(result.dataset.variables):
        means, sds = (np.atleast_2d(result.column(f"{result.name}_mean{end}")) for end in ("", "_sd"))
        figures.append(
            ("Area means", "With 95% intervals.", drawing.area_means(result.column("label"), means, sds, units))
        )
    return [(heading and _at_level(heading, result), caption, image) for heading, caption, image in figures]


def _at_level(title: str, result: Result) -> str:
    return f"{title}, {tables.text_of(str(result.level))}" if result.level else title


def page_of(levels: list[Result], data: Any, steps: list[int]) -> str:
    each = [Shown.read(levels[i], data, steps) for i in evenly_picked(list(range(len(levels))), MOST_LEVELS)]
    result, grid, remarks = levels[0], each[0].estimates[steps[0]].grid, []
    if grid:
        thinning = f", of which one in {stride_of(grid)} is shown along each axis" * (stride_of(grid) > 1)
        remarks.append("{:,} x {:,} pixels{}.".format(*grid.shape, thinning))
    if len(steps) < result.step_count:
        remarks.append(f"{len(steps)} of its {result.step_count:,} steps are shown.")
    if len(each) < len(levels):
        remarks.append(f"{len(each)} of its {len(levels):,} levels are shown; --level picks another.")
    return rendered(
        "result.html",
        title=each[0].title,
        retrieval=result.retrieval,
        remarks=[*remarks, "Grey is where there is no value."],
        slider="Map" if levels[1:] else "Time",
        figures=[figure for shown in each for figure in _figures(shown, steps)],
        frames=[(shown.label(step), frame) for shown in each for step, frame in shown.frames().items()],
        diagnostics=[
            table._replace(title=_at_level(table.title, shown.result))
            for shown in each
            for table in tables.diagnostics(shown.result)
        ],
        provenance=tables.provenance(result),
    )
