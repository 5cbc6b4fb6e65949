"""The first release, installed beside this one, for ratios that are measured in one run."""

import atexit
import functools
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

COMMIT = "9c5b37e"


@functools.cache
def baseline_env() -> dict[str, str]:
    """The environment in which `measure.python` imports covrank as it was at `COMMIT`.

    It uses this environment's libraries, and compiles its kernels on first use: warm it up.
    """
    folder = Path(tempfile.mkdtemp(prefix="covrank-baseline-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    archive, source, site = folder / "source.tar", folder / "source", folder / "site-packages"
    git = ["git", "-C", str(Path(__file__).parents[1])]
    subprocess.run([*git, "archive", "-o", archive, COMMIT], check=True)
    with tarfile.open(archive) as files:
        files.extractall(source, filter="data")
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-build-isolation"]
    subprocess.run([*pip, "--target", site, source], check=True, capture_output=True)
    return {"PYTHONPATH": str(site)}
