"""The entry points for Python."""

import datetime as dt
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from covrank._config.config import Plan, load_config, shows_settings, tables_from
from covrank._config.funds import given_funds
from covrank._config.inputs import refuse_overwriting
from covrank._config.side import given_currency, given_tables
from covrank._config.specs import from_objects
from covrank._errors import BacktestWarning, ConfigError
from covrank._execution import Runner
from covrank._export import next_covariances
from covrank._next_weights import next_weights
from covrank._orders import next_orders
from covrank._pipeline import run_plan, run_to_folder
from covrank._result import Result
from covrank._result.files import run_files
from covrank.data import Panel, SideSource, panel_from_returns
from covrank.reports import cautions


@shows_settings
def backtest(
    returns: pd.DataFrame | ArrayLike | Panel,
    estimators: Mapping[str, Any] | Iterable[Any],
    window: int,
    *,
    periods_per_year: float | None = None,
    membership: str | Path | pd.DataFrame | None = None,
    mask: Sequence[str] = (),
    side: Mapping[str, Any] | None = None,
    funds: Sequence[Mapping[str, str]] | None = None,
    currency: Mapping[str, str] | None = None,
    name: str = "Backtest",
    jobs: int | None = 1,
    scheduler: str | None = None,
    cache: str | Path | None = None,
    progress: bool = False,
    **settings: Any,
) -> Result:
    """Roll estimators through a panel, hold the portfolio that each leads to, and rank them.

    Parameters
    ----------
    returns : DataFrame or array of shape (n_rows, n_assets), or Panel
        Decimal simple returns, oldest first, NaN where missing.
    estimators : mapping of label to estimator, or iterable of estimators
        Unfitted estimators, their names, `Forecasts` or `Select`. They are copied, not changed.
    window : int
        The number of rows that each fit sees.
    periods_per_year : float, optional
        By default inferred from the dates, and 252 without them.
    membership : path or DataFrame, optional
        The periods in which each asset belongs to the universe, as ``asset, start, end``.
    mask : sequence of {"spike", "split", "jump", "stale"}
        The findings whose values are treated as missing.
    side : mapping of name to Series, DataFrame or SideTable, optional
        Tables by date, by asset or by both, for the estimators and keys that name them. They are
        values as they stand, but for decimal returns as "factors" or as the benchmark;
        `covrank.data.side_table` sets a kind and a lag.
    funds : sequence of mapping, optional
        Portfolios whose risk is to be forecast, each as ``{"weights": NAME}``, with an optional
        ``"benchmark"``. Both name a side table of decimal weights by date and asset.
    currency : mapping, optional
        The keys ``base``, ``of``, ``rates`` and ``per`` of a config's ``[currency]`` table, which
        turns the returns into one currency.
    name : str
        The title of the report.
    jobs : int or None
        The most fits at once; None is one for each core. Plugins then run in other processes.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then do the fits.
    cache : path, optional
        A folder in which finished fits are kept, and looked for.
    progress : bool
        Show progress on standard error.
    **settings
        Any key of a config's ``[backtest]``, ``[portfolio]`` and ``[ranking]`` tables, such as
        ``refit_every``, ``cost_bps``, ``long_only``, ``loss`` or ``reference``.

    Returns
    -------
    Result
        The ranking in ``summary``, with every return, weight and score behind it. Nothing is
        written until you call its ``save``.

    Raises
    ------
    ConfigError, DataError
        Before any fit, if the settings or the returns cannot work.
    RunError
        If the machine or the cluster stops the run.

    Warns
    -----
    BacktestWarning
        For each thing that should change how the ranking is read.

    Examples
    --------
    >>> import covrank
    >>> returns = covrank.data.simulate_market(n_rows=600, n_assets=10)
    >>> result = covrank.backtest(returns, ["equal", "qis"], window=250, long_only=True)
    >>> list(result.summary.index)  # the best comes first
    ['qis', 'equal']
    >>> result.returns.shape  # the rows after the first window, by estimators
    (350, 2)
    """
    tables = tables_from({"window": window} | settings)
    recipes = from_objects(estimators)
    if not isinstance(returns, Panel):
        returns = panel_from_returns(returns, periods_per_year, membership, mask)
    elif periods_per_year is not None or membership is not None or mask:
        raise ConfigError(
            "a Panel has its own periods_per_year, membership and mask: set them there"
        )
    entries = given_funds(funds)
    side_tables = given_tables(side, returns.returns.columns, entries)
    plan = Plan(
        name, recipes, *tables, side=side_tables, funds=entries, currency=given_currency(currency)
    )
    runner = Runner(jobs, scheduler, progress)
    result = run_plan(plan, returns, runner, None if cache is None else Path(cache))
    _warn(cautions(result))
    return result


def run(
    config: str | Path,
    out: str | Path | None = None,
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    cache: str | Path | None = None,
) -> Result:
    """Run the backtest that a config file describes, as ``covrank run`` does.

    Its errors and warnings are those of `backtest`.

    Parameters
    ----------
    config : path
        A config file. One that names a plugin runs that plugin's code.
    out : path, optional
        The run folder to write. The fits that it already holds are reused. By default, no folder
        is written.
    jobs : int, optional
        The most fits at once; by default, one for each core.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then do the fits.
    progress : bool
        Show progress on standard error.
    cache : path, optional
        A folder of finished fits that several configs share, in place of the run folder's own.

    Returns
    -------
    Result
        The ranking in ``summary``, with every return, weight and score behind it.

    Examples
    --------
    >>> import covrank
    >>> from pathlib import Path
    >>> covrank.data.simulate_market(n_rows=600, n_assets=4).to_csv("returns.csv")
    >>> _ = Path("config.toml").write_text('''
    ... data = { path = "returns.csv", kind = "returns" }
    ... backtest = { window = 250 }
    ... estimator = [{ use = "equal" }, { use = "qis" }]
    ... ''')
    >>> result = covrank.run("config.toml", "runs/first")
    >>> list(result.summary.index)
    ['qis', 'equal']
    >>> Path("runs/first/report.html").exists()
    True
    """
    runner = Runner(jobs, scheduler, progress)
    plan, panel = load_config(Path(config))
    folder = None if cache is None else Path(cache)
    if out is None:
        result = run_plan(plan, panel, runner, folder)
    else:
        refuse_overwriting(run_files(Path(out)), Path(config))
        result = run_to_folder(plan, panel, runner, Path(out), cache=folder)
    _warn(cautions(result))
    return result


