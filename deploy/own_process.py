"""Settings for a process that upsweep owns: the command's, and those of its local workers."""

import ctypes
import gc
import platform

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8


def tune_memory() -> None:
    """Call it before the heavy imports, and before the threads that do the work have started."""
    # The libraries make half a million objects that never die, and the collector would search them again and again.
    gc.set_threshold(50_000)
    # Every task makes arrays of tens of megabytes. By default glibc maps each afresh, and the system then zeroes its
    # pages one fault at a time, which in a virtual machine can take a quarter of a run.
    if platform.libc_ver()[0] == "glibc":
        for setting, value in ((_TRIM_THRESHOLD, -1), (_MMAP_MAX, 0), (_ARENA_MAX, 1)):
            ctypes.CDLL(None).mallopt(setting, value)
