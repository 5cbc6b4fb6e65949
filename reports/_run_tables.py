"""All that a report is drawn from."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple

import pandas as pd


def _floats(*names: str) -> dict[str, Any]:
    return dict.fromkeys(names, "float64")


_COLUMNS: dict[str, dict[str, Any]] = {
    "scores": {
        "estimator": str,
        "loss": str,
        **_floats("value", "mcs_pvalue"),
        "in_mcs": bool,
        **_floats("span_pvalue"),
    },
    "calibration": {
        "estimator": str,
        "portfolio": str,
        **_floats("bias", "bias_low", "bias_high", "exceedances", "coverage_pvalue"),
        **_floats("independence_pvalue", "worst_year"),
        "zone": object,
        **_floats("shortfall", "horizon_bias"),
    },
    "tests": {
        "estimator": str,
        "reference": str,
        "figure": str,
        **_floats("difference", "pvalue", "adjusted_pvalue"),
    },
    "decisive": {
        "date": str,
        "asset": str,
        "rival": str,
        **_floats("move", "lead", "lead_without"),
    },
}


class Judge(NamedTuple):
    """How to speak of a loss. A run stores this for each of its losses.

    Attributes
    ----------
    title : str
        A heading for the loss's value.
    best : str
        What the estimator with the least loss did, as in "qis had the least risk".
    spec : str
        The format of its value.
    relative : bool
        Whether two values are compared by their ratio. Otherwise the loss can be negative, and
        they are compared by their difference.
    of_portfolio : bool
        Whether it judges the portfolio's returns. Otherwise it judges the forecast.
    is_sd : bool
        Whether its value is an annualised SD in percent; with a benchmark, a tracking error.
    span : int
        The rows of returns that one loss covers.
    unit : str
        The unit of its value, if it has one.
    meaning : str
        A sentence that says what its value is.
    """

    title: str
    best: str
    spec: str
    relative: bool = True
    of_portfolio: bool = False
    is_sd: bool = False
    span: int = 1
    unit: str = ""
    meaning: str = ""


# Folders of formats 1 and 2 store no wording, and have no other losses than these.
EARLY_JUDGES = {
    "variance": Judge("SD", "had the least risk", ".3f", of_portfolio=True, is_sd=True),
    "horizon": Judge(
        "Horizon SD", "had the least risk over the horizon", ".3f", of_portfolio=True, is_sd=True
    ),
    "qlike": Judge("QLIKE", "forecast the whole matrix best", ".4f", relative=False),
    "frobenius": Judge("Frobenius", "forecast the largest risks best", ".3e"),
}


@dataclass(frozen=True, eq=False, repr=False)
class RunTables:
    """The tables of one backtest, as they are stored in a run folder.

    A ``date`` is a timestamp, or the number of the return row if the data has no dates.
    Estimators are named by their labels. A table with nothing to say has its columns and no rows.

    Attributes
    ----------
    summary : DataFrame
        Indexed by ``estimator``, best first by the run's loss. ``avg`` and ``sd`` (annualised,
        percent, after costs), ``ir``, ``mcs_pvalue`` (NaN if not ranked), ``in_mcs``, ``turnover``
        (mean sum of absolute weight changes per rebalance after the first, decimal),
        ``gross_leverage`` (mean sum of absolute weights), ``max_drawdown`` (decimal, 0 or
        positive), ``failures``, ``fit_seconds``, ``annual_turnover`` (the sum of absolute weight
        changes in a year, without the first purchase, decimal) and ``annual_cost`` (all costs paid,
        in percent of capital a year).
    details : DataFrame
        With the index of `summary`. ``ranked``, ``unranked_cause`` ("" if ranked), ``refits``,
        ``gross_avg``, ``gross_sd`` and ``gross_ir`` (before costs), ``annual_turnover``,
        ``sd_low`` and ``sd_high`` (its 95% interval), ``eliminated`` (1 is the first
        out, the last number is the winner), ``same_as`` (the label of an estimator with the same
        portfolio, or ""), ``sd_ratio`` with its interval ``sd_ratio_low`` and ``sd_ratio_high``,
        and ``variance_pvalue`` (all against the winner: the first ranked row). Then the span test
        by the run's loss: ``span_pvalue``, and ``span_lead``, which is positive if the spans favour
        the winner. The columns from ``sd_low`` on are empty where an estimator is not ranked.
        A folder of format 1 lacks the ratio's interval, and one of format 1 or 2 the span test.
        Where they apply, ``sd_over_target`` and ``positions`` (the mean number held) come last.
    returns, gross_returns : DataFrame
        Dates by estimators: decimal returns after and before costs; simple returns under
        "holdings" accounting, log returns under "constant". With a benchmark they are in excess
        of it, and so are all figures drawn from them: an SD is a tracking error.
    weights : Mapping of label to DataFrame
        Rebalance dates by assets; 0 outside the universe.
    rebalances : DataFrame
        ``date``, ``estimator``, ``turnover``, ``cost``, ``gross_leverage``, ``short`` (the sum of
        negative weights), ``max_weight`` and ``forecast_sd`` (annualised, percent; NaN after a
        failure, and for an estimator that gives only weights).
    universe : DataFrame
        Indexed by refit ``date``: ``assets`` in the universe, ``excluded`` from it.
    fits : DataFrame
        ``date``, ``estimator``, ``seconds``, ``failed``, then a float column for each scalar that
        any fitted estimator exposes, without its underscore and NaN for the others: ``gamma``,
        ``converged``, ``n_factors``, ``a``, ``b``, ``shrinkage`` and so on. Also ``sparsity``
        (the share of loadings that are zero) and ``gamma_edge`` (−1 or 1 if γ is the least or the
        greatest of its grid, else 0). These columns are absent if no estimator has them.
    loadings : DataFrame
        ``date``, ``estimator``, ``asset``, ``factor`` (from 1), ``loading``: the last good fit.
    validation : DataFrame
        ``date``, ``estimator``, ``gamma``, ``loss``: the validation curve of the last good fit.
    events : DataFrame
        ``date`` and ``until`` (the first and last date of a repeated event), ``count``, ``kind``,
        ``estimator`` and ``asset`` ("" where it concerns none), ``detail``, and ``cause``, a short
        name for what is behind it, or "". Kinds:

        - of the universe at refits: ``not_member``, ``no_last_value``, ``low_coverage``,
          ``constant``, ``twin``, ``total_loss`` (exclusions), and ``filled`` (an asset's missing
          rows were given its mean in the window);
        - of estimators: ``failure``, ``warning``, ``halted`` (held without a price),
          ``delisted`` (sold without one), ``turnover`` and ``limit`` (it gave way), ``ruin``,
          ``selected`` (``detail`` is the label whose forecast `select` took);
        - of the data: ``sparse_row``, ``split``, ``spike``, ``jump``, ``stale``, ``gap`` and more;
        - ``note``: anything else that the reader should know.
    meta : dict
        run.json: ``format_version``, ``name``, ``created``, ``command`` ("" from Python),
        ``config`` (resolved: ``data``, ``backtest``, ``side``, ``portfolio``, ``ranking``, the list
        ``fund`` and the list ``estimator``, each entry with ``label``, ``use``, ``class`` and
        ``parameters``), ``config_text`` (the TOML as given, or ""), ``data`` (``hash``, ``rows``,
        ``assets``, ``first``, ``last``, ``periods_per_year``, ``frequency``, ``reading``, a mapping
        of plain statements on how the file was read, and ``side``, with each side table's ``hash``
        and ``reading``, and ``forecasts``, with the SHA-256 of each file by label and path),
        ``versions`` and ``seeds``. Format 3 adds ``judges`` (read them as `judges`) and ``given``
        (``block_length`` and ``horizon`` as the user set them, or None). A part of a run has
        ``period``: the ``first`` and ``last`` date of the whole run's out-of-sample ``rows``, and
        the number of them that are ``skipped`` before this part. Its first fit and its first
        rebalance are those in force on its first row, and may be dated earlier.
    scores : DataFrame
        ``estimator``, ``loss``, ``value``, ``mcs_pvalue``, ``in_mcs`` and ``span_pvalue`` (against
        that loss's winner, for which it is empty). The value of "variance" and "horizon" is an
        annualised SD in percent, that of "net" percent of capital a year, and that of "qlike",
        "frobenius", "fund:NAME" and the user's own losses the mean loss. An estimator that gives
        only weights has no value by a loss of the forecast; if that is the run's loss, it is not
        ranked. This table and those below are empty for a folder of format 1, and what format 3
        added to them is empty for one of format 2.
    calibration : DataFrame
        ``estimator``, ``portfolio`` ("own", "equal", "random", the styles "momentum", "reversal"
        and "low_risk", and each fund's name; a style whose name a fund has taken ends in "_style"),
        ``bias`` (the root mean square of return over forecast SD) with its 95% interval
        ``bias_low`` and ``bias_high``, ``exceedances`` (the share of rows below the Gaussian 1%
        value at risk), Kupiec's ``coverage_pvalue``, Christoffersen's ``independence_pvalue``,
        ``worst_year`` (the most exceedances in 250 rows), ``zone`` ("green", "amber" or "red" by
        the last 250 rows) and ``shortfall`` (the mean loss beyond the value
        at risk, over its Gaussian forecast). Format 4 adds ``horizon_bias``, the bias on sums of
        ``horizon`` rows, if there is room for 20 of them. All are empty where nothing was forecast,
        and for a fund on under 21 rows.
    losses : Mapping of loss to DataFrame
        Dates by estimators, without the rows on which nothing could be scored. A sum of the
        "horizon" loss is dated by its last row.
    standardised : Mapping of portfolio to DataFrame
        Dates by estimators: return over forecast SD; NaN where there was no forecast.
    decisive : DataFrame
        The few rows, if any, on which the winner's lead over a ``rival`` rests: ``date``, and the
        ``asset`` that mattered most with its return, ``move``. ``lead`` and ``lead_without`` these
        rows are the rival's value less the winner's; for an SD, their ratio less 1. For a fund's
        loss, and in a part of a run, ``asset`` may be "" and ``move`` NaN.
    tests : DataFrame
        Every other ``estimator`` against the ``reference``, which is the winner unless
        ``meta["config"]["ranking"]["reference"]`` names one. ``figure`` ("sd" or "ir"),
        ``difference`` (the estimator's less the reference's, as in `summary`), the two-sided
        ``pvalue`` of Ledoit and Wolf's test (for "sd", or the span test's if that is larger), and
        ``adjusted_pvalue`` (Holm and Šidák's, among the tests of that figure). The p-values are
        empty unless both estimators are ranked.
    funds : Mapping of fund to DataFrame
        Dates by ``return`` (decimal, on the assets in the universe, as estimators get them; NaN on
        a row that is not scored) and ``outside`` (the share of the fund's absolute weight that is
        outside the universe).
    fund_sd : Mapping of fund to DataFrame
        Dates by estimators: the forecast SD of that return, decimal, for one row.
    """

    summary: pd.DataFrame
    details: pd.DataFrame
    returns: pd.DataFrame
    gross_returns: pd.DataFrame
    weights: dict[str, pd.DataFrame]
    rebalances: pd.DataFrame
    universe: pd.DataFrame
    fits: pd.DataFrame
    loadings: pd.DataFrame
    validation: pd.DataFrame
    events: pd.DataFrame
    meta: dict[str, Any]
    _: KW_ONLY
    scores: pd.DataFrame = field(default_factory=lambda: RunTables.blank("scores"))
    calibration: pd.DataFrame = field(default_factory=lambda: RunTables.blank("calibration"))
    losses: dict[str, pd.DataFrame] = field(default_factory=dict)
    standardised: dict[str, pd.DataFrame] = field(default_factory=dict)
    decisive: pd.DataFrame = field(default_factory=lambda: RunTables.blank("decisive"))
    tests: pd.DataFrame = field(default_factory=lambda: RunTables.blank("tests"))
    funds: dict[str, pd.DataFrame] = field(default_factory=dict)
    fund_sd: dict[str, pd.DataFrame] = field(default_factory=dict)

    @property
    def judges(self) -> dict[str, Judge]:
        """The wording of each loss in `scores`, in the order to show them; at least "variance"."""
        if "judges" in self.meta:
            return {name: Judge(**wording) for name, wording in self.meta["judges"].items()}
        span = self.meta["config"]["ranking"].get("horizon") or 1
        judges = EARLY_JUDGES | {"horizon": EARLY_JUDGES["horizon"]._replace(span=span)}
        present = {"variance", *self.scores["loss"]}
        return {name: judge for name, judge in judges.items() if name in present}

    @staticmethod
    def blank(table: str) -> pd.DataFrame:
        """The columns of ``scores``, ``calibration``, ``tests`` or ``decisive``, without a row."""
        return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in _COLUMNS[table].items()})
