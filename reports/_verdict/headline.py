"""The decision in plain words."""

import math
from collections.abc import Iterator

from covrank.reports._run_tables import RunTables
from covrank.reports._text.labels import printable
from covrank.reports._text.wording import count, listing, number, pvalue, span
from covrank.reports._verdict import calibration, facts, judges, series
from covrank.reports._verdict.calibration import BASEL_ROWS, VALUE_AT_RISK
from covrank.reports._verdict.protocol import portfolio_name

# A judge that puts another first, but keeps the winner in its set, is told only if there is room.
_USUAL_SENTENCES = 4
# A saving, in percent of capital a year, that is worth a sentence.
_MATERIAL_COST = 0.25


def headline(run: RunTables) -> list[str]:
    """Say who won, by how much, how surely and at what cost, and what speaks against it.

    Parameters
    ----------
    run : RunTables
        A backtest's result.

    Returns
    -------
    list of str
        Plain, printable statements, the most important first.

    Examples
    --------
    >>> import covrank
    >>> returns = covrank.data.simulate_market(400, 10)
    >>> result = covrank.backtest(returns, ["equal", "qis"], 100, replications=100)
    >>> covrank.reports.headline(result)[0].partition(":")[0]
    'qis had the least risk of the 2 estimators'
    """
    best = facts.winner(run)
    if best is None:
        return ["No estimator could be ranked, so this run names no winner."]
    if "index_held" in set(run.events["cause"]) and judges.deciding(run).of_portfolio:
        return ["Every estimator held the index itself, so this run names no winner."]
    ranking = (_winner, _choice_of_judge, _net_of_costs, _certainty, _margin, _cheaper_rivals)
    sentences = [sentence for part in (*ranking, _funds, _styles) for sentence in part(run, best)]
    sentences += _red_zones(run)
    sentences += _dissent(run, best, has_room=len(sentences) < _USUAL_SENTENCES)
    return list(map(printable, sentences))


def achievement(run: RunTables) -> tuple[str, str]:
    """What the winner did, and its figure: 'had the least risk', 'an annualised SD of 9.80%'."""
    loss = facts.loss(run)
    judge = run.judges[loss]
    value = judges.verdict(run, loss).at[facts.winner(run), "value"]
    if loss == "own" or not (judge.is_sd or facts.seeks_least_risk(run)):
        sd = _percent(run.summary.at[facts.winner(run), "sd"])
        aim = f" against a target of {facts.target(run):g}%" if facts.target(run) else ""
        deed = f"gave the best {portfolio_name(run)}" if loss == "own" else judge.best
        under = "" if loss == "own" else f" in its {portfolio_name(run)}"
        return deed, f"an annualised {facts.terms(run).sd_noun} of {sd}{aim}{under}"
    if not judge.is_sd:
        shown = number(value, judge.spec)
        shown = "−" + shown[1:] if shown.startswith("-") else shown
        name = "" if judge.title in judge.best or loss.startswith("fund:") else f"{judge.title} "
        return judge.best, shown + judge.unit if judge.unit else f"a mean {name}loss of {shown}"
    terms = facts.terms(run)
    figure = f"an annualised {terms.sd_noun} of {_percent(value)}"
    if benchmark := facts.benchmark(run):
        figure += f" against {benchmark}"
    if most := facts.setting(run, "portfolio", "max_assets"):
        figure += f" with at most {count(most, 'asset')}"
    if judge.span > 1:
        figure += f" in sums of {count(judge.span, facts.row_noun(run))}"
    return f"had the least {terms.risk}", figure


def better_net_of_costs(run: RunTables) -> str | None:
    """The best estimator once costs are counted, if that is not the winner."""
    best = facts.winner(run)
    if best is None or "net" not in judges.relevant(run):
        return None
    behind = judges.gaps(run, "net")
    return behind.idxmin() if behind[best] > 0 else None


