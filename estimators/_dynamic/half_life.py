"""The parameters of estimators that weigh rows by their age."""

from covrank.estimators._base import CovarianceEstimator
from covrank.estimators._parameters import Positive

_DAYS_PER_YEAR = 252


class HalfLifeEstimator(CovarianceEstimator):
    """Takes a half-life in rows, or else derives one from the calendar."""

    def __init__(
        self, half_life: Positive | None = None, periods_per_year: Positive | None = None
    ) -> None:
        self.half_life = half_life
        self.periods_per_year = periods_per_year

    @property
    def _rows_per_year(self) -> float:
        return self.periods_per_year or _DAYS_PER_YEAR

    def _half_life_or(self, months: int, least_rows: int) -> float:
        return float(self.half_life or max(self._rows_per_year * months / 12, least_rows))
