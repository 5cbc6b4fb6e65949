"""The warnings that should change a reader's mind. `messages` has their wording."""

from collections.abc import Iterator

import numpy as np

from covrank.reports._run_tables import RunTables
from covrank.reports._verdict import calibration, facts, judges, series
from covrank.reports._verdict.messages import SUSPECT, Caution

_MOST_NOTES = 6
_MOST_CAUSES = 10
_TURNOVER_MARGIN = 0.05  # of the capital; the drift within a lag adds less than this
# The causes of notes which say that the ranking may answer another question than was asked.
_GRAVE = {"units", "not_covered", "fund_outside", "closing_hours"}
_GRAVE |= {"forecasts_old", "forecasts_unused", "fund_cash", "index_held", "index_outside"}
_MASKABLE = ("spike", "split", "jump", "stale")
# Mean gross leverage worth a warning: in an estimator that a reader may choose, and in any.
_HIGH_LEVERAGE = 3.0
_EXTREME_LEVERAGE = 10.0
# With fewer rows the standard error of an SD, 1/√(2n) of it for normal returns, exceeds 7%.
_FEW_ROWS = 100
# A large weight in one asset, by the number of assets: among few, a larger one is usual.
_LARGE_WEIGHT = {4: 0.9, 20: 0.5}
# The SD of sums over the SD of single rows, both annualised, beyond which the difference matters;
# and the standard errors by which it must be more than chance.
_USUAL_RATIO = (0.8, 1.1)
_STANDARD_ERRORS = 3
_OWN_FORECAST_OFF_BY = 2


def cautions(run: RunTables) -> list[str]:
    """List what should be known before the ranking is trusted.

    Parameters
    ----------
    run : RunTables
        A backtest's result.

    Returns
    -------
    list of str
        Plain, printable sentences, the gravest first; none if there is nothing to warn of.

    Examples
    --------
    >>> import covrank
    >>> returns = covrank.data.simulate_market(160, 5)
    >>> result = covrank.backtest(returns, ["equal", "qis"], 100, replications=100)
    >>> any("The test period is short" in text for text in covrank.reports.cautions(result))
    True
    """
    return [caution.text(run) for caution in find_cautions(run)]


def find_cautions(run: RunTables) -> list[Caution]:
    # The report's first screen has room for two, so those that could overturn the verdict lead.
    checks = (
        _unranked,
        _wrong_judge,
        _decisive_rows,
        _wrong_scale,
        _grave_notes,
        _funds,
        _failures,
        _short_sample,
        _autocorrelation,
        _styles,
        _leverage,
        _concentration,
        _own_risk,
        _broken_limits,
        _doubtful_data,
        _notes,
        _doubtful_fits,
    )
    return [caution for check in checks for caution in check(run)]


def _unranked(run: RunTables) -> Iterator[Caution]:
    ruins = facts.ruins(run)
    groups: dict[str, list[str]] = {}
    for label, cause in facts.unranked_causes(run).drop(list(ruins), errors="ignore").items():
        groups.setdefault(cause, []).append(label)
    for cause in list(groups)[:_MOST_CAUSES]:
        yield Caution("unranked", labels=groups.pop(cause), cause=cause)
    if groups:
        yield Caution("more_unranked", labels=[one for same in groups.values() for one in same])
    if ruins:
        yield Caution("ruin", dates=ruins)


def _wrong_judge(run: RunTables) -> Iterator[Caution]:
    if not judges.applies(run, facts.loss(run)):
        yield Caution("wrong_judge", better="own" if "own" in run.judges else "qlike")


def _decisive_rows(run: RunTables) -> Iterator[Caution]:
    if len(run.decisive):
        rows = run.decisive[["date", "asset", "move"]].to_numpy().tolist()
        leads = run.decisive[["rival", "lead", "lead_without"]].iloc[0]
        yield Caution("decisive_rows", rows=rows, **leads)


def _wrong_scale(run: RunTables) -> Iterator[Caution]:
    """A caution for each group of estimators whose forecasts are far off for the same reason."""
    errors = calibration.scale_errors(run)
    if errors.empty:
        return
    notes = facts.events(run, "note")
    told = set(notes.loc[notes["cause"] == "units", "estimator"])
    in_other_units = calibration.wrong_units(run)
    groups: dict[tuple[object, ...], Caution] = {}
    for label, error in errors.drop(list(told), errors="ignore").items():
        kind = "wrong_units" if label in in_other_units else "market_changed"
        units = calibration.likely_units(run, errors, label) if label in in_other_units else None
        files = label in in_other_units and facts.families(run)[label] == "files"
        new = Caution(kind, labels=[], error=error, units=units, from_files=files)
        groups.setdefault((kind, error > 1, units, files), new).labels.append(label)
    yield from groups.values()


