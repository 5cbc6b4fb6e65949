"""The losses. Each is one object, with its name, its value on each row and its wording.

To add one, write its class here and list it in `losses_of`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from covrank._config.config import Plan
from covrank._config.limits import Limits
from covrank._config.losses import import_losses, scores_own
from covrank._config.settings import Ranking
from covrank._errors import ConfigError
from covrank._evaluation.confidence_set import MIN_ROWS
from covrank._evaluation.observation import Observation
from covrank._market.history import Mask
from covrank.estimators._internal import Array, describe_error, suggestion

MIN_FUND_ROWS = 21  # a month, and the fewest on which the interval of a bias holds its level


class Track(NamedTuple):
    """Returns after and before costs, and the `scored` losses of the forecasts, by name.

    Each array has a row for each date, and either one estimator or a column for each.
    """

    net: Array
    gross: Array
    scored: Mapping[str, Array]


class Fragility(NamedTuple):
    """When a lead rests on a few rows: without at most a `handful`, under this share is `left`.

    The lead must also change by more than is `material`: 2% of an SD, or as much of a variance.
    """

    handful: int = 5
    left: float = 0.2
    material: float = 0.0


class Loss(ABC):
    """A loss: lower is better. `covrank.reports.RunTables.judges` explains the wording."""

    name: str
    title: str
    best: str
    meaning: str
    spec = ".3f"
    unit = ""
    span = 1
    fragility = Fragility()

    @property
    def min_rows(self) -> int:
        """The fewest rows of returns that it judges on."""
        return MIN_ROWS * self.span

    @abstractmethod
    def rows(self, track: Track) -> Array:
        """The loss on each row of the track; NaN where there is none."""

    def value(self, losses: Array) -> Array:
        """The figure that is reported for each column of losses."""
        return losses.mean(axis=0)

    def is_positive(self, losses: Array) -> bool:
        """Whether it cannot be negative, so that two estimators are compared by a ratio."""
        return True

    def stakes(self, weight_gaps: Array, universe: Mask, returns: Array) -> Array | None:
        """How much each asset's return sways the loss of one estimator against another's."""
        return weight_gaps

    def wording(self, losses: Array) -> dict[str, Any]:
        """What a run stores for its report."""
        return {
            "title": self.title,
            "best": self.best,
            "spec": self.spec,
            "meaning": self.meaning,
            "relative": self.is_positive(losses),
            "of_portfolio": not isinstance(self, ForecastLoss),
            "is_sd": isinstance(self, Variance),
            "span": self.span,
            "unit": self.unit,
        }


class Variance(Loss):
    """The squared, centred return after costs. Its value is the annualised SD in percent."""

    name = "variance"
    title = "SD"
    best = "had the least risk"
    meaning = "The annualised SD of the portfolio's returns, in percent."
    unit = "% a year"
    fragility = Fragility(left=1 / 3, material=0.02)

    def __init__(self, periods_per_year: float) -> None:
        self._periods_per_year = periods_per_year

    def sums(self, returns: Array) -> Array:
        """The sums of `span` rows, from every starting row."""
        return np.asarray(sliding_window_view(returns, self.span, axis=0).sum(axis=-1))

    def rows(self, track: Track) -> Array:
        losses = np.full(track.net.shape, np.nan)
        if len(losses) > self.span:
            sums = self.sums(track.net)
            losses[self.span - 1 :] = (sums - sums.mean(axis=0)) ** 2
        return losses

    def value(self, losses: Array) -> Array:
        variance = losses.sum(axis=0) / (len(losses) - 1)
        return 100 * np.sqrt(variance * self._periods_per_year / self.span)


class Horizon(Variance):
    """The same on overlapping sums of `span` rows, each dated by its last row."""

    name = "horizon"
    title = "Horizon SD"
    best = "had the least risk over the horizon"
    meaning = "The annualised SD of the portfolio's returns summed over the horizon, in percent."
    fragility = Fragility(handful=2, material=0.02)

    def __init__(self, periods_per_year: float, span: int) -> None:
        super().__init__(periods_per_year)
        self.span = span


class Net(Loss):
    """γ/2 times the squared, centred return before costs, plus the cost paid on the row."""

    name = "net"
    title = "Net"
    best = "had the least risk and cost together"
    unit = "% of capital a year"

    def __init__(self, periods_per_year: float, risk_aversion: float) -> None:
        self._periods_per_year = periods_per_year
        self._risk_aversion = risk_aversion
        self.meaning = (
            f"Costs plus the price of risk (half the variance, times a risk aversion of "
            f"{risk_aversion:g}), in percent of capital a year."
        )

    def rows(self, track: Track) -> Array:
        risk = (track.gross - track.gross.mean(axis=0)) ** 2
        return self._risk_aversion / 2 * risk + (track.gross - track.net)

    def value(self, losses: Array) -> Array:
        return 100 * self._periods_per_year * losses.mean(axis=0)


class ForecastLoss(Loss):
    """A loss of the forecast itself. It is scored during the run, as forecasts are not kept."""

    @abstractmethod
    def score(self, seen: Observation) -> Array:
        """The loss on each of the observed rows."""

    def rows(self, track: Track) -> Array:
        return track.scored[self.name]

    def stakes(self, weight_gaps: Array, universe: Mask, returns: Array) -> Array | None:
        return universe.astype(np.float64)


class _QuasiLikelihood(ForecastLoss):
    """A loss on a logarithmic scale, so that estimators are compared by its difference."""

    spec = ".4f"
    fragility = Fragility(material=0.04)

    def is_positive(self, losses: Array) -> bool:
        return False


class Qlike(_QuasiLikelihood):
    """(log det Σ + xᵀΣ⁻¹x) / p."""

    name = "qlike"
    title = "QLIKE"
    best = "forecast the whole matrix best"
    meaning = "The Gaussian quasi-likelihood loss of the whole matrix, per asset."

    def score(self, seen: Observation) -> Array:
        return _overflowed((seen.log_determinant + seen.mahalanobis) / seen.n_assets)

    def stakes(self, weight_gaps: Array, universe: Mask, returns: Array) -> Array | None:
        usual = np.nansum(np.abs(returns), axis=0) / np.isfinite(returns).sum(axis=0).clip(1)
        return universe / np.where(usual > 0, usual, np.inf)


class Frobenius(ForecastLoss):
    """‖xxᵀ − Σ‖² / p², expanded so that no matrix is built."""

    name = "frobenius"
    title = "Frobenius"
    best = "forecast the largest risks best"
    meaning = "The mean squared error of the matrix's entries."
    spec = ".3e"

    def score(self, seen: Observation) -> Array:
        distance = seen.squared_lengths**2 - 2 * seen.quadratic_forms + seen.squared_norm
        return _overflowed(distance / seen.n_assets**2)


class FundLoss(_QuasiLikelihood):
    """log σ² + r²/σ², for a fund's forecast variance σ² and its return r."""

    min_rows = MIN_FUND_ROWS

    def __init__(self, fund: str) -> None:
        self.name = f"fund:{fund}"
        self.title = f"Fund {fund}"
        self.best = f"forecast the risk of the fund {fund} best"
        self.meaning = f"The QLIKE loss of the forecast variance of the fund {fund}."
        self._fund = fund

    def score(self, seen: Observation) -> Array:
        return _qlike(*seen.portfolio(self._fund))

    def stakes(self, weight_gaps: Array, universe: Mask, returns: Array) -> Array | None:
        return None  # the fund's weights are not among a run's tables


