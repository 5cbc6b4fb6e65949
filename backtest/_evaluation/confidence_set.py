"""Hansen, Lunde and Nason's (2011) model confidence set.

The resamples, statistics and p-values are those of ``arch.bootstrap.MCS``. Memory is
replications × models, where arch's is replications × models².
"""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from covrank._config.settings import Bootstrap, Ranking, Statistic
from covrank._config.toml_file import check_model
from covrank._errors import ConfigError
from covrank._evaluation.resampling import (
    LossSample,
    choose_block_length,
    longest_block,
    resampled_means,
)
from covrank.estimators._internal import Array

MIN_ROWS = 20
# Two columns are one model if they differ by less than this share of their standard deviation:
# that is what solvers' tolerances leave between two routes to the same portfolio.
_SAME = 1e-5
_ROUNDING = 1e-13
_TINY = 1e-100


@dataclass(frozen=True, eq=False)
class ConfidenceSet:
    """The outcome of `model_confidence_set`.

    Attributes
    ----------
    pvalues : Series
        Each model's MCS p-value, in the order of elimination: the best model is last.
    included, excluded : list
        The models whose p-value is at least the level, and the others.
    same_as : dict
        For a model whose losses repeat an earlier column's, the name of that column.
    block_length : int
        The block length, as given or chosen.
    """

    pvalues: pd.Series
    included: list[Hashable]
    excluded: list[Hashable]
    same_as: dict[Hashable, Hashable]
    block_length: int


def model_confidence_set(
    losses: pd.DataFrame | ArrayLike,
    *,
    level: float = 0.10,
    replications: int = 10_000,
    statistic: Statistic = "range",
    bootstrap: Bootstrap = "stationary",
    block_length: int | None = None,
    seed: int = 0,
) -> ConfidenceSet:
    """Find the models that cannot be told from the one with the least expected loss.

    Parameters
    ----------
    losses : DataFrame of shape (n_rows, n_models)
        Any losses, lower being better; oldest row first, at least 20 rows, none missing.
        Columns that are equal up to rounding are tested as one and get the same p-value.
    level : float
        The set holds the best model with probability 1 − `level`, asymptotically.
    replications, seed : int
        The number of bootstrap resamples, and their seed.
    statistic : {"range", "max"}
        The largest t-statistic between two models, or between a model and the mean of all.
    bootstrap : {"stationary", "circular", "moving"}
    block_length : int, optional
        The (mean) length of a block, at most a quarter of the rows. By default it is chosen
        from the loss differences, after Politis and White (2004).

    Returns
    -------
    ConfidenceSet

    References
    ----------
    Hansen, Lunde and Nason (2011), The model confidence set, Econometrica 79(2).

    Examples
    --------
    >>> import numpy as np
    >>> from covrank import model_confidence_set
    >>> errors = np.random.default_rng(0).standard_normal((500, 3)) * [1, 1, 2]
    >>> model_confidence_set(errors**2, replications=1000).excluded
    [2]
    """
    options = {
        "level": level,
        "replications": replications,
        "statistic": statistic,
        "bootstrap": bootstrap,
        "block_length": block_length,
        "seed": seed,
    }
    settings = check_model(options, Ranking)
    table = pd.DataFrame(losses)
    check_length(len(table), settings.block_length, "rows")
    return confidence_sets([(table, 1)], settings)[0]


def check_length(n_rows: int, block_length: int | None, what: str, least: int = MIN_ROWS) -> None:
    """Refuse a sample too short for the bootstrap to mean anything."""
    if n_rows < least:
        raise ConfigError(f"too few {what} to rank: {n_rows}, where at least {least} are needed")
    if block_length is not None and block_length > longest_block(n_rows):
        raise ConfigError(
            f"block_length = {block_length} is too long for {n_rows} {what}: use at most "
            f"{longest_block(n_rows)}, or leave it out to have it chosen"
        )


def confidence_sets(
    tables: Sequence[tuple[pd.DataFrame, int]], settings: Ranking
) -> list[ConfidenceSet]:
    """The set of each table of losses, as if it were alone, from one draw of random numbers.

    Each table comes with its shortest block, which keeps losses that overlap together.
    """
    firsts = []
    samples = []
    for losses, shortest in tables:
        values = _numbers(losses)
        firsts.append(_first_equal_columns(values))
        values = values[:, np.unique(firsts[-1])]
        block = settings.block_length or choose_block_length(
            _scaled(values - values.mean(axis=1, keepdims=True)), settings.bootstrap
        )
        block = min(max(block, shortest), longest_block(len(values)))
        # Against the best, not the mean, in which one wild model would drown all the others.
        samples.append(
            LossSample(_scaled(values - values[:, [values.mean(axis=0).argmin()]]), block)
        )
    resampled = resampled_means(samples, settings.bootstrap, settings.replications, settings.seed)
    models = [list(losses.columns) for losses, _ in tables]
    return [
        _eliminate(names, first, sample, means, settings)
        for names, first, sample, means in zip(models, firsts, samples, resampled, strict=True)
    ]


