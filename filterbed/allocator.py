"""Settings of the C allocator and of Python's collector, for processes that are filterbed's own."""

import contextlib
import ctypes
import gc
import sys
from collections.abc import Iterator

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # from glibc's malloc.h


def keep_freed_memory() -> None:
    """Else glibc hands each array back to the kernel and faults the next one in, page by page."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError, OSError):
            mallopt = ctypes.CDLL(None).mallopt
            mallopt(_TRIM_THRESHOLD, 2**26)
            mallopt(_MMAP_THRESHOLD, 2**25)


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Around work whose objects all stay, such as imports. The collector never looks at them, then or later."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