class Own(_QuasiLikelihood):
    """log σ² + r²/σ² for the rule's portfolio before any scaling; less 2 Σ bᵢ log wᵢ under risk
    parity, which minimises log σ² less that sum. So its mean is least for the true matrix.

    On a row without such a portfolio, as when a rule holds only cash, equal weights stand in.
    """

    name = "own"
    title = "Own"
    best = "served the rule best"

    def __init__(self, risk_parity: bool) -> None:
        self._risk_parity = risk_parity
        self.meaning = "The QLIKE loss of the forecast variance of its own portfolio, " + (
            "less twice the budgets' mean of the log weights." if risk_parity else "before scaling."
        )

    def score(self, seen: Observation) -> Array:
        returns, variances = seen.portfolio("own")
        # The weights of "equal" are all 1. Under risk parity their scale cancels, for any budgets.
        offset = 0.0 if self._risk_parity else -2 * math.log(seen.n_assets)
        own = _qlike(returns, variances) + seen.own_offset
        equal = _qlike(*seen.portfolio("equal")) + offset
        return _overflowed(np.where(np.isnan(variances), equal, own))

    def stakes(self, weight_gaps: Array, universe: Mask, returns: Array) -> Array | None:
        return weight_gaps


class LossError(ConfigError):
    """A loss of the user's own has failed. If the run went on, `result` has all else of it."""

    def __init__(self, message: str, result: object = None) -> None:
        super().__init__(message)
        self.result = result


