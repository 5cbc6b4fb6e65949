"""Files to a checked panel of returns, and simulated markets."""

from covrank.data._errors import DataError
from covrank.data._frames import panel_from_returns
from covrank.data._macro import MacroPanel, read_macro
from covrank.data._panel.panel import Panel
from covrank.data._read import guess_source, read_panel
from covrank.data._side.frames import SideTable, side_table
from covrank.data._side.read import read_side_table
from covrank.data._simulate.market import simulate_market
from covrank.data._simulate.recovery import SPARSE_PATTERNS, FactorSample, simulate_sparse_factors
from covrank.data._source import DataSource, SideSource

__all__ = [
    "SPARSE_PATTERNS",
    "DataError",
    "DataSource",
    "FactorSample",
    "MacroPanel",
    "Panel",
    "SideSource",
    "SideTable",
    "guess_source",
    "panel_from_returns",
    "read_macro",
    "read_panel",
    "read_side_table",
    "side_table",
    "simulate_market",
    "simulate_sparse_factors",
]
