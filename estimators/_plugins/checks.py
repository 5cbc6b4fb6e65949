"""Tries an estimator against the contract, on a small simulated market."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from covrank.estimators._covariance.base import ContractError, Covariance
from covrank.estimators._covariance.dense import cholesky
from covrank.estimators._moments import Array
from covrank.estimators._plugins.adapter import Forecaster
from covrank.estimators._plugins.contract import fill_unset, preflight
from covrank.estimators._plugins.inputs import is_dynamic, requests
from covrank.estimators._plugins.reading import TargetWeights
from covrank.estimators._plugins.registry import describe_error, estimator_class
from covrank.estimators._window import Window

_ROWS = 300
_NEW_ROWS = 20
_FORM = "shape, finiteness and symmetry"
_LAYOUTS = ("date and asset", "date", "asset")
_LIKELY = {
    "date": ("factor", "market", "index", "benchmark", "macro", "rate"),
    "asset": ("group", "sector", "industr", "countr", "region"),
}
_MOST_TRIES = 27


def check_estimator(estimator: Any, side: Mapping[str, Any] | None = None) -> None:
    """Try an estimator against the contract. Call it from a plugin's own tests.

    The checks: `fit` returns the estimator; `covariance_` has the right shape and is finite,
    symmetric and positive definite; fits are deterministic and carry nothing over; the result is
    in the units of the input; the input is left untouched; and `update` or `partial_fit` moves
    the forecast alike whether rows come together or one by one. `precision_` is checked
    through its inverse. A plugin that gives only `weights_` must have them sum to 1, in place of
    the checks of definiteness and units.

    Parameters
    ----------
    estimator : estimator, class or str
        An unfitted estimator, its class, or its name as in a config.
    side : mapping of name to "date", "asset" or "date and asset", optional
        How the side tables that it names are laid out. They are made up to suit the market. By
        default the layout is guessed from the name, and then each is tried.

    Raises
    ------
    AssertionError
        That lists every check that failed, with its cause.

    Examples
    --------
    >>> import numpy as np
    >>> from covrank.estimators import check_estimator
    >>> class InverseVariance:
    ...     def fit(self, X):
    ...         self.precision_ = np.diag(1 / X.var(axis=0))
    ...         return self
    >>> check_estimator(InverseVariance())
    """
    subject = estimator_class(estimator) if isinstance(estimator, str) else estimator
    faults = [f"{check}: {fault}" for check, fault in run_checks(subject, side).items() if fault]
    if faults:
        name = (subject if isinstance(subject, type) else type(subject)).__name__
        raise AssertionError("\n  ".join([f"{name} breaks the estimator contract:", *faults]))


def run_checks(estimator: Any, side: Mapping[str, Any] | None = None) -> dict[str, str | None]:
    """The fault that each check finds, or None. After a failed fit no more are tried."""
    trial = _Trial(estimator, side or {})
    faults = {"fit": _fault(trial.fit)}
    if faults["fit"] is None:
        faults[_FORM] = trial.misshapen
    if any(faults.values()):
        return faults
    checks = {
        "returns self": trial.returns_self,
        "definiteness": trial.definiteness,
        "determinism": trial.determinism,
        "scale": trial.scale,
        "input left untouched": trial.untouched,
    }
    if trial.gives_weights:
        del checks["definiteness"], checks["scale"]
        checks["fully invested"] = trial.fully_invested
    if is_dynamic(trial.new()):
        checks["update"] = trial.update
    return faults | {name: _fault(check) for name, check in checks.items()}


def _fault(check: Callable[[], object]) -> str | None:
    try:
        check()
    except ContractError as error:
        return str(error)
    except (Exception, SystemExit) as error:
        return describe_error(error)
    return None


def _require(condition: object, fault: str) -> None:
    if not condition:
        raise ContractError(fault)


def _close(a: Array, b: Array, tolerance: float) -> bool:
    return bool(np.abs(a - b).max() <= tolerance * np.abs(b).max())


def _values(forecast: Covariance | TargetWeights) -> Array:
    return forecast.weights if isinstance(forecast, TargetWeights) else forecast.dense()


class _Trial:
    def __init__(self, estimator: Any, layouts: Mapping[str, Any]) -> None:
        self._estimator = estimator
        self._layouts = layouts
        self._market = _TrialMarket(_ROWS + _NEW_ROWS)
        self.misshapen: str | None = None

    @property
    def gives_weights(self) -> bool:
        return self._expected.ndim == 1

    def new(self) -> Any:
        given = self._estimator
        return fill_unset(given() if isinstance(given, type) else copy.deepcopy(given), 252, 1)

    def _fitted(self, factor: float = 1.0, writable: bool = True) -> tuple[Forecaster, Array]:
        forecaster = Forecaster(self.new(), writable)
        return forecaster, _values(forecaster.fit(self._market.window(slice(_ROWS), factor)))

    def fit(self) -> None:
        """Fit with each layout of the side tables in turn, until one serves."""
        preflight(self.new(), _ROWS, len(self._market.assets))
        errors = []
        for layouts in self._market.layouts(requests(self.new()), self._layouts):
            self._market.lay_out(layouts)
            try:
                self._first, self._expected = self._fitted()
            except Exception as error:
                errors.append(error)
            else:
                return
        if not isinstance(errors[0], ContractError):
            raise errors[0]
        self.misshapen = str(errors[0])

    def returns_self(self) -> None:
        _require(self._first.returned_self, "fit must end with `return self`")

    def definiteness(self) -> None:
        cholesky(self._expected)

    def fully_invested(self) -> None:
        total = self._expected.sum()
        _require(abs(total - 1) <= 1e-6, f"weights_ sums to {total:.6g}: divide it by its sum")

    def determinism(self) -> None:
        _require(
            _close(self._fitted()[1], self._expected, 1e-12),
            "two fits on one window differ: make random generators in fit, from a `random_state` "
            "parameter, and keep nothing in the class or the module",
        )
        used = Forecaster(self.new(), writable=True)
        used.fit(self._market.window(slice(101, _ROWS), 2))
        _require(
            _close(_values(used.fit(self._market.window(slice(_ROWS)))), self._expected, 1e-12),
            "a fit depends on the one before it: start each fit afresh",
        )

    def scale(self) -> None:
        _require(
            _close(self._fitted(100)[1] / 100**2, self._expected, 1e-3),
            "100 × X does not give 10,000 × the covariance: keep the units of X, and make any "
            "constant relative to the data's variance",
        )

    def untouched(self) -> None:
        _require(not self._first.changed_input, "fit changed X: work on a copy")
        self._fitted(writable=False)  # as in a backtest

    def update(self) -> None:
        together = self._fitted()[0]
        one_by_one = self._fitted(writable=False)[0]
        moved = _values(together.update(self._market.window(slice(_ROWS, None))))
        _require(not together.changed_input, "update changed X: work on a copy")
        for row in range(_ROWS, _ROWS + _NEW_ROWS):
            stepped = one_by_one.update(self._market.window(slice(row, row + 1)))
        if not self.gives_weights:
            cholesky(moved)
        _require(not _close(moved, self._expected, 1e-12), "update does not move the forecast")
        _require(
            _close(_values(stepped), moved, 1e-6),
            "update gives another forecast for rows one by one than for the same rows together",
        )


class _TrialMarket:
    """Twelve assets driven by two factors, with a volatility that comes and goes."""

    def __init__(self, n_rows: int) -> None:
        self.assets = pd.Index([f"A{number:02}" for number in range(1, 13)])
        rng = np.random.default_rng(0)
        p = len(self.assets)
        dates = pd.bdate_range("2020-01-01", periods=n_rows, name="date")
        factors = rng.standard_normal((n_rows, 2))
        common = factors @ rng.normal([[1.0], [0.0]], 0.4, (2, p))
        spread = rng.standard_t(6, (n_rows, p)), rng.uniform(0.5, 1.5, p)
        volatility = 0.01 * np.exp(0.4 * np.sin(np.arange(n_rows) / 15))[:, None]
        self._returns = pd.DataFrame(volatility * (common + spread[0] * spread[1]), dates)
        annual = 252**0.5 * volatility * (1 + spread[1]) * rng.lognormal(0, 0.05, (n_rows, p))
        self._tables = {
            "date": pd.DataFrame(volatility * factors, dates, ["market", "style"]),
            "date and asset": pd.DataFrame(annual, dates, self.assets),
            "asset": pd.Series(np.arange(p) % 3 + 1, self.assets),
        }
        self._layouts: Mapping[str, str] = {}

    def layouts(self, asked: dict[str, bool], given: Mapping[str, str]) -> Iterator[dict[str, str]]:
        """Ways to lay out the tables asked for, the likeliest first.

        An optional name may be no table at all, such as `sample_weight`: it gets one at first
        only if the name is a known one.
        """
        if wrong := set(given.values()) - set(_LAYOUTS):
            raise ValueError(f"side: {min(wrong)!r} is none of {', '.join(map(repr, _LAYOUTS))}")
        options = {}
        for name in sorted(asked.keys() - set(Window.ALWAYS_OFFERED)):
            likely = [by for by, words in _LIKELY.items() if any(w in name for w in words)]
            order = [*likely, *([] if asked[name] else [""]), *_LAYOUTS]
            options[name] = [given[name]] if name in given else list(dict.fromkeys(order))
        for choice in itertools.islice(itertools.product(*options.values()), _MOST_TRIES):
            yield {name: by for name, by in zip(options, choice, strict=True) if by}

    def lay_out(self, layouts: Mapping[str, str]) -> None:
        """Choose the side tables of the windows to come."""
        self._layouts = layouts

    def window(self, rows: slice, scale: float = 1.0) -> Window:
        """These rows, with all that is in the units of returns multiplied by `scale`."""
        returns = self._returns.iloc[rows]
        side: dict[str, Any] = {
            name: self._tables[by] if by == "asset" else self._tables[by].iloc[rows] * scale
            for name, by in self._layouts.items()
        }
        values = np.ascontiguousarray(returns.to_numpy() * scale)
        return Window.of(values, dates=returns.index, assets=self.assets, **side)
