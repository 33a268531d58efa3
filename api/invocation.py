"""Whether upsweep owns this process."""

from contextvars import ContextVar

# Only then may it spawn worker processes, and leave a result unread.
AT_COMMAND_LINE = ContextVar("at_command_line", default=False)