def _winner(run: RunTables, best: str) -> Iterator[str]:
    ranked = len(facts.ranked(run))
    total = len(run.summary)
    deed, figure = achievement(run)
    if ranked == 1:
        claim = f"{best} was the only estimator{' that could be ranked' if total > 1 else ''}"
    else:
        claim = f"{best} {deed} of the {ranked} {'ranked ' if ranked < total else ''}estimators"
    if facts.has_costs(run):
        link = (
            " after" if judges.deciding(run).is_sd or not facts.seeks_least_risk(run) else ", with"
        )
        figure += f"{link} costs of {_percent(run.summary['annual_cost'][best])} a year"
    rows = count(len(run.returns), facts.row_noun(run))
    period = f"{rows} out of sample"
    if "period" in run.meta:
        period = f"{rows} of the run, {span(*run.returns.index[[0, -1]])}"
    yield f"{claim}: {figure}, over {period}."
    if len(chosen := facts.choices(run, best)):
        yield f"It follows other estimators, and last chose {chosen['detail'].iloc[-1]}."


def _choice_of_judge(run: RunTables, best: str) -> Iterator[str]:
    """Which judge speaks, and why, under a rule that does not seek the least SD."""
    loss = facts.loss(run)
    if facts.seeks_least_risk(run) or not judges.applies(run, loss):
        return
    reason = "Your rule need not aim at the least SD."
    if facts.target(run):
        reason = "By the least SD, a forecast that overstates risk would win."
    elif facts.rule(run) == "risk_parity":
        reason = "By the least SD, any tilt to quiet assets would win."
    judge = judges.title(run, loss)
    if loss == "own":
        judge += ", which scores each forecast on the portfolio that it led to"
    yield f"The judge is {judge}. {reason}"


def _net_of_costs(run: RunTables, best: str) -> Iterator[str]:
    rival = better_net_of_costs(run)
    if rival is None:
        return
    net = judges.verdict(run, "net")
    cost = run.summary["annual_cost"]
    spans = run.scores.set_index(["loss", "estimator"])["span_pvalue"]
    sure = not net.at[best, "in_mcs"] and spans["net", best] < facts.level(run)
    is_cheaper = _percent(cost[rival]) != _percent(cost[best]) and cost[rival] < cost[best]
    basis = "once costs are counted" if is_cheaper else "by risk and costs together"
    claim = f"is the better choice {basis}" if sure else f"is ahead {basis}, though not surely"
    advice = ""
    if is_cheaper and facts.setting(run, "portfolio", "payback") is None:
        advice = ' `payback = "quarterly"` trades less.'
    yield (
        f"{rival} {claim}: it pays {_percent(cost[rival])} a year and {best} "
        f"{_percent(cost[best])}, so risk and cost come to {_percent(net.at[rival, 'value'])} "
        f"against {_percent(net.at[best, 'value'])}.{advice}"
    )


def _cheaper_rivals(run: RunTables, best: str) -> Iterator[str]:
    """Rejected estimators that trade less, and that costs bring back into the race."""
    if "net" not in judges.relevant(run) or better_net_of_costs(run):
        return
    cost = run.summary["annual_cost"]
    kept = judges.verdict(run, "net")["in_mcs"].eq(True)
    cheaper = cost[kept & ~facts.in_set(run) & (cost < cost[best] - _MATERIAL_COST)]
    if len(cheaper):
        named = (f"{label} ({_percent(paid)} a year)" for label, paid in cheaper.items())
        yield f"Net of costs, {best} is not surely ahead of the cheaper {listing(named, 3)}."


def _certainty(run: RunTables, best: str) -> Iterator[str]:
    others = facts.ranked(run)[1:]
    if not others:
        yield "With nothing to compare it with, no test was made."
        return
    subject = "It" if facts.seeks_least_risk(run) and not better_net_of_costs(run) else best
    portfolio = facts.portfolios(run)
    copies = [label for label in others if portfolio[label] == portfolio[best]]
    if copies:
        yield f"{subject} holds the same portfolio as {listing(copies)}."
    behind = judges.gaps(run, facts.loss(run))
    # One portfolio can come from different forecasts, which a judge of the forecast tells apart.
    rivals = [label for label in others if label not in copies or behind[label] > 0]
    if rivals:
        gap = behind[rivals[0]]
        size = number(gap, ",.1f" if gap >= 1 else ".2g") + "%" * judges.deciding(run).relative
        title = judges.title(run, facts.loss(run)) if judges.deciding(run).is_sd else "loss"
        lead = f"{subject} leads {rivals[0]}, whose {title} is {size} higher. " if gap else ""
        yield lead + _evidence(run, rivals)