def _grave_notes(run: RunTables) -> Iterator[Caution]:
    return (note for note in _engine_notes(run) if note.cause in _GRAVE)


def _notes(run: RunTables) -> Iterator[Caution]:
    notes = [note for note in _engine_notes(run) if note.cause not in _GRAVE]
    notes.sort(key=lambda note: note.cause.startswith("side_"))
    shown = notes if len(notes) <= 2 * _MOST_NOTES else notes[:_MOST_NOTES]
    yield from shown
    if len(notes) > len(shown):
        yield Caution("more_notes", number=len(notes) - len(shown))
    horizon = facts.setting(run, "ranking", "horizon")
    if horizon and run.losses and "horizon" not in run.losses:
        yield Caution("no_horizon", horizon=horizon, rows=len(run.returns))


def _engine_notes(run: RunTables) -> list[Caution]:
    notes = facts.events(run, "note")
    causes = dict(zip(notes["detail"].tolist(), notes["cause"].tolist(), strict=True))
    return [Caution("note", cause=cause, detail=detail) for detail, cause in causes.items()]


def _funds(run: RunTables) -> Iterator[Caution]:
    """The engine's notes on a fund count all rows, so a part of a run gets its own."""
    is_part = "period" in run.meta
    for fund, rows in run.funds.items():
        if is_part and (share := calibration.share_outside(run, fund)):
            yield Caution("fund_outside", fund=fund, mean=share, most=rows["outside"].max())
        held = rows["return"].count()
        if held < calibration.LEAST_ROWS:
            yield Caution("fund_unjudged", fund=fund, rows=held, needed=calibration.LEAST_ROWS)
        elif is_part and held < len(rows):
            yield Caution("fund_idle", fund=fund, idle=len(rows) - held, rows=len(rows))


def _failures(run: RunTables) -> Iterator[Caution]:
    failures = run.summary["failures"].to_dict()
    if fits := {label: failures[label] for label in facts.ranked(run) if failures[label] > 0}:
        yield Caution("failures", fits=fits)


def _short_sample(run: RunTables) -> Iterator[Caution]:
    if len(run.returns) < max(_FEW_ROWS, 0.95 * facts.periods_per_year(run)):
        yield Caution("short_sample", rows=len(run.returns))


