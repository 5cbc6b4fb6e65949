"""How well SGF, SLSF and SOFAR recover known sparse loadings."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd
from pydantic import Field, model_validator
from scipy.optimize import linear_sum_assignment

from covrank._config.settings import ConfigTable
from covrank._config.toml_file import check_model
from covrank._errors import RunError
from covrank._execution import Runner, Task, Work, run_tasks
from covrank._studies import Study
from covrank.data import SPARSE_PATTERNS, simulate_sparse_factors
from covrank.estimators import SGF, SLSF, SOFAR, ConvergenceWarning, TuningWarning
from covrank.estimators._internal import suggestion
from covrank.reports._internal import method_label, recovery_page, recovery_table

_CELL = ["pattern", "p", "m", "n", "use", "penalty"]
_SCORES = ["c1", "c2", "mse"]
_GRID = np.arange(1, 41) / 10  # of √(log(pm)/n)
_PENALTIES: tuple[Literal["scad", "mcp"], ...] = ("scad", "mcp")


@dataclass(frozen=True, repr=False)
class RecoveryStudy(Study):
    """The outcome of `recovery_study`.

    Attributes
    ----------
    summary : DataFrame
        A row per pattern and method: `pattern, p, m, n, use, penalty`; the means `c1`, `c2` (in
        percent) and `mse`, and their standard errors `c1_se`, `c2_se`, `mse_se`; the number of
        `draws`, and of fits that were `unconverged`. These are the paper's methods;
        `mse_rescaled` and `mse_rescaled_se` are SGF's and SLSF's with ``rescale=True``, which
        moves no zero.
    draws : DataFrame
        The scores of every `draw`.
    examples : dict of str to dict of str to DataFrame
        By pattern, the true and the estimated loadings of the first draw, variables by factors.
    seed : int
    """

    summary: pd.DataFrame
    draws: pd.DataFrame
    examples: dict[str, dict[str, pd.DataFrame]]
    seed: int
    _FILES: ClassVar = {"summary.csv": "summary", "draws.csv": "draws"}

    def table(self, format: str = "text") -> str:
        """The summary as "text", "csv", "markdown", "latex" or "html"."""
        return recovery_table(self.summary, format)

    def _page(self) -> str:
        return recovery_page(self.summary, self.examples, self.seed)


def recovery_study(
    patterns: str | Sequence[str] = SPARSE_PATTERNS,
    *,
    p: int = 60,
    m: int = 3,
    n: int = 250,
    draws: int = 200,
    seed: int = 0,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> RecoveryStudy:
    """Simulate sparse factor models, estimate their loadings, and score the estimates.

    C1 is the percentage of the true zeros that are estimated as zero, C2 that of the other
    loadings that are not, and MSE the sum of the squared errors of all loadings. The methods are
    told m, and their columns and signs are matched to the truth before scoring.

    Parameters
    ----------
    patterns : str or sequence of str
        Among `covrank.data.SPARSE_PATTERNS`; by default all six.
    p, m, n : int
        The numbers of variables, factors and rows.
    draws : int
        Samples of each pattern. Draw d is ``simulate_sparse_factors(pattern, p, m, n, [seed, d])``.
    seed : int
    jobs : int, optional
        Worker processes; by default one for each core. The results do not depend on it.
    scheduler : str, optional
        The address of a Dask scheduler whose workers do the fits.
    progress : bool
        Show a progress bar on standard error.

    Returns
    -------
    RecoveryStudy

    References
    ----------
    Poignard and Terada, "Sparse factor models of high dimension", arXiv:2307.05952, section 4.
    """
    names = [patterns] if isinstance(patterns, str) else list(dict.fromkeys(patterns))
    settings = {"patterns": names, "p": p, "m": m, "n": n, "draws": draws, "seed": seed}
    design = check_model(settings, _Design)
    tasks = [
        Task((pattern, draw), pattern, "", f"draw {draw}")
        for pattern in design.patterns
        for draw in range(design.draws)
    ]
    work = Work(_run_draw, design, tasks, {}, _crashed)
    outcomes = list(run_tasks(work, Runner(jobs, scheduler, progress), None))
    scores = pd.DataFrame([row for outcome in outcomes for row in outcome.scores])
    examples = {
        name: {label: pd.DataFrame(values, range(1, p + 1)) for label, values in first.items()}
        for name, (_, first) in zip(names, outcomes[:: design.draws], strict=True)
    }
    return RecoveryStudy(_summarise(scores), scores, examples, design.seed)


def match_columns(estimate: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """`estimate` with the order and signs of columns that bring it closest to `truth`."""
    agreement = truth.T @ estimate
    rows, columns = linear_sum_assignment(np.abs(agreement), maximize=True)
    return estimate[:, columns] * np.where(agreement[rows, columns] < 0, -1, 1)


def score_loadings(estimate: np.ndarray, truth: np.ndarray) -> dict[str, float]:
    """C1, C2 and MSE. Where the truth has no zeros, C1 is missing."""
    zero = truth == 0
    return {
        "c1": 100 * np.mean(estimate[zero] == 0) if zero.any() else np.nan,
        "c2": 100 * np.mean(estimate[~zero] != 0),
        "mse": np.sum((estimate - truth) ** 2),
    }


class _Design(ConfigTable):
    patterns: list[str]
    p: int = Field(ge=2, le=10_000)
    m: int = Field(ge=1, le=100)
    n: int = Field(ge=2, le=1_000_000)
    draws: int = Field(ge=1, le=100_000)
    seed: int = Field(ge=0)

    @model_validator(mode="after")
    def _can_run(self) -> Self:
        if not self.patterns:
            raise ValueError(f"name at least one pattern of {', '.join(SPARSE_PATTERNS)}")
        for pattern in self.patterns:
            if pattern not in SPARSE_PATTERNS:
                hint = suggestion(pattern, SPARSE_PATTERNS)
                raise ValueError(f"unknown pattern {pattern!r}. {hint}")
        if self.m >= self.p:
            raise ValueError(f"m = {self.m} factors need more than p = {self.p} variables")
        if self.n < (least := max(10, 2 * self.m + 4)):
            raise ValueError(f"n = {self.n} rows are too few to tune on: use at least {least}")
        return self


class _Outcome(NamedTuple):
    scores: list[dict[str, Any]]
    loadings: dict[str, np.ndarray]


def _crashed(failure: str) -> NoReturn:
    raise RunError("a worker process died twice: is memory short? Try fewer jobs")


def _methods(pattern: str, m: int) -> dict[tuple[str, str], SGF | SLSF | SOFAR]:
    """The estimators, set as in the paper's simulations, by their `use` and `penalty`."""
    cv: Literal["holdout", "kfold"] = "holdout" if pattern == "autoregressive" else "kfold"
    methods: dict[tuple[str, str], SGF | SLSF | SOFAR] = {
        (use, penalty): model(m, penalty=penalty, grid=(_GRID / m).tolist(), scale=1, cv=cv)
        for use, model in (("sgf", SGF), ("slsf", SLSF))
        for penalty in _PENALTIES
    }
    return methods | {("sofar", ""): SOFAR(m)}