def _evidence(run: RunTables, rivals: list[str]) -> str:
    """What the confidence set and the span test say of the winner's lead."""
    members = facts.in_set(run)
    close = [label for label in rivals if members[label]]
    out = [label for label in rivals if not members[label]]
    level = f"At the {100 * facts.level(run):.6g}% level"
    name = facts.set_name(run)
    rejected = out[0] if len(out) == 1 else f"the other {len(out)}"
    if close:
        kept = "both" if members.sum() == 2 else f"these {members.sum()}"
        outcome = f"keeps {kept} and rejects {rejected}"
        if not out:
            outcome = "rejects none, which does not show that they are equally good"
        return f"{level} it cannot be told apart from {listing(close, 5)}: the {name} {outcome}."
    spans = run.details.reindex(index=rivals, columns=["span_pvalue", "span_lead"]).astype(float)
    if spans["span_pvalue"].isna().all():
        return (
            f"{level} the {name} rejects {rejected}, but this run is too old or too short "
            "for the span test that would confirm it."
        )
    unsure = spans[~((spans["span_pvalue"] < facts.level(run)) & (spans["span_lead"] > 0))]
    if unsure.empty:
        return (
            f"{level} that is more than luck: the {name} rejects {rejected}, as does the span test."
        )
    greatest = unsure["span_pvalue"].max()
    detail = f" (p {'up to' if len(unsure) > 1 else '='} {pvalue(greatest)})"
    if not greatest >= facts.level(run):  # the spans favour the rival
        detail = ""
    return (
        f"{level} that is not sure: the {name} rejects {rejected}, but the span test does not "
        f"confirm it for {listing(unsure.index, 3)}{detail}."
    )


def _margin(run: RunTables, best: str) -> Iterator[str]:
    """The winner against the baselines; or, if the user named a reference, all against that."""
    sd = run.summary.loc[facts.ranked(run), "sd"].sort_values()
    if facts.target(run) and len(aimed := sd[sd.index.isin(series.forecasters(run))]) > 1:
        ends = (f"{_percent(value)} ({label})" for label, value in aimed.iloc[[0, -1]].items())
        yield f"The SDs that were realised run from {' to '.join(ends)}."
    if reference := facts.reference(run):
        yield _against_reference(run, reference)
    # The sentence on costs takes this one's place.
    if reference or better_net_of_costs(run) or not facts.seeks_least_risk(run):
        return
    by_sums = facts.loss(run) == "horizon"
    sd = judges.verdict(run, "horizon")["value"] if by_sums else sd
    names = dict(facts.BASELINES)
    if facts.setting(run, "portfolio", "max_assets") or facts.has_index_weights(run):
        names["equal"] = "the identity matrix"
    gaps = []
    for kind, label in facts.baselines(run).items():
        if label != best and label in facts.ranked(run) and sd[best] > 0 and sd[label] < math.inf:
            excess = 100 * (sd[label] / sd[best] - 1)
            gap = f"{abs(excess):,.1f}% {'higher' if excess > 0 else 'lower'}"
            gap = "about the same" if abs(excess) < 0.05 else gap
            gaps.append(f"{gap} with {names[kind]} ({_percent(sd[label])})")
    noun = facts.terms(run).sd_noun + " in those sums" * by_sums
    if gaps:
        yield f"The {noun} was {' and '.join(gaps)}."


def _against_reference(run: RunTables, reference: str) -> str:
    if reference not in facts.ranked(run):
        return f"The reference, {reference}, is not ranked, so nothing was tested against it."
    place = "in" if facts.in_set(run)[reference] else "out of"
    if not facts.seeks_least_risk(run):
        return f"The reference, {reference}, is {place} that set."
    tests = facts.tests(run, "sd")
    sure = tests[tests["adjusted_pvalue"] < facts.level(run)]
    better = listing(sure.index[sure["difference"] < 0]) or "no estimator"
    worse = listing(sure.index[sure["difference"] > 0]) or "none"
    text = (
        f"In tests of the {facts.terms(run).sd_noun}, the reference, {reference} "
        f"({_percent(run.summary.at[reference, 'sd'])}), is beaten by {better} and beats {worse}"
    )
    if facts.loss(run) != "variance" and reference != facts.winner(run):
        text += f"; by {judges.title(run, facts.loss(run))} it is {place} the set"
    return text + "."


