"""How every figure looks, whatever the user's matplotlib settings."""

import contextlib
import functools
import gc
import io
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
from matplotlib import font_manager
from matplotlib.figure import Figure

from covrank.reports._figures.palette import INK

SOFT = "#57626f"
GREY = "#c5cbd3"
MARK_GREY = "#98a1ac"  # darker than the grey of lines, for marks that stand alone
RULE = "#e6eaee"
FONT_SIZE = 9
GUIDE: dict[str, Any] = {"color": INK, "linewidth": 0.8, "dashes": (3, 2), "zorder": 1}

# DejaVu Sans comes with matplotlib. It has no Chinese, Japanese or Korean, which these have.
_FALLBACK_FONTS = (
    *("Noto Sans CJK JP", "Droid Sans Fallback", "WenQuanYi Zen Hei"),
    *("Arial Unicode MS", "Hiragino Sans", "Microsoft YaHei", "Malgun Gothic"),
)
_SETTINGS: dict[Any, Any] = {
    "font.size": FONT_SIZE,
    "text.color": INK,
    "text.parse_math": False,
    "axes.axisbelow": True,
    "axes.edgecolor": SOFT,
    "axes.formatter.useoffset": False,
    "axes.labelcolor": SOFT,
    "axes.labelsize": 9.5,
    "axes.linewidth": 0.7,
    "axes.spines.left": False,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titley": 1.0,
    "grid.color": RULE,
    "grid.linewidth": 0.7,
    "lines.markersize": 5.5,
    "lines.solid_capstyle": "round",
    "path.simplify_threshold": 0.3,
    "svg.fonttype": "none",
    "xtick.color": SOFT,
    "xtick.major.pad": 3,
    "xtick.major.size": 3,
    "xtick.major.width": 0.7,
    "ytick.color": SOFT,
    "ytick.left": False,
    "ytick.major.pad": 4,
    "ytick.major.size": 0,
}
# matplotlib's settings belong to the process, so only one thread at a time may borrow them.
_LOCK = threading.RLock()


class NotebookFigure(Figure):
    """A figure that a notebook shows without pyplot."""

    def _repr_png_(self) -> tuple[bytes, dict[str, int]]:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=240)
        return buffer.getvalue(), {"width": round(120 * self.get_figwidth())}


@contextlib.contextmanager
def house_style() -> Iterator[None]:
    """Use our settings while figures are made, then restore the user's. Also a decorator."""
    with _LOCK, mpl.rc_context(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not")
        mpl.rcdefaults()
        mpl.rcParams.update(_SETTINGS | {"font.family": _fonts()})
        # The garbage collector would take a third of the time, and find that figures are in use.
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            yield
        finally:
            if was_collecting:
                gc.enable()


@functools.cache
def _fonts() -> list[str]:
    installed = set(font_manager.fontManager.get_font_names())
    return ["DejaVu Sans", *(font for font in _FALLBACK_FONTS if font in installed)]
