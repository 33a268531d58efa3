"""The errors that users are meant to read."""

from upsweep.core.messages import redacted


class UpsweepError(Exception):
    """A run that could not finish. The message gives the cause and the way out."""

    def __init__(self, *message: object) -> None:
        super().__init__(*(redacted(str(part)) for part in message))


class RefusedError(UpsweepError, ValueError):
    """Input or usage that upsweep will not work with. Commands exit with status 2."""


class TooLittleDataError(RefusedError):
    """The values are too few, or too alike, to learn error bars from."""


class NoDataError(TooLittleDataError):
    """No usable value is left."""


class BusyError(RefusedError):
    """Another run is writing to the output."""


class OtherResultError(RefusedError):
    """The output holds a result of other inputs or options."""


class NoRoomError(RefusedError):
    """The disk cannot hold what the run would write."""


class WorkersDiedError(UpsweepError):
    """One task keeps killing the workers that take it."""