class UserLoss(ForecastLoss):
    """The user's ``function(covariance, X)``. In a stored run only its name is left."""

    spec = ".4g"

    def __init__(self, name: str, function: Callable[..., Any] | str) -> None:
        self.name = self.title = name
        self.best = f"had the least {name} loss"
        self.meaning = f"The mean of your own loss, {name}."
        self._function = function

    def score(self, seen: Observation) -> Array:
        assert callable(self._function)
        covariance, returns = seen.arrays()
        try:
            given = np.asarray(self._function(covariance, returns))
        except (Exception, SystemExit) as error:
            raise LossError(f"raised {describe_error(error)}") from error
        if given.dtype.kind not in "fiub":
            raise LossError(f"gave {str(given)[:40]}, where real numbers are needed")
        if given.shape != (len(returns),):
            raise LossError(
                f"gave the shape {given.shape} for X of shape {returns.shape}, where one number "
                f"for each row is needed: the shape ({len(returns)},)"
            )
        if not np.isfinite(given).all():
            raise LossError(f"gave {given[~np.isfinite(given)][0]}, and a loss must be finite")
        return given.astype(np.float64)

    def is_positive(self, losses: Array) -> bool:
        return not (losses < 0).any()


def losses_of(
    settings: Ranking, periods_per_year: float, trading: Mapping[str, Any], funds: Iterable[str]
) -> dict[str, Loss]:
    """A run's losses by name. `trading` has the keys of its [backtest] and [portfolio] tables."""
    span = horizon_rows(settings, periods_per_year)
    losses: list[Loss] = [Variance(periods_per_year)]
    if span >= 2:
        losses.append(Horizon(periods_per_year, span))
    losses += [Qlike(), Frobenius()]
    if trading["cost_bps"] and trading["accounting"] == "holdings":  # else none are charged
        risk_aversion = trading.get("risk_aversion", Limits().risk_aversion)
        losses.append(Net(periods_per_year, risk_aversion))
    losses += map(FundLoss, funds)
    if scores_own(trading):
        losses.append(Own(trading["rule"] == "risk_parity"))
    taken = {Horizon.name, Net.name, *(loss.name for loss in losses)}
    for name, function in settings.losses.items():
        if name in taken:
            raise ConfigError(f"losses: {name!r} is the name of a built-in loss: choose another")
        losses.append(UserLoss(name, function))
    return {loss.name: loss for loss in losses}


def horizon_rows(settings: Ranking, periods_per_year: float) -> int:
    """The rows in each sum of the `horizon` loss: by default, a month's."""
    return settings.horizon or round(periods_per_year / 12)


def _qlike(returns: Array, variances: Array) -> Array:
    return np.log(variances) + returns**2 / variances


def _overflowed(losses: Array) -> Array:
    """On a row that is scored, NaN comes from an overflow."""
    return np.where(np.isnan(losses), math.inf, losses)


def planned_losses(plan: Plan, periods_per_year: float) -> dict[str, Loss]:
    """The losses of a run that is about to start, with the user's own imported."""
    trading = dict(plan.protocol) | dict(plan.limits)
    funds = [fund.weights for fund in plan.funds]
    return losses_of(import_losses(plan.ranking), periods_per_year, trading, funds)


def check_ranking(plan: Plan, n_rows: int, periods_per_year: float) -> None:
    """Refuse a reference or a loss that the run lacks, with `n_rows` out of sample."""
    settings = plan.ranking
    if settings.reference is not None and settings.reference not in plan.recipes:
        raise ConfigError(
            f"reference = {settings.reference!r} is not the label of an estimator in this run. "
            f"{suggestion(settings.reference, list(plan.recipes))}"
        )
    span = horizon_rows(settings, periods_per_year)
    longest = n_rows // MIN_ROWS
    if settings.loss == "horizon" and not 2 <= span <= longest:
        given = f"horizon = {span}" if settings.horizon else "the default horizon, a month,"
        fault = "is under 2 rows"
        if span >= 2:
            fault = f"gives {n_rows // span} sums of the {n_rows} out-of-sample rows"
        mend = f"set horizon between 2 and {longest}" if longest >= 2 else "use more data"
        raise ConfigError(
            f'loss = "horizon" needs at least {MIN_ROWS} separate sums of 2 rows or more, '
            f"but {given} {fault}: {mend}, or choose another loss"
        )
    check_loss_name(plan, settings.loss, periods_per_year)


def check_loss_name(plan: Plan, name: str, periods_per_year: float) -> None:
    """Refuse the name of a loss that the run does not score."""
    losses = planned_losses(plan, periods_per_year)
    if name in losses:
        return
    needs = {
        "net": 'cost_bps above 0, and accounting = "holdings"',
        "horizon": "a horizon of 2 rows or more",
        "own": 'rule = "risk_parity" or a target_sd',
    }
    if name in needs:
        raise ConfigError(f'loss = "{name}" needs {needs[name]}: set that, or choose another loss')
    *others, last = map(repr, losses)
    fund = ", or declare that fund in a [[fund]] table" if name.startswith("fund:") else ""
    raise ConfigError(f"loss = {name!r} is not valid: use {', '.join(others)} or {last}{fund}")
