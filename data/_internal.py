"""The front door for covrank's other packages. Not for users: it may change in any release."""

from covrank.data._errors import counted
from covrank.data._panel.calendar import label, rows_a_year
from covrank.data._read import read_guessed

__all__ = ["counted", "label", "read_guessed", "rows_a_year"]
