"""The settings of `select`, which follows the best of the other estimators."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from covrank._errors import ConfigError


class DefaultLoss(str):
    """Marks a loss that the user has not named, so that the portfolio's rule may choose it."""


@dataclass(frozen=True)
class Select:
    """At each rebalance, the forecast of whichever other estimator has lately done best.

    It is tuning without hindsight, and shows what following the ranking would have given. Until
    it may see 20 out-of-sample rows it takes the first of `among`.

    Parameters
    ----------
    among : sequence of str, optional
        Labels of estimators in the same run. By default, all the others.
    loss : str
        The judge to go by. The default is that of the rule: "variance" for minimum variance.
    lookback : int
        How many of the latest out-of-sample rows count.

    Examples
    --------
    >>> import covrank
    >>> estimators = {"qis": "qis", "ewma": "ewma", "best": covrank.Select(lookback=125)}
    """

    among: Sequence[str] | None = None
    loss: str = DefaultLoss("variance")
    lookback: int = 250

    def __post_init__(self) -> None:
        if self.among is not None:
            labels = self.among if isinstance(self.among, list | tuple) else ()
            if not labels or not all(isinstance(label, str) for label in labels):
                raise ConfigError(
                    f'among = {self.among!r} is not valid: use a list of labels, as in ["a", "b"]'
                )
        if not isinstance(self.loss, str):
            raise ConfigError(f"loss = {self.loss!r} is not valid: use the name of a judge")
        if not isinstance(self.lookback, Integral) or self.lookback < 2:
            raise ConfigError(f"lookback = {self.lookback!r} is not valid: use 2 or more rows")
