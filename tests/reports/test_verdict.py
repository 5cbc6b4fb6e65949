"""The headline and the protocol say what the tables hold, and no more."""

import numpy as np
import pytest

from covrank.reports import cautions, headline
from covrank.reports._verdict.cautions import find_cautions
from covrank.reports._verdict.messages import Caution
from covrank.reports._verdict.protocol import protocol


def test_the_headline_names_the_winner_its_rivals_and_the_baselines(make_run):
    winner, rivals, baselines = headline(make_run())
    assert winner.startswith("gis had the least risk of the 6 estimators")
    assert "10.00%" in winner
    assert "At the 10% level it cannot be told apart from sgf 2:" in rivals
    assert "rejects the other 4" in rivals
    assert "60.0% higher with equal weights (16.00%)" in baselines
    assert "25.0% higher with the sample covariance (12.50%)" in baselines


def test_a_clear_lead_and_an_open_ranking_are_told_apart(make_run):
    assert "more than luck" in headline(make_run(members=1, judged=True))[1]
    undecided = headline(make_run(members=6))[1]
    assert "rejects none" in undecided
    assert "does not show that they are equally good" in undecided


def test_an_unranked_estimator_cannot_win(make_run):
    run = make_run(unranked={"gis": "9 of 10 fits failed: singular"})
    assert headline(run)[0].startswith("sgf 2 had the least risk of the 5 ranked")


def test_no_test_is_claimed_without_a_rival(make_run):
    assert "no test was made" in headline(make_run({"gis": 10}))[1]
    nobody = make_run({"a": 10, "b": 11}, unranked={"a": "broken", "b": "broken"})
    assert headline(nobody) == ["No estimator could be ranked, so this run names no winner."]


def test_the_same_portfolio_is_not_called_a_rival(make_run):
    run = make_run({"scad": 10, "mcp": 10, "other": 12})
    run.details.loc["mcp", "same_as"] = "scad"
    _, copy, verdict = headline(run)
    assert copy == "It holds the same portfolio as mcp."
    assert "rejects other" in verdict


def test_baselines_are_known_by_their_class_not_their_label(make_run):
    run = make_run({"gis": 10, "naive": 20, "sample": 12})
    uses = {"gis": "gis", "naive": "covrank.estimators._baselines:Equal", "sample": "my.py:Sample"}
    for entry in run.meta["config"]["estimator"]:
        entry["use"] = uses[entry["label"]]
    assert headline(run)[-1] == "The SD was 100.0% higher with equal weights (20.00%)."


def test_one_sentence_tells_which_judges_disagree_and_how_surely(make_run):
    run = make_run({"a": 10, "b": 11, "c": 12}, judged=True)
    assert len(headline(run)) == 2

    def judge(loss, values, members):
        own = run.scores["loss"] == loss
        run.scores.loc[own, "value"], run.scores.loc[own, "in_mcs"] = values, members
        (sentence,) = headline(run)[2:]
        return sentence

    assert judge("horizon", [12.0, 11.0, 13.0], True) == (
        "Another judge disagrees: b comes first by 21-day SD, though a stays in that set."
    )
    assert judge("qlike", [-8.0, -8.1, -8.2], [False, False, True]) == (
        "Other judges disagree: b comes first by 21-day SD, c by QLIKE; QLIKE rejects a."
    )


def test_sentences_are_printable_whatever_the_names(make_run, odd_names):
    name = odd_names[-1]
    run = make_run({name: 10, name * 2: 11}, unranked={name * 2: name}, events=[("twin", "", name)])
    sentences = headline(run) + cautions(run)
    assert len(sentences) == 4
    assert all(sentence.isprintable() for sentence in sentences)


def set_rows(table, where, **values):
    for column, value in values.items():
        table.loc[table.eval(where), column] = value


@pytest.mark.parametrize(
    ("span_pvalue", "span_lead", "end"), [(0.18, 0.1, " (p = 0.180)."), (0.01, -0.1, ".")]
)
def test_more_than_luck_needs_the_span_test_to_agree(make_run, span_pvalue, span_lead, end):
    run = make_run(members=1, judged=True)
    assert headline(run)[1].startswith("It leads sgf 2, whose SD is 2.0% higher. At the 10% level")
    run.details.loc["dcc", ["span_pvalue", "span_lead"]] = span_pvalue, span_lead
    assert "more than luck" not in " ".join(headline(run))
    assert headline(run)[1].endswith(f"does not confirm it for dcc{end}")


