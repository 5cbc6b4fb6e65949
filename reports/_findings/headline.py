"""The answer in plain words."""

import math

from covrank.reports._findings import facts, judges
from covrank.reports._run_tables import RunTables
from covrank.reports._text.judges import JUDGES, OF_RETURNS
from covrank.reports._text.labels import printable
from covrank.reports._text.wording import count, listing, number


def headline(run: RunTables) -> list[str]:
    """Say who won, who cannot be told apart, how the baselines did, and if a judge disagrees.

    Parameters
    ----------
    run : RunTables
        A backtest's result.

    Returns
    -------
    list of str
        Plain, printable sentences, the most important first.
    """
    best = facts.winner(run)
    if best is None:
        return ["No estimator could be ranked, so this run names no winner."]
    sentences = [_winner(run, best), *_rivals(run, best), *_against_baselines(run, best)]
    return [printable(sentence) for sentence in (*sentences, *_dissent(run, best))]


def achievement(run: RunTables) -> tuple[str, str]:
    """What the winner did, and its figure: 'had the least risk', 'an annualised SD of 9.80%'."""
    loss, terms = facts.loss(run), facts.terms(run)
    value = judges.verdict(run, loss).at[facts.winner(run), "value"]
    if loss not in OF_RETURNS:
        judge = JUDGES[loss]
        return judge.best, f"a mean {judge.title} loss of {number(value, judge.spec)}".replace(
            " -", " −"
        )
    figure = f"an annualised {terms.sd_noun} of {_percent(value)}"
    figure += f" against {facts.benchmark(run)}" * bool(facts.benchmark(run))
    if loss == "horizon":
        figure += (
            f" in sums of {count(facts.setting(run, 'ranking', 'horizon'), facts.row_noun(run))}"
        )
    return f"had the least {terms.risk}", figure


def _winner(run: RunTables, best: str) -> str:
    ranked, total, (deed, figure) = len(facts.ranked(run)), len(run.summary), achievement(run)
    if ranked == 1:
        claim = f"{best} was the only estimator{' that could be ranked' if total > 1 else ''}"
    else:
        claim = f"{best} {deed} of the {ranked} {'ranked ' if ranked < total else ''}estimators"
    if facts.loss(run) in OF_RETURNS:
        figure += " after costs" * facts.has_costs(run)
    return f"{claim}: {figure}, over {count(len(run.returns), facts.row_noun(run))} out of sample."


def _rivals(run: RunTables, best: str) -> list[str]:
    others = facts.ranked(run)[1:]
    if not others:
        return ["With nothing to compare it with, no test was made."]
    portfolio = facts.portfolios(run)
    copies = [label for label in others if portfolio[label] == portfolio[best]]
    sentences = [f"It holds the same portfolio as {listing(copies)}."] if copies else []
    if facts.loss(run) not in OF_RETURNS:  # one portfolio can come from different forecasts
        copies = [label for label in copies if not judges.gaps(run, facts.loss(run))[label]]
    if rivals := [label for label in others if label not in copies]:
        sentences.append(_verdict(run, rivals))
    return sentences


def _verdict(run: RunTables, rivals: list[str]) -> str:
    members = facts.in_set(run)
    close = [label for label in rivals if members[label]]
    out = [label for label in rivals if not members[label]]
    level, name = f"At the {100 * facts.level(run):.6g}% level", facts.set_name(run)
    rejected = out[0] if len(out) == 1 else f"the other {len(out)}"
    if not close:
        return f"{level} its lead is more than luck would explain: the {name} rejects {rejected}."
    if not out:
        return (
            f"{level} it cannot be told apart from {listing(close, 5)}: the {name} rejects none, "
            "which leaves the ranking open and does not show that they are equally good."
        )
    return (
        f"{level} it cannot be told apart from {listing(close, 5)}: the {name} keeps "
        f"{'both' if members.sum() == 2 else f'these {members.sum()}'} and rejects {rejected}."
    )


def _against_baselines(run: RunTables, best: str) -> list[str]:
    by_sums = facts.loss(run) == "horizon"
    sd = judges.verdict(run, "horizon")["value"] if by_sums else run.summary["sd"]
    gaps = []
    for kind, label in facts.baselines(run).items():
        if label != best and label in facts.ranked(run) and 0 < sd[label] < math.inf:
            cut = 100 * (1 - sd[best] / sd[label])
            gap = f"{abs(cut):.1f}% {'lower' if cut > 0 else 'higher'} than"
            gap = "about the same as" if abs(cut) < 0.05 else gap
            gaps.append(f"{gap} with {facts.BASELINES[kind]} ({_percent(sd[label])})")
    noun = facts.terms(run).sd_noun + " in those sums" * by_sums
    return [f"Its {noun} was {' and '.join(gaps)}."] if gaps else []


def _dissent(run: RunTables, best: str) -> list[str]:
    """One sentence on the judges that put another estimator first."""
    firsts: dict[str, list[str]] = {}
    rejecting = []
    for loss in judges.sitting(run):
        behind = judges.gaps(run, loss)
        if behind[best] > 0:
            firsts.setdefault(behind.idxmin(), []).append(judges.title(run, loss))
            if not judges.verdict(run, loss).at[best, "in_mcs"]:
                rejecting.append(judges.title(run, loss))
    if not firsts:
        return []
    one = sum(map(len, firsts.values())) == 1
    claims = [
        f"{label} {'' if place else 'comes first '}by {listing(titles)}"
        for place, (label, titles) in enumerate(firsts.items())
    ]
    if not rejecting:
        end = f", though {best} stays in {'that set' if one else 'their sets'}"
    elif one:
        end = f", and that set rejects {best}"
    else:
        end = f"; {listing(rejecting)} {'reject' if rejecting[1:] else 'rejects'} {best}"
    opening = "Another judge disagrees" if one else "Other judges disagree"
    return [f"{opening}: {', '.join(claims)}{end}."]


def _percent(value: float) -> str:
    return number(value, ".2f") + "%"
