"""A validation, from a config to its result and its files."""

import json
import warnings
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from covrank._config.config import load_config
from covrank._config.inputs import refuse_overwriting
from covrank._errors import BacktestWarning
from covrank._execution import Runner
from covrank._store.folder import check_destination, write_texts
from covrank._validation.pipeline import validate_plan
from covrank.reports import csv_text
from covrank.reports._internal import (
    ValidationTables,
    validation_headline,
    validation_page,
    validation_table,
)

_FILES = ("validation.html", "validation.json", "checks.csv", "diagnosis.csv")


@dataclass(frozen=True, eq=False, repr=False)
class Validation(ValidationTables):
    """The outcome of `validate`. A *bias* is realised risk over forecast risk.

    Attributes
    ----------
    status : {"pass", "warn", "fail"}
        The worst of the checks.
    checks : DataFrame
        `check, portfolio, rows, value, low, high, status`, for the reference. `low` and `high`
        are the 95% interval of a bias or of a count of exceedances.
    diagnosis : DataFrame
        `estimator, part, name, bias, bias_low, bias_high`, by year, group and factor.
    faults : DataFrame
        The reference's rows of the diagnosis that are outside the band, and not by luck.
    rivals : DataFrame
        `portfolio, estimator, bias, exceedances, difference, pvalue, better`: each estimator's
        loss on each fund less the reference's, with its adjusted p-value.
    returns, forecast_sd : DataFrame of shape (n_rows, n_funds)
        Each fund's returns, and the reference's forecasts of their SD, in decimals for a row.
    as_of : Timestamp or int
        The last row of the data.
    name, reference : str
        The title of the page, and the label of the model that is validated.
    cautions : list of str
        What should change how the result is read.
    """

    def to_json(self) -> str:
        """`status`, `as_of`, `checks` and `diagnosis`. A number that is not finite is null."""
        as_of = self.as_of
        if isinstance(as_of, pd.Timestamp):
            as_of = as_of.isoformat().removesuffix("T00:00:00")
        content = {"status": self.status, "as_of": as_of}
        for key, table in (("checks", self.checks), ("diagnosis", self.diagnosis)):
            known = table.notna() & ~table.isin([float("inf")])
            content[key] = table.astype(object).where(known, None).to_dict("records")
        return json.dumps(content, indent=2, allow_nan=False) + "\n"

    def save(self, folder: str | Path) -> None:
        """Write validation.html, validation.json, checks.csv and diagnosis.csv, all or none."""
        check_destination(Path(folder), _FILES, ["validation.json"])
        tables = self.checks.set_index("check"), self.diagnosis.set_index("estimator")
        texts = validation_page(self), self.to_json(), *map(csv_text, tables)
        write_texts(Path(folder), dict(zip(_FILES, texts, strict=True)))

    def __repr__(self) -> str:
        return "\n".join([validation_table(self), "", *validation_headline(self)])


def validate(
    config: str | Path,
    out: str | Path | None = None,
    *,
    jobs: int | None = None,
    progress: bool = False,
    cache: str | Path | None = None,
) -> Validation:
    """Check whether a config's `reference` is fit for its funds today, and find where it is wrong.

    Each row is scored with the newest forecast that it may see, whatever `rebalance_every` is.
    Without a [[fund]], the portfolio is that of equal weights.

    Parameters
    ----------
    config : path
        A config file, with a `reference` or a single estimator. Naming a plugin runs its code.
    out : path, optional
        A folder to save the result to, which also keeps the cache. By default nothing is written.
    jobs : int, optional
        The number of workers; by default, one for each core.
    progress : bool
        Show progress on standard error.
    cache : path, optional
        A folder of finished fits and scores, in place of the one in `out`.

    Returns
    -------
    Validation
        A model that fails raises no error: read the `status`.

    Raises
    ------
    ConfigError, DataError
        If there is no model to validate, or no row that may see one of its forecasts.

    Warns
    -----
    BacktestWarning
        For each thing that should change how the result is read.

    Examples
    --------
    >>> import covrank
    >>> from pathlib import Path
    >>> covrank.data.simulate_market(n_rows=600, n_assets=4).to_csv("returns.csv")
    >>> _ = Path("config.toml").write_text('''
    ... data = { path = "returns.csv", kind = "returns" }
    ... backtest = { window = 250 }
    ... estimator = [{ use = "diagonal" }]  # which ignores that assets move together
    ... ''')
    >>> covrank.validate("config.toml").status
    'fail'
    """
    folder = None if out is None else Path(out)
    found = validate_config(Path(config), folder, Runner(jobs, progress=progress), cache)
    if folder is not None:
        found.save(folder)
    for caution in found.cautions:
        warnings.warn(caution, BacktestWarning, stacklevel=2)
    return found


def validate_config(
    config: Path, out: Path | None, runner: Runner, cache: str | Path | None
) -> Validation:
    """The validation of a config, once it is certain that it may be saved to `out`."""
    if out is not None:
        refuse_overwriting([out / name for name in _FILES], config)
        check_destination(out, _FILES, ["validation.json"])
        cache = cache or out / "cache"
    found = validate_plan(*load_config(config), runner, None if cache is None else Path(cache))
    return Validation(**vars(found))
