"""The look of matplotlib figures."""

from covrank.reports._figures.figure import style

__all__ = ["style"]
