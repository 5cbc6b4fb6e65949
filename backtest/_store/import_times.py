"""When each module was imported: a file that changed later is not the code in memory."""

import os
import sys
import time
from pathlib import Path

_times = dict.fromkeys(["covrank", "covrank._store", __name__], time.time())


class _Clock:
    """A finder that finds nothing, and notes when it was asked. A reload keeps the first time,
    since other modules may still hold what they took from the first import."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name not in sys.modules:
            _times[name] = time.time()


def imported_at(name: str) -> float:
    """A time at which this module had not been imported yet."""
    if name in _times:
        return _times[name]
    if _STARTED is not None:
        return _STARTED
    try:
        import psutil
    except ImportError:
        return 0.0
    return float(psutil.Process().create_time())


def _start_on_linux() -> float | None:
    if sys.platform != "linux":
        return None
    try:
        ticks = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[19])
    except OSError:
        return None
    # The process may be held up between two readings of the clocks, but hardly every time.
    booted = max(time.time() - time.clock_gettime(time.CLOCK_BOOTTIME) for _ in range(3))
    # The count is rounded down, and Python imports nobody's code within its first tick.
    return booted + (ticks + 1) / os.sysconf("SC_CLK_TCK")


_STARTED = _start_on_linux()
sys.meta_path.insert(0, _Clock())
