"""Stopwatches, and the real data."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import pandas as pd
import psutil

from covrank.data import read_panel

Row = tuple[str, str, str]
_Result = TypeVar("_Result")


@dataclass(frozen=True)
class Usage:
    seconds: float
    peak_bytes: int
    output: str

    def __str__(self) -> str:
        return f"{self.seconds:.1f} s, {self.peak_bytes / 1e9:.2f} GB"


def data_folder() -> Path:
    return Path(os.environ["COVRANK_DATA"]).resolve()


def real_returns(file: str) -> pd.DataFrame:
    return read_panel(data_folder() / file, kind="prices").returns


def timed(work: Callable[[], _Result], repeats: int = 1) -> tuple[float, _Result]:
    """The least wall time of `repeats` calls, and the last result."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - start)
    return min(seconds), result


def python(*arguments: object, env: dict[str, str] | None = None) -> Usage:
    """Wall time and peak memory of a new Python process and its workers together.

    On Linux, a page that several of them share counts once.
    """
    with tempfile.TemporaryFile("w+") as log:
        start, peak = time.perf_counter(), 0
        process = psutil.Popen(
            [sys.executable, *map(str, arguments)],
            stdout=log,
            stderr=subprocess.STDOUT,
            env=os.environ | (env or {}),
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                sizes = [member.memory_full_info() for member in family]
                peak = max(peak, sum(getattr(size, "pss", size.rss) for size in sizes))
                process.wait(0.25)
        seconds = time.perf_counter() - start
        log.seek(0)
        output = log.read()
    if process.returncode:
        raise RuntimeError(f"{arguments} ended with status {process.returncode}:\n{output}")
    return Usage(seconds, peak, output)
