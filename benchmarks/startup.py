"""What a new user waits for, against the first release and against the imports alone."""

import tempfile

from benchmarks.baseline import baseline_env
from benchmarks.measure import Row, Usage, python

REPEATS = 3
# No demo can do without these, and one that fits needs numba too.
LIBRARIES = "jinja2, pandas, pyarrow.parquet, pydantic, scipy.linalg, sklearn.base, typer"
_IMPORTS = "import gc, os; gc.disable(); import {}; os._exit(0)"


def run() -> list[Row]:
    helps = min(python("-m", "covrank", "--help").seconds for _ in range(REPEATS))
    with tempfile.TemporaryDirectory() as folder:
        # The first release is installed with its bytecode, so this one may keep its own.
        ours = {"NUMBA_CACHE_DIR": f"{folder}/kernels", "PYTHONDONTWRITEBYTECODE": ""}
        sides = {"new": ours, "old": baseline_env()}

        def demo(side: str, name: object) -> Usage:
            out = f"{folder}/{side}-{name}"
            return python("-P", "-m", "covrank", "demo", "--out", out, env=sides[side])

        first = {side: demo(side, "first") for side in sides}
        # The two sides take turns, so that a busy moment slows both.
        fresh = [{side: demo(side, turn) for side in sides} for turn in range(REPEATS)]
        stored = [{side: demo(side, turn) for side in sides} for turn in range(REPEATS)]
    if "Compiling" not in first["new"].output or "Compiling" in fresh[0]["new"].output:
        raise AssertionError("the first demo, and only the first, must say that it is compiling")
    if not all("Fits: 0 to compute" in usage.output for turn in stored for usage in turn.values()):
        raise AssertionError("a demo into the same folder must compute nothing")
    return [
        ("covrank --help", f"{helps:.2f} s", "0.5 s"),
        ("First demo, compiling", f"{first['new']}; first release {first['old']}", "90 s"),
        ("The demo", _against(fresh, f"{LIBRARIES}, numba"), "1.5×"),
        ("The demo, with every fit stored", _against(stored, LIBRARIES), "2×"),
    ]


def _against(turns: list[dict[str, Usage]], libraries: str) -> str:
    new, old = (min((t[side] for t in turns), key=lambda u: u.seconds) for side in ("new", "old"))
    floor = min(python("-c", _IMPORTS.format(libraries)).seconds for _ in range(REPEATS))
    ratio = old.seconds / new.seconds
    return f"{ratio:.1f}×: {new}; first release {old}; imports alone {floor:.1f} s"
