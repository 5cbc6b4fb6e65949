"""All that one fit may know."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from covrank.estimators._moments import Array

_PANDAS = (pd.Index, pd.Series, pd.DataFrame)


@dataclass(frozen=True, eq=False)
class Window:
    """Rows of returns with their labels, and the side tables cut to the same rows and assets.

    Attributes
    ----------
    returns : ndarray of shape (n_rows, n_assets)
        Oldest first, with no missing value.
    dates : ndarray of shape (n_rows,)
        An Index is made of them when it is asked for: that outlasts a daily update.
    assets : Index
    missing : ndarray of bool, shaped as `returns`
        The cells that were filled.
    side : mapping of name to Series or DataFrame
    """

    ALWAYS_OFFERED: ClassVar = ("assets", "dates", "missing")

    returns: Array
    dates: np.ndarray
    assets: pd.Index
    missing: NDArray[np.bool_]
    side: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, returns: Array, **named: Any) -> Self:
        """A window from what a `fit` was passed; rows and assets without labels are numbered."""
        dates, assets, missing = (named.pop(name, None) for name in ("dates", "assets", "missing"))
        return cls(
            returns,
            np.arange(len(returns)) if dates is None else np.asarray(dates),
            pd.RangeIndex(returns.shape[1]) if assets is None else pd.Index(assets),
            np.zeros(returns.shape, dtype=bool) if missing is None else np.asarray(missing),
            named,
        )

    def offers(self, name: str) -> bool:
        """Whether `take` knows this name."""
        return name in self.ALWAYS_OFFERED or self.side.get(name) is not None

    def take(self, name: str) -> Any:
        """The taker's own copy of what it asks for by name."""
        if name == "missing":
            return pd.DataFrame(self.missing, self.take("dates"), self.take("assets"), copy=True)
        if name == "dates":
            return pd.Index(self.dates, name="date", copy=True)
        value = self.assets if name == "assets" else self.side[name]
        return value.copy(deep=True) if isinstance(value, _PANDAS) else value
