"""Every figure of a run, by section and name."""

from collections.abc import Callable, Mapping

from covrank.reports._figures import behaviour, judges, models
from covrank.reports._figures.funds import fund_plates
from covrank.reports._figures.style import house_style
from covrank.reports._pages.page import Plate
from covrank.reports._run_tables import RunTables

# A function gives None where the run has nothing for it to show.
_Drawing = Callable[[RunTables, Mapping[str, str]], Plate | None]
_SECTIONS: dict[str, tuple[_Drawing, ...]] = {
    "verdict": (judges.judges, judges.bias),
    "certainty": (judges.intervals, judges.elimination),
    "behaviour": (
        *(behaviour.growth, behaviour.drawdown),
        *(behaviour.rolling_volatility, behaviour.loss_difference),
        *(behaviour.exposure, behaviour.universe, behaviour.weights),
    ),
    "forecasts": (judges.own_bias, judges.equal_bias, behaviour.forecast, behaviour.calibration),
    "models": (
        *(models.loadings, models.validation),
        *(models.gamma, models.sparsity),
        *(models.factors, models.dcc),
    ),
}


@house_style()
def draw_all(run: RunTables, colors: Mapping[str, str]) -> dict[str, dict[str, Plate]]:
    """For each section, its figures by the names of the functions that draw them."""
    drawn = {
        section: {draw.__name__: plate for draw in drawings if (plate := draw(run, colors))}
        for section, drawings in _SECTIONS.items()
    }
    return drawn | {"funds": fund_plates(run, colors)}
