"""A setting of the C allocator that matters to a program made of large temporary arrays."""

import contextlib
import ctypes
import sys

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """Else glibc hands each array back to the kernel and faults the next one in, page by page."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_TRIM_THRESHOLD, 2**26)
            mallopt(_MMAP_THRESHOLD, 2**25)