def weights(
    config: str | Path,
    *,
    jobs: int | None = None,
    holdings: str
    | Path
    | SideSource
    | pd.Series
    | pd.DataFrame
    | Mapping[str, float]
    | None = None,
) -> pd.DataFrame:
    """The weights to hold after the last row of a config's data, from a fit on its last window.

    Parameters
    ----------
    config : path
        A config file. One that names a plugin runs that plugin's code.
    jobs : int, optional
        The most fits at once; by default, one for each core.
    holdings : path, SideSource, Series, DataFrame or mapping, optional
        What is held now, by asset: weights, perhaps for each estimator, or shares and prices.
        ``max_turnover`` and ``payback`` count from them, and a position without a last price stays.

    Returns
    -------
    DataFrame of shape (n_assets, n_estimators)
        Decimal weights. An asset outside the universe has 0. An estimator whose fit fails has
        NaN, with a warning.

    Examples
    --------
    >>> import covrank
    >>> from pathlib import Path
    >>> covrank.data.simulate_market(n_rows=600, n_assets=4).to_csv("returns.csv")
    >>> _ = Path("config.toml").write_text('''
    ... data = { path = "returns.csv", kind = "returns" }
    ... backtest = { window = 250 }
    ... estimator = [{ use = "equal" }, { use = "qis" }]
    ... ''')
    >>> covrank.weights("config.toml")["equal"].round(6).tolist()
    [0.25, 0.25, 0.25, 0.25]
    """
    found = next_weights(*load_config(Path(config)), Runner(jobs), holdings)
    _warn(found.cautions)
    return found.weights


def orders(
    config: str | Path,
    holdings: str | Path | SideSource | pd.DataFrame,
    *,
    estimator: str | None = None,
    cash: float = 0,
    min_trade: float = 0,
    jobs: int | None = None,
) -> pd.DataFrame:
    """The shares to buy and sell, in whole lots, to reach an estimator's next weights.

    Parameters
    ----------
    config : path
        A config file. One that names a plugin runs that plugin's code.
    holdings : path, SideSource or DataFrame
        Assets with their shares and a price or a market value; perhaps a lot size, and cash.
    estimator : str, optional
        Its label. By default the `reference`, or the only one.
    cash : float
        Cash besides that of the holdings. A negative amount is withdrawn.
    min_trade : float
        The value of the smallest order.
    jobs : int, optional
        The most fits at once; by default, one for each core.

    Returns
    -------
    DataFrame
        `asset, price, shares_held, shares_target, trade, value`, sales first. Amounts are in the
        base currency, if there is one. With their costs, the orders never exceed the cash.

    Examples
    --------
    >>> import covrank, pandas as pd
    >>> from pathlib import Path
    >>> covrank.data.simulate_market(n_rows=600, n_assets=2).to_csv("returns.csv")
    >>> _ = Path("config.toml").write_text('''
    ... data = { path = "returns.csv", kind = "returns" }
    ... backtest = { window = 250 }
    ... estimator = [{ use = "equal" }]
    ... ''')
    >>> held = pd.DataFrame({"shares": [100, 0], "price": [20.0, 50.0]}, ["S01", "S02"])
    >>> covrank.orders("config.toml", held)["trade"].tolist()
    [-50, 20]
    """
    plan, panel = load_config(Path(config))
    found = next_orders(plan, panel, Runner(jobs), holdings, estimator, cash, min_trade)
    _warn(found.cautions)
    return found.table


def covariance(
    config: str | Path, date: str | dt.date | int | None = None, *, jobs: int | None = None
) -> dict[str, pd.DataFrame]:
    """Each estimator's forecast as of the last row of a config's data, or as of `date`.

    It is the matrix that a backtest refitting after that row would use, horizon and all.

    Parameters
    ----------
    config : path
        A config file. One that names a plugin runs that plugin's code.
    date : str, date or int, optional
        A day, as "2015-01-31"; a row number from 0, if the data has no dates.
    jobs : int, optional
        The most fits at once; by default, one for each core.

    Returns
    -------
    dict of label to DataFrame of shape (n_assets, n_assets)
        Of the assets in the universe, in decimals for one row. An estimator whose fit fails, or
        that gives only weights, is left out with a warning.

    Examples
    --------
    >>> import covrank
    >>> from pathlib import Path
    >>> covrank.data.simulate_market(n_rows=600, n_assets=4).to_csv("returns.csv")
    >>> _ = Path("config.toml").write_text('''
    ... data = { path = "returns.csv", kind = "returns" }
    ... backtest = { window = 250 }
    ... estimator = [{ use = "equal" }, { use = "qis" }]
    ... ''')
    >>> covrank.covariance("config.toml", date="2011-06-30")["qis"].shape
    (4, 4)
    """
    found = next_covariances(*load_config(Path(config)), Runner(jobs), date)
    _warn(found.cautions)
    return {label: found.matrix(label) for label in found.forecasts}


def _warn(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, BacktestWarning, stacklevel=3)
