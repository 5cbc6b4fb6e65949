"""The front door for covrank's other packages. Not for users: it may change in any release."""

from covrank.data._errors import counted
from covrank.data._panel.calendar import label

__all__ = ["counted", "label"]
