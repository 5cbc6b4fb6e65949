"""A caution, and the wording of each kind."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

from covrank.reports._run_tables import RunTables
from covrank.reports._text.labels import printable
from covrank.reports._text.wording import count, excerpt, listing, number, sentence, subject, when
from covrank.reports._verdict import facts, judges
from covrank.reports._verdict.protocol import masking

# The kinds of event that cast doubt on the data, each with its singular and any odd plural.
SUSPECT = {
    "split": ("likely unadjusted split", ""),
    "spike": ("spike that reverses", "spikes that reverse"),
    "jump": ("jump that stays", "jumps that stay"),
    "stale": ("run of stale prices", "runs of stale prices"),
    "total_loss": ("asset with a return of −100%", "assets with a return of −100%"),
    "sparse_row": ("nearly empty row", ""),
}


class Caution(SimpleNamespace):
    """A warning of some `kind`, whose other attributes are the facts that it tells."""

    def __init__(self, kind: str, **fields: Any) -> None:
        super().__init__(kind=kind, **fields)

    def text(self, run: RunTables) -> str:
        """One printable sentence, in the terms of the run that the caution is about."""
        return printable(sentence(WORDING[self.kind](self, run)))


def _decisive_rows(c: Caution, run: RunTables) -> str:
    loss = facts.loss(run)
    spec = ".1%" if run.judges[loss].is_sd else ".3g"
    places = (
        when(date) + (f" ({asset} {number(move, '+.0%').replace('-', '−')})" if asset else "")
        for date, asset, move in c.rows
    )
    few = count(len(c.rows), facts.row_noun(run))
    if loss == "horizon":
        few = f"{count(len(c.rows), 'sum')}, swayed most by {few}"
    return (
        f"The verdict rests on {few}: {listing(places, 5)}. Without "
        f"{'them' if c.rows[1:] else 'it'}, {facts.winner(run)} is "
        f"{number(abs(c.lead_without), spec)} {'behind' if c.lead_without < 0 else 'ahead of'} "
        f"{c.rival} in {judges.title(run, loss)}, not {number(c.lead, spec)} ahead. "
        "Check those prices"
    )


def _scale(c: Caution) -> str:
    times = max(c.error, 1 / c.error)
    return (
        f"The forecast SDs of {listing(c.labels)} are about "
        f"{number(times, ',.0f' if times >= 10 else '.1f')} times too "
        f"{'large' if c.error > 1 else 'small'}"
    )


def _wrong_units(c: Caution, run: RunTables) -> str:
    wanted = f"covariances of decimal returns per {facts.row_noun(run)} are expected"
    if c.units is None:
        return f"{_scale(c)}: either risk changed that much, or the units are wrong, as {wanted}"
    if c.from_files:
        wanted = "`unit` and `per` must say what the files hold"
    fault = "is likely in {}" if c.error > 1 else "was likely converted from {} once too often"
    return (
        f"{_scale(c)}, so judges of the forecast mislead: the matrix {fault.format(c.units)}, "
        f"and {wanted}"
    )


def _autocorrelation(c: Caution, run: RunTables) -> str:
    cause = "closes at different hours or stale prices" if c.of_sums > c.sd else "noisy prices"
    noun = facts.row_noun(run)
    return (
        f"The returns of {c.label} are autocorrelated, as with {cause}: its "
        f"{facts.terms(run).sd_noun} is {number(c.sd, '.1f')}% by the {noun}, but about "
        f"{number(c.of_sums, '.1f')}% over {count(c.span, noun)} at a time"
    ) + '; `loss = "horizon"` ranks by sums' * c.offer


def _leverage(c: Caution, run: RunTables) -> str:
    named = (f"{label} ({number(gross, '.1f')}×)" for label, gross in c.gross.items())
    text = f"Positions add up to several times the capital under {listing(named, 3)}"
    if not facts.setting(run, "portfolio", "cash"):
        text += ", and no cost of borrowing is charged"
    return (
        text
        if facts.setting(run, "portfolio", "max_gross")
        else f"{text}; `max_gross` sets a limit"
    )


def _turnover(c: Caution, run: RunTables) -> str:
    signal = facts.setting(run, "portfolio", "signal")
    return (
        f"max_turnover = {c.limit:g} gave way at {c.times} of {c.of} later rebalances, up to "
        f"{c.most:.2f}, for {listing(c.labels, 3)}, to meet "
        f"{'the signal and the other limits' if signal else 'forced sales or other limits'}"
    )


def _suspect_data(c: Caution, run: RunTables) -> str:
    found = []
    for kind, nouns in SUSPECT.items():
        if places := c.places.get(kind):
            names = dict.fromkeys(map(when if kind == "sparse_row" else str, places))
            found.append(f"{count(len(places), *nouns)} ({listing(names, 3)})")
    kinds = ", ".join(f'"{kind}"' for kind in c.mask)
    mend = f"; `[data] mask = [{kinds}]` sets such values aside" if kinds else ""
    opening = "The data still has" if c.corrected else "The data was not corrected, and has"
    return f"{opening} {listing(found, len(found))}{mend}"


def _grid_edge(c: Caution, run: RunTables) -> str:
    edges = (f"the {edge} of its grid for {_tally(run, fits)}" for edge, fits in c.edges.items())
    return f"The penalty γ was tuned to {', and to '.join(edges)}; a wider grid may move it"


def _tally(run: RunTables, fits: dict[str, int]) -> str:
    """'a and b (3 of their 80 fits)'; the names alone if each was fitted once."""
    total = int(run.details.loc[list(fits), "refits"].sum())
    whose = "its" if len(fits) == 1 else "their"
    share = f" ({int(sum(fits.values())):,} of {whose} {total:,} fits)"
    return listing(fits, 3) + share * (total > len(fits))


WORDING: dict[str, Callable[[Caution, RunTables], str]] = {
    "unranked": lambda c, run: f"{subject(c.labels)} not ranked: {excerpt(c.cause, 300)}",
    "more_unranked": lambda c, run: (
        f"{subject(c.labels)} not ranked either; the report gives each cause"
    ),
    "ruin": lambda c, run: (
        f"{subject([f'{label} ({when(date)})' for label, date in c.dates.items()])} not ranked: "
        "the portfolio lost all its value on that row, and its figures end there"
    ),
    "wrong_judge": lambda c, run: (
        "The ranking rewards low risk, which the rule does not seek, so a wrong forecast can win; "
        f'`loss = "{c.better}"` judges the forecasts'
    ),
    "decisive_rows": _decisive_rows,
    "wrong_units": _wrong_units,
    "market_changed": lambda c, run: (
        f"{_scale(c)}: risk in the test period was far from that in the rows that were fitted"
    ),
    "note": lambda c, run: excerpt(c.detail, 400),
    "more_notes": lambda c, run: f"The report lists {c.number} more notes",
    "no_horizon": lambda c, run: (
        f"`horizon = {c.horizon}` is not judged: that needs at least 20 sums of 2 rows or more, "
        f"and there are {count(c.rows, 'row')}"
    ),
    "fund_outside": lambda c, run: (
        f"In this period, fund {c.fund!r} has {c.mean:.1%} of its weight outside the universe on "
        f"average, and {c.most:.1%} at most. That is left out of its return and of its forecasts"
    ),
    "fund_idle": lambda c, run: (
        f"Fund {c.fund!r} holds nothing in the universe on {c.idle} of the {c.rows} rows of this "
        "period, and is judged on the others"
    ),
    "fund_unjudged": lambda c, run: (
        f"Fund {c.fund!r} is not judged: it has holdings on {count(c.rows, 'tested row')}, and "
        f"{c.needed} are needed"
    ),
    "failures": lambda c, run: (
        f"Fits failed for {_tally(run, c.fits)}; the portfolio then kept its holdings, and the "
        "results include those periods"
    ),
    "short_sample": lambda c, run: (
        f"The test period is short, at {count(c.rows, 'return')}: the SDs are imprecise, the tests "
        "have little power and their p-values are rough"
    ),
    "autocorrelation": _autocorrelation,
    "styles": lambda c, run: (
        f"`styles = true` lets {c.label} allow for bets on {listing(c.bets)}, whose risk it "
        f"understates (a bias of {c.bias:.2f})"
    ),
    "leverage": _leverage,
    "concentration": lambda c, run: (
        f"{c.label} put as much as {c.weight:.0%} of the capital in one asset ({c.asset}, "
        f"{when(c.date)}); `max_weight` sets a limit"
    ),
    "own_risk": lambda c, run: (
        f"{c.label} forecast {'a tracking error' if facts.benchmark(run) else 'an SD'} of "
        f"{number(c.forecast, '.1f')}% for its own portfolio, which then had "
        f"{number(c.realised, '.1f')}%: do not take its forecast for the risk"
    ),
    "limit": lambda c, run: (
        f"A limit on weights gave way for {listing(c.labels, 3)}, first at {when(c.date)}: "
        f"{excerpt(c.detail)}"
    ),
    "signal": lambda c, run: (
        f"The signal missed its target at up to {c.times} of {c.of} rebalances, for "
        f"{listing(c.labels, 3)}. The limits then decide the weights more than the forecast does: "
        "loosen them"
    ),
    "target_sd": lambda c, run: (
        f"`max_gross` kept the forecast SD below its target at up to {c.times} of {c.of} "
        f"rebalances, for {listing(c.labels, 3)}"
    ),
    "turnover": _turnover,
    "twins": lambda c, run: (
        f"{listing(c.assets)} were left out while they were twins of other assets"
        if c.assets[1:]
        else f"{c.assets[0]} was left out while it was a twin ({excerpt(c.detail)})"
    ),
    "suspect_data": _suspect_data,
    "mask": lambda c, run: masking(run),
    "zero": lambda c, run: (
        f"All loadings were zero for {_tally(run, c.fits)}: such a fit has no factors, whatever "
        "its label says"
    ),
    "unconverged": lambda c, run: f"The solver did not converge for {_tally(run, c.fits)}",
    "grid_edge": _grid_edge,
    "warnings": lambda c, run: (
        f"Fitting {listing(c.labels)} gave warnings, the first: {excerpt(c.detail, 300)}"
    ),
}