def _run_draw(design: _Design, task: tuple[str, int]) -> _Outcome:
    pattern, draw = task
    shape = design.p, design.m, design.n
    sample = simulate_sparse_factors(pattern, *shape, [design.seed, draw])
    scores = []
    loadings = {"Truth": sample.loadings}
    for method, model in _methods(pattern, design.m).items():
        loadings[method_label(*method)] = found = _matched(model, sample.rows, sample.loadings)
        extra = {"converged": model.converged_, "mse_rescaled": np.nan}
        if not isinstance(model, SOFAR):  # rescaling follows the tuning, which is not done again
            model.set_params(gamma=model.gamma_, rescale=True)
            rescaled = _matched(model, sample.rows, sample.loadings)
            extra["mse_rescaled"] = score_loadings(rescaled, sample.loadings)["mse"]
        cell = dict(zip([*_CELL, "draw"], [pattern, *shape, *method, draw], strict=True))
        scores.append(cell | score_loadings(found, sample.loadings) | extra)
    return _Outcome(scores, loadings if draw == 0 else {})


def _matched(model: SGF | SLSF | SOFAR, rows: np.ndarray, truth: np.ndarray) -> np.ndarray:
    with warnings.catch_warnings():  # both show in the scores
        warnings.simplefilter("ignore", ConvergenceWarning)
        warnings.simplefilter("ignore", TuningWarning)
        model.fit(rows)
    return match_columns(model.loadings_, truth)


def _summarise(scores: pd.DataFrame) -> pd.DataFrame:
    cells = scores.groupby(_CELL, sort=False)
    summary = cells[_SCORES].mean().join(cells[_SCORES].sem().add_suffix("_se"))
    summary["draws"] = cells.size()
    summary["unconverged"] = summary["draws"] - cells["converged"].sum()
    summary["mse_rescaled"] = cells["mse_rescaled"].mean()
    summary["mse_rescaled_se"] = cells["mse_rescaled"].sem()
    return summary.reset_index()