def _funds(run: RunTables, best: str) -> Iterator[str]:
    """The funds whose risk the winner misjudged; or else the reference."""
    reference = facts.reference(run)
    for label in facts.principals(run):
        if found := calibration.misjudgements(run, label, list(run.funds)):
            worst, *rest = found
            table = calibration.figures(run, worst.portfolio)
            others = [one for one in dict.fromkeys([worst.rival, reference]) if one != label]
            biases = table["bias"].reindex(list(filter(None, others))).dropna()
            clauses = [f"{one} had {bias:.2f}" for one, bias in biases.items()]
            if worst.rival is None:
                clauses.append("none here did well")
            also = f" It also misjudged {listing(one.portfolio for one in rest)}." if rest else ""
            yield (
                f"{label} {'understated' if worst.bias > 1 else 'overstated'} the risk of the fund "
                f"“{worst.portfolio}”, with a bias of {worst.bias:.2f} and "
                f"{table.at[label, 'exceedances']:.1%} of {facts.row_noun(run)}s beyond its 1% "
                f"value at risk; {listing(clauses)}.{calibration.omission(run, worst.portfolio)}"
                f"{also}"
            )
            return


def _red_zones(run: RunTables) -> Iterator[str]:
    """Where the winner or the reference fails Basel's test, whatever its bias over the whole run.

    Equal weights stand in for a fund if there is a reference to check, but no fund.
    """
    names = {fund: f"the fund “{fund}”" for fund in run.funds}
    if not names and facts.reference(run):
        names = {"equal": "equal weights"}
    zones = {name: calibration.figures(run, name).get("zone", {}) for name in names}
    for label in facts.principals(run):
        red = [name for name in names if str(zones[name].get(label)) == "red"]
        if red and label in series.forecasters(run):
            recent = [run.standardised[name][label].dropna().tail(BASEL_ROWS) for name in red]
            times = (f"{(z < VALUE_AT_RISK).sum()} times in the last {len(z)}" for z in recent)
            yield (
                f"{label} is in Basel’s red zone for {listing(map(names.get, red))}: losses "
                f"exceeded its 1% value at risk {listing(times)} {facts.row_noun(run)}s."
            ) + "".join(calibration.omission(run, name) for name in red)


def _styles(run: RunTables, best: str) -> Iterator[str]:
    """The styles whose risk the winner misjudged, where another estimator did not."""
    names = calibration.portfolios(run)
    found = [
        one for one in calibration.misjudgements(run, best, calibration.styles(run)) if one.rival
    ]
    bets = [
        f"{names[one.portfolio].lower()} ({'' if place else 'a bias of '}{one.bias:.2f}; "
        f"{one.rival} had {one.rival_bias:.2f})"
        for place, one in enumerate(found)
    ]
    if bets:
        yield f"{best} misjudged the risk of bets on {listing(bets)}."


def _dissent(run: RunTables, best: str, has_room: bool) -> Iterator[str]:
    """One sentence on the judges that put another estimator first."""
    misjudged = calibration.misjudgements(run, best, list(run.funds))
    told_already = ["net", *(f"fund:{one.portfolio}" for one in misjudged)]
    firsts: dict[str, list[str]] = {}
    rejecting = []
    for loss in judges.relevant(run):
        behind = judges.gaps(run, loss)
        if behind[best] > 0 and loss not in told_already:
            rejects = not judges.verdict(run, loss).at[best, "in_mcs"]
            if rejects or has_room:
                firsts.setdefault(behind.idxmin(), []).append(judges.title(run, loss))
            if rejects:
                rejecting.append(judges.title(run, loss))
    if not firsts:
        return
    told = sum(map(len, firsts.values()))
    claims = [
        f"{label} {'' if place else 'comes first '}by {listing(titles)}"
        for place, (label, titles) in enumerate(firsts.items())
    ]
    if not rejecting:
        end = f", though {best} stays in {'that set' if told == 1 else 'their sets'}"
    elif len(rejecting) == told:
        end = f", and {'that set rejects' if told == 1 else 'those sets reject'} {best}"
    else:
        end = f"; {listing(rejecting)} {'reject' if rejecting[1:] else 'rejects'} {best}"
    opening = "Another judge disagrees" if told == 1 else "Other judges disagree"
    yield f"{opening}: {', '.join(claims)}{end}."


def _percent(value: float) -> str:
    return number(value, ".2f") + "%"
