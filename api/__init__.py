"""Gap-free maps with honest error bars from satellite granules."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from upsweep.core.errors import RefusedError, UpsweepError

if TYPE_CHECKING:
    from upsweep import readers, trees
    from upsweep.campaigns.running import run
    from upsweep.campaigns.status import status
    from upsweep.examples.demo import demo
    from upsweep.hurst_exponent import hurst
    from upsweep.ingestion import ingest
    from upsweep.reports.report import report
    from upsweep.retrievals.altimetry import altimetry
    from upsweep.retrievals.assimilate import assimilate
    from upsweep.retrievals.cloud_fraction import cloud_fraction
    from upsweep.retrievals.cloud_height import cloud_height
    from upsweep.retrievals.interpolate import interpolate
    from upsweep.retrievals.terrain import terrain
    from upsweep.scoring import score

__all__ = [
    "RefusedError",
    "UpsweepError",
    "altimetry",
    "assimilate",
    "cloud_fraction",
    "cloud_height",
    "demo",
    "hurst",
    "ingest",
    "interpolate",
    "readers",
    "report",
    "run",
    "score",
    "status",
    "terrain",
    "trees",
]

# Every worker and `upsweep --help` import this package, so nothing heavy loads until it is used.
_HOMES = {
    "altimetry": "retrievals.altimetry",
    "assimilate": "retrievals.assimilate",
    "cloud_fraction": "retrievals.cloud_fraction",
    "cloud_height": "retrievals.cloud_height",
    "demo": "examples.demo",
    "hurst": "hurst_exponent",
    "ingest": "ingestion",
    "interpolate": "retrievals.interpolate",
    "report": "reports.report",
    "run": "campaigns.running",
    "score": "scoring",
    "status": "campaigns.status",
    "terrain": "retrievals.terrain",
}


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("upsweep")
    if name in ("readers", "trees"):
        return import_module(f"upsweep.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'upsweep' has no attribute {name!r}")
    return getattr(import_module(f"upsweep.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