def _eliminate(
    names: list[Hashable],
    first: np.ndarray,
    sample: LossSample,
    resampled: Array,
    settings: Ranking,
) -> ConfidenceSet:
    distinct = np.unique(first)
    means = sample.series.mean(axis=0)
    test = _by_range if settings.statistic == "range" else _by_max
    order, steps = test(means, resampled - means[:, None])
    pvalues = {
        names[column]: pvalue
        for model, pvalue in zip(distinct[order], np.maximum.accumulate(steps), strict=True)
        for column in np.flatnonzero(first == model)[::-1]
    }
    return ConfidenceSet(
        pvalues=pd.Series(pvalues, name="pvalue"),
        included=[name for name in names if pvalues[name] >= settings.level],
        excluded=[name for name in names if pvalues[name] < settings.level],
        same_as={names[j]: names[i] for j, i in enumerate(first) if i != j},
        block_length=sample.block_length,
    )


def _scaled(values: Array) -> Array:
    return values / (np.abs(values).max() or 1.0)


def _numbers(losses: pd.DataFrame) -> Array:
    if losses.shape[1] == 0:
        raise ConfigError("the losses have no column: give one for each model")
    if losses.columns.has_duplicates:
        name = losses.columns[losses.columns.duplicated()][0]
        raise ConfigError(f"the losses have duplicate columns named {name!r}: rename one")
    for name, dtype in losses.dtypes.items():
        if dtype.kind in "mM":
            raise ConfigError(f"the column {name!r} holds dates, not losses: use set_index on it")
    numeric = all(dtype.kind == "f" for dtype in losses.dtypes)
    numbers = losses if numeric else losses.apply(pd.to_numeric, errors="coerce")
    values = numbers.to_numpy(np.float64, na_value=np.nan)
    for row, column in np.argwhere(~np.isfinite(values))[:1]:
        raise ConfigError(
            f"the loss of {losses.columns[column]!r} at {losses.index[row]} is "
            f"{losses.iat[row, column]}: every loss must be a finite number; drop that row or model"
        )
    return values


def _first_equal_columns(values: Array) -> np.ndarray:
    """For each column, the first column that it equals up to rounding."""
    models = np.ascontiguousarray(_scaled(values).T)
    distance = np.array([_root_mean_square(models - own) for own in models])
    slack = _SAME * models.std(axis=1) + _ROUNDING * np.abs(models).mean(axis=1) + _TINY
    first = (distance <= np.minimum.outer(slack, slack)).argmax(axis=0)
    for column in range(len(first)):
        first[column] = first[first[column]]
    return first


def _root_mean_square(errors: Array) -> Array:
    # The floor gives a difference that never varies a huge t-statistic, not NaN.
    return np.maximum(np.sqrt(np.einsum("kb,kb->k", errors, errors) / errors.shape[1]), _TINY)


def _by_range(means: Array, errors: Array) -> tuple[list[int], Array]:
    """The order of elimination and each step's p-value, from bootstrap errors of the means."""
    spread = np.array([_root_mean_square(errors - own) for own in errors])
    t = (means[:, None] - means) / spread
    remaining = list(range(len(means)))
    order = []
    observed = []
    while remaining:
        worst = t[np.ix_(remaining, remaining)].max(axis=1)
        observed.append(worst.max())
        order.append(remaining.pop(int(worst.argmax())))

    # The order does not depend on the resampled statistics, so these can be built up from the
    # winner, one model at a time, as a running maximum.
    steps = np.ones(len(order))
    simulated = np.zeros(errors.shape[1])
    for step in reversed(range(len(order) - 1)):
        model, *others = order[step:]
        pairs = np.abs(errors[others] - errors[model]) / spread[model, others, None]
        simulated = np.maximum(simulated, pairs.max(axis=0))
        steps[step] = (simulated >= observed[step]).mean()
    return order, steps


def _by_max(means: Array, errors: Array) -> tuple[list[int], Array]:
    remaining = list(range(len(means)))
    order = []
    steps = []
    while len(remaining) > 1:
        centred = errors[remaining] - errors[remaining].mean(axis=0)
        spread = _root_mean_square(centred)
        t = (means[remaining] - means[remaining].mean()) / spread
        steps.append(((centred / spread[:, None]).max(axis=0) >= t.max()).mean())
        order.append(remaining.pop(int(t.argmax())))
    return order + remaining, np.array([*steps, 1.0])
