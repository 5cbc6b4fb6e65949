"""All that a report is drawn from."""

from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import pandas as pd

_FLOAT = "float64"
_COLUMNS: dict[str, dict[str, Any]] = {
    "scores": {
        "estimator": str,
        "loss": str,
        "value": _FLOAT,
        "mcs_pvalue": _FLOAT,
        "in_mcs": bool,
    },
    "calibration": {"estimator": str, "portfolio": str}
    | dict.fromkeys(["bias", "bias_low", "bias_high", "exceedances", "coverage_pvalue"], _FLOAT),
    "decisive": dict.fromkeys(["date", "asset", "rival"], str)
    | dict.fromkeys(["move", "lead", "lead_without"], _FLOAT),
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
        positive), ``failures`` and ``fit_seconds``.
    details : DataFrame
        With the index of `summary`. ``ranked``, ``unranked_cause`` ("" if ranked), ``refits``,
        ``gross_avg``, ``gross_sd`` and ``gross_ir`` (before costs), ``annual_turnover``,
        ``sd_low`` and ``sd_high`` (95% block-bootstrap interval), ``eliminated`` (1 is the first
        out, the last number is the winner), ``same_as`` (the label of an estimator with the same
        portfolio, or ""), ``sd_ratio`` with its interval ``sd_ratio_low`` and ``sd_ratio_high``,
        and ``variance_pvalue`` (all against the winner: the first ranked row). The last eight are
        empty where an estimator is not ranked. A folder of format 1 lacks the ratio's interval.
    returns, gross_returns : DataFrame
        Dates by estimators: decimal returns after and before costs; simple returns under
        "holdings" accounting, log returns under "constant". With a benchmark they are in excess
        of it, and so are all figures drawn from them: an SD is a tracking error.
    weights : Mapping of label to DataFrame
        Rebalance dates by assets; 0 outside the universe.
    rebalances : DataFrame
        ``date``, ``estimator``, ``turnover``, ``cost``, ``gross_leverage``, ``short`` (the sum of
        negative weights), ``max_weight`` and ``forecast_sd`` (annualised, percent; NaN after a
        failure).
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
        ``estimator`` and ``asset`` ("" where it concerns none), ``detail``. Kinds:

        - of the universe at refits: ``not_member``, ``no_last_value``, ``low_coverage``,
          ``constant``, ``twin``, ``total_loss`` (exclusions), and ``filled`` (an asset's missing
          rows were given its mean in the window);
        - of estimators: ``failure``, ``warning``, ``halted`` (held without a price),
          ``delisted`` (sold without one), ``turnover`` and ``limit`` (it gave way), ``ruin``;
        - of the data: ``sparse_row``, ``split``, ``spike``, ``jump``, ``stale``, ``gap`` and more;
        - ``note``: anything else that the reader should know.
    meta : dict
        run.json: ``format_version``, ``name``, ``created``, ``command`` ("" from Python),
        ``config`` (resolved: ``data``, ``backtest``, ``side``, ``portfolio``, ``ranking`` and the
        list ``estimator``, each entry with ``label``, ``use``, ``class`` and ``parameters``),
        ``config_text`` (the TOML as given, or ""), ``data`` (``hash``, ``rows``, ``assets``,
        ``first``, ``last``, ``periods_per_year``, ``frequency``, ``reading``, a mapping of plain
        statements on how the file was read, and ``side``, with each side table's ``hash`` and
        ``reading``), ``versions`` and ``seeds``.
    scores : DataFrame
        ``estimator``, ``loss``, ``value``, ``mcs_pvalue``, ``in_mcs``. The value of "variance" and
        "horizon" is an annualised SD in percent, that of "qlike" and "frobenius" the mean loss.
        This table and those below are empty for a folder of format 1.
    calibration : DataFrame
        ``estimator``, ``portfolio`` ("own", "equal" or "random"), ``bias`` (the root mean square
        of return over forecast SD) with its 95% interval ``bias_low`` and ``bias_high``,
        ``exceedances`` (the share of rows below the Gaussian 1% value at risk) and Kupiec's
        ``coverage_pvalue``.
    losses : Mapping of loss to DataFrame
        Dates by estimators, without the rows on which nothing could be scored. A sum of the
        "horizon" loss is dated by its last row.
    standardised : Mapping of portfolio to DataFrame
        Dates by estimators: return over forecast SD; NaN where there was no forecast.
    decisive : DataFrame
        The few rows, if any, on which the winner's lead over a ``rival`` rests: ``date``, and the
        ``asset`` that mattered most with its return, ``move``. ``lead`` and ``lead_without`` these
        rows are the rival's mean loss less the winner's; for an SD, their ratio less 1.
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

    @staticmethod
    def blank(table: str) -> pd.DataFrame:
        """The columns of ``scores``, ``calibration`` or ``decisive``, without a row."""
        return pd.DataFrame({name: pd.Series(dtype=kind) for name, kind in _COLUMNS[table].items()})
