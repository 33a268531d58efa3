"""The worker of every cluster that upsweep starts."""

from __future__ import annotations

from typing import Any

import distributed

WORKER_CLASS = f"{__name__}.Worker"


class Worker(distributed.Worker):
    """It serves no HTTP. Dask's does even without a dashboard, and to anyone."""

    def __init__(self, *arguments: Any, **settings: Any) -> None:
        settings["dashboard"] = False
        super().__init__(*arguments, **settings)

    def start_http_server(self, *arguments: Any, **settings: Any) -> None:
        pass
