"""Gets every fit of a run."""

from contextlib import closing
from pathlib import Path

from covrank._engine.fitting import Fit, Fitter
from covrank._engine.keys import input_keys
from covrank._engine.preparation import Prepared
from covrank._engine.schedule import row_name
from covrank._parallel import Runner
from covrank._parallel.resume import Task, Work, resume

Fits = dict[str, list[Fit]]


def all_fits(prepared: Prepared, runner: Runner, cache: Path | None) -> Fits:
    """For each label, a fit per segment. Loadings are kept for the last good fit only."""
    fitter, dates = prepared.fitter, prepared.panel.returns.index
    fits = {
        label: [Fit(failure=prepared.broken.get(label, "")) for _ in fitter.segments]
        for label in prepared.plan.recipes
    }
    keys = input_keys(fitter, prepared.prototypes) if cache else {}
    tasks = [
        Task((k, label), label, keys.get((k, label), ""), k, row_name(dates, segment.refit.row))
        for k, segment in enumerate(fitter.segments)
        for label in prepared.prototypes
    ]
    limit = prepared.plan.protocol.max_fit_seconds
    work = Work(Fitter.fit, fitter, tasks, prepared.prototypes, Fit, limit)
    last_good: dict[str, int] = {}
    with closing(resume(work, runner, cache)) as ended:
        for index, fit in ended:
            number, label = tasks[index].argument
            fits[label][number] = older = fit
            if not fit.failure and number > last_good.get(label, -1):
                older = fits[label][last_good[label]] if label in last_good else Fit()
                last_good[label] = number
            older.loadings = older.validation = None
    return fits