def test_a_run_without_a_span_test_claims_no_more_than_the_set_shows(make_run):
    evidence = headline(make_run(members=1))[1]
    assert "rejects the other 5, but this run is too old or too short for the span test" in evidence


def test_costs_are_told_and_so_is_whoever_is_better_after_them(make_run):
    assert "after costs of 1.26% a year" in headline(make_run(cost=0.001))[0]
    run = make_run({"a": 10, "b": 11}, cost=0.001, judged=True)
    assert len(headline(run)) == 2
    run.summary["annual_cost"] = [4.0, 0.5]
    set_rows(run.scores, "loss == 'net'", value=[9.0, 6.55])
    assert headline(run)[1].startswith("b is ahead once costs are counted, though not surely")
    set_rows(run.scores, "loss == 'net'", in_mcs=[False, True])
    _, net, evidence = headline(run)
    assert net == (
        "b is the better choice once costs are counted: it pays 0.50% a year and a 4.00%, so risk "
        'and cost come to 6.55% against 9.00%. `payback = "quarterly"` trades less.'
    )
    assert evidence.startswith("a leads b, whose SD is 10.0% higher.")


def test_a_cheaper_estimator_that_costs_bring_back_into_the_race_is_named(make_run):
    run = make_run({"a": 10, "b": 11}, members=1, cost=0.001, judged=True)
    run.summary["annual_cost"] = [1.5, 0.5]
    assert len(headline(run)) == 2
    set_rows(run.scores, "loss == 'net'", in_mcs=True)
    assert headline(run)[2].endswith("a is not surely ahead of the cheaper b (0.50% a year).")


def test_a_reference_is_told_who_beats_it_and_whom_it_beats(make_run):
    run = make_run({"a": 10, "b": 11, "mine": 12, "c": 13}, judged=True)
    run.meta["config"]["ranking"]["reference"] = "mine"
    tests = {"estimator": ["a", "b", "c"], "difference": [-2, -1, 1], "pvalue": 0.001}
    set_rows(run.tests, "figure == 'sd'", **tests, adjusted_pvalue=[0.01, 0.3, 0.09])
    assert headline(run)[2].endswith("the reference, mine (12.00%), is beaten by a and beats c.")
    run.details.loc["mine", "ranked"] = False
    assert "The reference, mine, is not ranked" in headline(run)[2]


def test_a_style_that_only_the_winner_misjudges_is_told_with_the_mend_for_dynl(make_run):
    run = make_run({"dynl": 10, "b": 11, "equal": 12}, judged=True)
    momentum = "portfolio == 'momentum'"
    set_rows(run.calibration, momentum, bias=[1.4, 1.3, 1.0])
    assert "momentum" not in " ".join(headline(run) + cautions(run))
    set_rows(run.calibration, momentum, bias=[1.4, 1.05, 1.0])
    assert headline(run)[-1].endswith("bets on momentum (a bias of 1.40; b had 1.05).")
    assert find_cautions(run) == [Caution("styles", label="dynl", bets=["momentum"], bias=1.4)]
    set_rows(run.calibration, momentum, bias_low=0.9)
    assert "momentum" not in " ".join(headline(run) + cautions(run))


def test_a_misjudged_fund_is_told_whether_or_not_another_did_well(make_run):
    run = make_run({"a": 10, "b": 11}, judged=True, fund="held")
    assert headline(run)[-1] == (
        "a understated the risk of the fund “held”, with a bias of 1.25 and 2.0% of days beyond "
        "its 1% value at risk; none here did well."
    )
    set_rows(run.calibration, "portfolio == 'held'", bias=[0.7, 1.0], bias_high=[0.8, 1.1])
    assert headline(run)[-1].startswith("a overstated the risk")
    assert headline(run)[-1].endswith("; b had 1.00.")


def test_a_funds_figure_says_beside_it_how_much_it_leaves_out(make_run):
    run = make_run({"a": 10, "b": 11}, judged=True, fund="held")
    run.funds["held"]["outside"] = 0.3
    run.funds["held"].iloc[:200] = np.nan, 0.0  # before its first holdings
    assert "did well. This leaves out the 30.0% of “held”" in headline(run)[-1]