def _autocorrelation(run: RunTables) -> Iterator[Caution]:
    best = facts.winner(run)
    longest = min(max(round(facts.periods_per_year(run) / 12), 3), len(run.returns) // 20)
    if best is None or longest < 2:
        return
    # A month's sums are noisy, and a week's may show what they miss.
    for span in (longest, min(longest, 5)):
        ratio, evidence = series.variance_ratio(run.returns[best].to_numpy(), span)
        if evidence > _STANDARD_ERRORS and not _USUAL_RATIO[0] <= ratio**0.5 <= _USUAL_RATIO[1]:
            sd = run.summary.at[best, "sd"]
            offer = "horizon" in judges.relevant(run) and facts.loss(run) != "horizon"
            yield Caution(
                "autocorrelation",
                label=best,
                sd=sd,
                span=span,
                of_sums=sd * ratio**0.5,
                offer=offer,
            )
            return


def _styles(run: RunTables) -> Iterator[Caution]:
    """The mend for `dynl`, where it understates momentum or reversal and that bears on the run."""
    for label in facts.principals(run):
        parameters = facts.entries(run)[label].get("parameters", {})
        if facts.families(run)[label] != "dynl" or parameters.get("styles"):
            continue
        names = [one for one in calibration.styles(run) if one.startswith(("momentum", "reversal"))]
        understated = [one for one in calibration.misjudgements(run, label, names) if one.bias > 1]
        has_bet = run.funds or facts.setting(run, "portfolio", "signal")
        if understated and (has_bet or any(one.rival for one in understated)):
            bets = [one.portfolio.removesuffix("_style") for one in understated]
            yield Caution("styles", label=label, bets=bets, bias=understated[0].bias)


def _leverage(run: RunTables) -> Iterator[Caution]:
    gross = run.summary["gross_leverage"]
    high = gross[gross > np.where(facts.in_set(run), _HIGH_LEVERAGE, _EXTREME_LEVERAGE)]
    if len(high):
        yield Caution("leverage", gross=high.to_dict())


def _concentration(run: RunTables) -> Iterator[Caution]:
    # Other rules, and an index, may call for a large weight whatever the forecast.
    is_free = facts.seeks_least_risk(run) and not facts.has_index_weights(run)
    if is_free and (best := facts.winner(run)):
        weights = run.weights[best]
        sizes = run.universe["assets"].reindex(weights.index, method="ffill").bfill()
        peaks = weights.max(axis=1)
        peaks = peaks[peaks > np.interp(sizes, [*_LARGE_WEIGHT], [*_LARGE_WEIGHT.values()])]
        if len(peaks):
            date = peaks.idxmax()
            asset = weights.loc[date].idxmax()
            yield Caution("concentration", label=best, weight=peaks[date], asset=asset, date=date)


def _own_risk(run: RunTables) -> Iterator[Caution]:
    best = facts.winner(run)
    if best is None or best in calibration.scale_errors(run):
        return
    forecast = series.forecast_sd(run).get(best, np.nan)
    realised = run.details.at[best, "gross_sd"]
    if max(forecast, realised) > _OWN_FORECAST_OFF_BY * min(forecast, realised):
        yield Caution("own_risk", label=best, forecast=forecast, realised=realised)


def _broken_limits(run: RunTables) -> Iterator[Caution]:
    missed = facts.events(run, "limit")
    dates = run.rebalances["date"]
    for cause, events in missed.groupby("cause", sort=False):
        times = events.groupby("estimator", sort=False)["count"].sum()
        if cause in ("signal", "target_sd"):
            yield Caution(cause, labels=list(times.index), times=times.max(), of=dates.nunique())
        else:
            yield Caution("limit", labels=list(times.index), **events[["date", "detail"]].iloc[0])
    if (limit := facts.setting(run, "portfolio", "max_turnover")) is None:
        return
    later = run.rebalances[dates > dates.min()]
    if len(over := later[later["turnover"] > limit + _TURNOVER_MARGIN]):
        yield Caution(
            "turnover",
            labels=list(over["estimator"].unique()),
            limit=limit,
            most=over["turnover"].max(),
            times=over["date"].nunique(),
            of=later["date"].nunique(),
        )


def _doubtful_data(run: RunTables) -> Iterator[Caution]:
    if len(twins := facts.events(run, "twin")):
        yield Caution("twins", assets=list(twins["asset"].unique()), detail=twins["detail"].iloc[0])
    reading = run.meta["data"]["reading"]
    if len(suspect := facts.events(run, *SUSPECT)):
        # A total loss is recorded again by each refit that excludes the asset for it.
        again = (suspect["kind"] == "total_loss") & suspect.duplicated(["kind", "asset"])
        places = {
            kind: list(events["date" if kind == "sparse_row" else "asset"])
            for kind, events in suspect[~again].groupby("kind")
        }
        masked = set(facts.events(run, "masked")["cause"])
        mask = [kind for kind in _MASKABLE if kind in {*places, *masked}]
        yield Caution(
            "suspect_data",
            places=places,
            mask=mask if set(places) & set(mask) else [],
            corrected=bool(masked) or "adjustment" in reading,
        )
    # Also where those values are not this run's, as in a draw from a larger panel.
    if not reading.get("mask", "0").startswith("0"):
        yield Caution("mask")


def _doubtful_fits(run: RunTables) -> Iterator[Caution]:
    flags = facts.fit_flags(run)
    yield from (Caution(sign, fits=flags[sign]) for sign in ("zero", "unconverged") if flags[sign])
    edges = {edge: fits for edge in ("top", "bottom") if (fits := _binding(run, flags[edge]))}
    if edges:
        yield Caution("grid_edge", edges=edges)
    warned = facts.events(run, "warning")
    for sign, category in (("zero", "TuningWarning"), ("unconverged", "ConvergenceWarning")):
        warned = warned[~(warned["estimator"].isin(flags[sign]) & (warned["cause"] == category))]
    if len(warned):
        labels = list(warned["estimator"].unique())
        yield Caution("warnings", labels=labels, detail=warned["detail"].iloc[0])


def _binding(run: RunTables, fits: dict[str, int]) -> dict[str, int]:
    """Of the counts of fits at an edge, those that speak against the grid.

    On a flat validation curve γ reaches an edge now and then by chance. So the default grid is
    doubted only if most fits end on the same edge.
    """
    entries = facts.entries(run)
    return {
        label: times
        for label, times in fits.items()
        if (entries[label].get("parameters") or {}).get("grid", ()) is not None
        or times > run.details.at[label, "refits"] / 2
    }
