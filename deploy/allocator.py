"""Having the C library keep freed memory, in a process that upsweep owns.

Every task makes arrays of tens of megabytes. By default each is mapped afresh, and the system then zeroes its pages
one fault at a time, which in a virtual machine can take a quarter of a run.
"""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


def keep_freed_memory() -> None:
    """Call it before the threads that do the work have started. Only glibc has these settings."""
    if platform.libc_ver()[0] == "glibc":
        for setting, value in ((_TRIM_THRESHOLD, -1), (_MMAP_MAX, 0), (_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(setting, value)
