"""Whether upsweep owns this process."""

from contextvars import ContextVar

# Only then may it spawn worker processes, and leave a result unread.
AT_COMMAND_LINE = ContextVar("at_command_line", default=False)
# A campaign's task runs a whole retrieval, and so has no cluster to hand that retrieval's graphs to.
IN_ONE_TASK = ContextVar("in_one_task", default=False)
