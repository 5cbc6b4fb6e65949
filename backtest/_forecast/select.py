"""`select`: at each rebalance, the forecast of the estimator with the least recent loss."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from covrank._config.select import Select
from covrank._errors import ConfigError
from covrank._forecast.feed import Source
from covrank._forecast.fitting import Fit, Forecast
from covrank._market.events import Caution, EventLog
from covrank._market.universe import Segment
from covrank.estimators._internal import Covariance, suggestion

# From a label, the name of a loss and the panel's rows start:stop to the mean loss on those rows.
MeanLoss = Callable[[str, str, int, int], float]

_LEAST_ROWS = 20


def candidates(label: str, select: Select, others: Collection[str]) -> list[str]:
    """The labels that `select` chooses among, given those of the estimators that do not select."""
    for name in select.among or ():
        if name not in others:
            raise ConfigError(
                f"estimator {label!r}: among names {name!r}, which is not the label of an "
                f"estimator of this run that makes its own forecasts. {suggestion(name, others)}"
            )
    if not others:
        raise ConfigError(f"estimator {label!r} has nothing to choose among: add other estimators")
    return list(dict.fromkeys(select.among or others))


@dataclass
class Selector(Source):
    """Makes the choices of one `select`.

    Its loss is of sums of `span` rows. If it `needs_covariance`, a candidate that gives only
    weights is never chosen. `mean_loss` and `first_row`, the first out-of-sample row, are set by
    whatever keeps the candidates' losses. `chosen` is the latest choice.
    """

    label: str
    settings: Select
    among: Sequence[str] = field()
    span: int
    needs_covariance: bool
    mean_loss: MeanLoss = lambda *_: math.nan
    first_row: int = 0
    chosen: str = ""
    _choices: list[tuple[int, str, str]] = field(default_factory=list)

    def forecasts(
        self, segment: Segment, fit: Fit, batches: object, others: Mapping[str, Forecast]
    ) -> Iterator[Forecast | None]:
        for row, stop in zip(segment.refit.rebalances, segment.stops, strict=True):
            available = [label for label in self.among if label in others]
            if self.needs_covariance:
                available = [label for label in available if isinstance(others[label], Covariance)]
            if available:
                self.chosen, reason = self._best(available, stop)
            else:
                self.chosen, reason = "", "no_forecast"
                fit.reject("none of the estimators that it chooses among has a forecast")
            self._choices.append((row, self.chosen, reason))
            yield others.get(self.chosen)

    def provenance(self) -> Any:
        return {"class": "Select", "parameters": vars(self.settings) | {"among": list(self.among)}}

    def record(self, log: EventLog) -> None:
        """Once it has made its choices, log each as an event, with its cautions."""
        for step, (row, chosen, _) in enumerate(self._choices):
            if chosen:
                log.add(step, row, "selected", chosen, self.label)
        for text, cause in self.cautions():
            log.note(f"{self.label}: {text}", cause, self.label)

    def cautions(self) -> Iterator[Caution]:
        """Why some of its choices went by no loss."""
        settings = self.settings
        reasons = Counter(reason for _, _, reason in self._choices)
        if reasons["no_loss"]:
            mend = "choose a loss that the candidates have on those rows"
            if settings.lookback <= self.span:
                mend = f"raise lookback well above the horizon of {self.span} rows"
            text = (
                f"it took its first candidate at {reasons['no_loss']} of "
                f"{reasons.total()} rebalances, as none has the loss {settings.loss!r} "
                f"within lookback = {settings.lookback} rows: {mend}."
            )
            yield Caution(text, "no_choice")
        elif reasons["too_early"] and not reasons[""]:
            text = (
                f"it only took its first candidate, as it needs {self._least_rows} "
                "out-of-sample rows to choose by: rebalance more often, or start earlier."
            )
            yield Caution(text, "no_choice")

    @property
    def _least_rows(self) -> int:
        return max(_LEAST_ROWS, self.span + 1)

    def _best(self, available: list[str], stop: int) -> tuple[str, str]:
        """The candidate with the least loss before row `stop`; or the first, and the reason."""
        if stop - self.first_row < self._least_rows:
            return available[0], "too_early"
        start = max(stop - self.settings.lookback, self.first_row)
        losses = {k: self.mean_loss(k, self.settings.loss, start, stop) for k in available}
        known = [label for label in available if not math.isnan(losses[label])]
        return (min(known, key=losses.__getitem__), "") if known else (available[0], "no_loss")
