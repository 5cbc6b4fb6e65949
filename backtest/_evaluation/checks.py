"""Refuses, before any fit, a ranking that cannot be made."""

from covrank._config.config import Plan
from covrank._config.losses import import_losses
from covrank._errors import ConfigError
from covrank._evaluation.confidence_set import MIN_ROWS
from covrank._evaluation.losses import Loss, horizon_rows, losses_of
from covrank.estimators._internal import suggestion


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
