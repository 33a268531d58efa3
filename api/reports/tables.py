"""What a result's attributes say, as rows of text."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from upsweep.core.messages import redacted
from upsweep.core.options.field import AnyPriorOptions
from upsweep.core.priors import OF_VALUES
from upsweep.reports.result import Result

_MOST_ROWS, _LONGEST = 60, 400
_IN_OWN_UNIT = (*OF_VALUES, "trend_constant", "roughness")
_CHAINS = {
    "r_hat": ("Largest R-hat", "near 1 once the chains agree; doubt them above 1.1"),
    "ess_bulk": ("Least effective sample size", "100 draws give an sd to about 7%"),
    "ess_tail": ("The same, in the tails", "for the ends of intervals"),
    "acceptance": ("Share of proposals accepted", ""),
}


class Table(NamedTuple):
    title: str
    header: tuple[str, ...]
    rows: list[tuple[str, ...]]


def text_of(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if isinstance(value, int) or 1e4 <= abs(value) < 1e9 else f"{value:.4g}"
    return redacted(", ".join(map(text_of, value[:_MOST_ROWS])) if isinstance(value, list) else str(value))[:_LONGEST]


def _pairs(notes: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, ...]]:
    for name, value in notes.items():
        if isinstance(value, dict) and not prefix:
            yield from _pairs(value, f"{name}: ")
        elif value not in (None, [], {}):
            yield prefix + name, text_of(value)


def _parameters(result: Result) -> list[tuple[str, ...]]:
    values, fixed = result.notes("parameters"), result.notes("options").get("param")
    own = "" if result.retrieval == "cloud-fraction" else str(result.dataset[result.name].attrs.get("units", ""))
    length = result.notes("fit").get("length_unit") or ("m" if result.retrieval == "terrain" else "pixels")
    units = dict.fromkeys(_IN_OWN_UNIT, own) | dict.fromkeys(("range", "short_range", "geoid_range"), str(length))
    units |= {
        "angle": "degrees",
        "timescale_days": "days",
        "diffusivity": f"{length}² a day",
        "level_sd": f"{own} in a day",
    }
    return [
        (
            name,
            text_of(value),
            "fixed" if isinstance(fixed, dict) and name in fixed else text_of(values.get(f"{name}_se", "")),
            units.get(name, "")[:_LONGEST],
        )
        for name, value in values.items()
        if not name.endswith("_se")
    ]


def diagnostics(result: Result) -> list[Table]:
    fit = result.notes("fit")
    chains = [(title, text_of(fit[key]), meaning) for key, (title, meaning) in _CHAINS.items() if key in fit]
    rest = {key: value for key, value in fit.items() if key not in (*_CHAINS, "calibration", "length_unit")}
    hidden = fit.get("calibration")
    return _filled(
        Table("Parameters", ("Name", "Value", "Standard error", "Unit"), _parameters(result)),
        Table("Validation on held-out data", (), list(_pairs(result.notes("validation")))),
        Table("Error bars, checked on hidden data", (), list(_pairs(hidden if isinstance(hidden, dict) else {}))),
        Table("Chains", (), list(chains)),
        Table("Pixels, by quality", (), list(_pairs(result.notes("quality")))),
        Table("The fit", (), list(_pairs(rest))),
        Table("Values that were dropped", (), list(_pairs(result.notes("dropped")))),
    )


def provenance(result: Result) -> list[Table]:
    attrs, inputs = result.dataset.attrs, result.decoded("inputs")
    made: dict[str, Any] = {"result": str(result.source), "retrieval": result.retrieval}
    made |= {key: attrs.get(f"upsweep_{key}") for key in ("version", "format", "seed", "fingerprint")}
    options = result.notes("options")
    unused = () if options.get("prior") == "fractal" else AnyPriorOptions.FRACTAL_ONLY
    return _filled(
        Table("Run", (), [(key, text_of(str(value))) for key, value in made.items() if value is not None]),
        Table("Inputs", (), [(text_of(name),) for name in (inputs if isinstance(inputs, list) else [])]),
        Table("Options", (), [row for row in _pairs(options) if row[0] not in unused]),
    )


def _filled(*tables: Table) -> list[Table]:
    def cut(rows: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
        return rows[:_MOST_ROWS] + [(f"and {len(rows) - _MOST_ROWS:,} more",)] * (len(rows) > _MOST_ROWS)

    return [table._replace(rows=cut(table.rows)) for table in tables if table.rows]