@pytest.mark.parametrize(("rows", "is_judged"), [(20, False), (21, True)])
def test_no_fund_is_judged_on_under_21_rows(make_run, rows, is_judged):
    run = make_run({"a": 10, "b": 11}, judged=True, fund="held")
    run.calibration["zone"] = "red"
    run.funds["held"].iloc[:-rows, 0] = np.nan
    assert ("held" in " ".join(headline(run))) == is_judged
    unjudged = Caution("fund_unjudged", fund="held", rows=rows, needed=21)
    assert (unjudged in find_cautions(run)) != is_judged


@pytest.mark.parametrize(("label", "is_told"), [("a", True), ("b", True), ("c", False)])
@pytest.mark.parametrize(("fund", "name"), [("held", "the fund “held”"), (None, "equal weights")])
def test_a_red_zone_of_the_winner_or_the_reference_is_told(make_run, label, is_told, fund, name):
    run = make_run({"a": 10, "b": 11, "c": 12}, judged=True, fund=fund)
    run.meta["config"]["ranking"]["reference"] = "b"
    run.calibration["bias"] = 1.0
    set_rows(run.calibration, f"estimator == '{label}'", zone="red")
    run.standardised[fund or "equal"][label] = np.where(np.arange(600) % 20, 0.5, -3.0)
    red = (
        f"{label} is in Basel’s red zone for {name}: losses exceeded its 1% value at risk 12 times "
        "in the last 250 days."
    )
    assert [text for text in headline(run) if "red zone" in text] == [red] * is_told


def test_under_a_target_the_verdict_speaks_of_it_and_says_why_the_sd_does_not_judge(make_run):
    rule = {"rule": "risk_parity", "target_sd": 10.0}
    run = make_run(
        {"a": 10.3, "b": 11, "equal": 30}, judged=True, cost=0.001, portfolio=rule, loss="own"
    )
    set_rows(run.scores, "loss in ('net', 'horizon')", value=[2.0, 1.0, 3.0] * 2, in_mcs=False)
    winner, judge, lead, realised = headline(run)
    assert winner.startswith(
        "a gave the best risk-parity portfolio of the 3 estimators: an annualised SD of 10.30% "
        "against a target of 10% after costs of 1.26% a year"
    )
    assert judge.startswith("The judge is Own, which")
    assert lead.startswith("a leads b, whose loss is 0.07 higher.")
    assert realised == "The SDs that were realised run from 10.30% (a) to 11.00% (b)."


def test_a_rule_of_ones_own_is_named_and_judged_by_the_matrix(make_run):
    run = make_run(judged=True, portfolio={"rule": "mine.py:f"}, loss="qlike")
    winner, judge, _ = headline(run)
    assert "SD of 10.00% in its portfolio under the rule f" in winner
    assert judge == "The judge is QLIKE. Your rule need not aim at the least SD."


def test_a_tracker_is_told_with_its_index_and_its_number_of_assets(make_run):
    run = make_run(portfolio={"benchmark": "index", "max_assets": 30})
    assert "tracking error of 10.00% against index with at most 30 assets" in headline(run)[0]
    assert "higher with the identity matrix" in headline(run)[2]
    (tie,) = headline(make_run(events=[("note", "", "", "x", "index_held")]))
    assert tie.startswith("Every estimator held the index itself")


@pytest.mark.parametrize(
    ("section", "settings", "words"),
    [
        ("portfolio", {"rule": "risk_parity"}, "Its risk-parity portfolio was set 30 times"),
        ("portfolio", {"rule": "risk_parity", "budgets": "b"}, ", with shares of risk by b, was"),
        ("portfolio", {"target_sd": 8}, "on weights, scaled to a forecast SD of 8% a year, was"),
        ("portfolio", {"max_assets": 9, "min_position": 0.01}, "9 assets and no position under"),
        ("portfolio", {"limits": [{"relative_to": "i", "max": 0.03}]}, "each asset relative to i"),
        ("portfolio", {"cash": "rf"}, "borrowing paid, the returns in rf"),
        ("backtest", {"cost_bps": "spreads"}, "at each asset’s cost in spreads"),
        ("backtest", {"rebalance_every": ["2001-03-15"]}, "30 times on a schedule of given dates"),
        ("currency", {"base": "EUR", "rates": "fx"}, "turned into EUR, by the table fx"),
    ],
)
def test_the_protocol_tells_each_setting(make_run, section, settings, words):
    run = make_run()
    run.meta["config"].setdefault(section, {}).update(settings)
    assert words in protocol(run)
