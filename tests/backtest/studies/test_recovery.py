"""The recovery study, at a small size."""

import numpy as np
import pandas as pd
import pytest

from covrank import ConfigError
from covrank._studies.recovery import match_columns, recovery_study, score_loadings
from covrank.data import simulate_sparse_factors
from covrank.estimators import SGF

SMALL = ["--p", "12", "--m", "2", "--n", "60", "--draws", "2", "--pattern", "autoregressive"]


@pytest.fixture(scope="module")
def study():
    return recovery_study(["simple", "overlap"], draws=5, jobs=1)


def test_scores_ignore_the_order_and_signs_of_columns():
    truth = np.array([[1.0, 0], [2, 0], [0, 1], [0, -1]])
    estimate = np.array([[0.5, -1], [0, -2], [1, 0], [0, 0]])
    scores = score_loadings(match_columns(estimate, truth), truth)
    assert scores == {"c1": 75, "c2": 75, "mse": 1.25}


@pytest.mark.slow
def test_the_sparse_models_recover_both_patterns(study):
    sparse = study.summary.query("use != 'sofar'")
    assert len(sparse) == 8
    assert (sparse["c2"] >= 98.5).all()
    assert (sparse["c1"] > 60).all()
    assert (sparse["mse"] < 1.2).all()
    assert not study.summary["unconverged"].any()


def test_the_rescaled_error_is_that_of_a_tuned_fit_with_rescale(study):
    sample = simulate_sparse_factors("overlap", 60, 3, 250, [0, 1])
    row = study.draws.query("pattern == 'overlap' and draw == 1").iloc[0]
    for column, rescale in (("mse", False), ("mse_rescaled", True)):
        model = SGF(3, grid=np.arange(1, 41) / 30, scale=1, cv="kfold", rescale=rescale)
        found = match_columns(model.fit(sample.rows).loadings_, sample.loadings)
        assert row[column] == pytest.approx(np.sum((found - sample.loadings) ** 2))
    summary = study.summary.set_index("use")
    assert summary.loc["sgf", "mse_rescaled"].mean() < summary.loc["sgf", "mse"].mean()
    assert summary.loc["sofar", "mse_rescaled"].isna().all()


def test_sofar_recovers_simple_structure_but_not_overlaps(study):
    sofar = study.summary.query("use == 'sofar'").set_index("pattern")
    assert sofar.loc["simple", "c1"] > 85
    assert sofar.loc["simple", "mse"] < 1.7
    assert sofar.loc["overlap", "mse"] > 5


def test_standard_errors_are_those_of_the_mean(study):
    errors = study.draws.query("pattern == 'simple' and use == 'sgf' and penalty == 'scad'")["mse"]
    first = study.summary.iloc[0]
    assert first["mse"] == pytest.approx(np.mean(errors))
    assert first["mse_se"] == pytest.approx(np.std(errors, ddof=1) / np.sqrt(5))


def test_the_page_shows_truth_and_estimates_for_each_pattern(study, tmp_path):
    study.save(tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count("<svg") == page.count(">Truth<") == 4
    assert f"{study.summary['mse'].iloc[-1]:.3f}" in page
    assert f"{study.summary['mse_rescaled'].iloc[0]:.3f}" in page
    assert max(map(len, study.table().splitlines())) <= 80


@pytest.mark.slow
def test_the_command_gives_the_same_numbers_on_two_workers(cli, tmp_path):
    outcome = cli("study", "recovery", *SMALL, "--seed", "3", "--jobs", "2", "--out", "here")
    assert outcome.status == 0
    assert "SLSF MCP" in outcome.out
    written = pd.read_csv(tmp_path / "here" / "summary.csv").fillna({"penalty": ""})
    same, other = (
        recovery_study("autoregressive", p=12, m=2, n=60, draws=2, seed=seed, jobs=1).summary
        for seed in (3, 4)
    )
    pd.testing.assert_frame_equal(written, same)
    assert not np.allclose(same["mse"], other["mse"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"patterns": "overlaps"}, "unknown pattern 'overlaps'.*overlap"),
        ({"patterns": []}, "at least one pattern"),
        ({"draws": 0}, "draws = 0"),
        ({"seed": -1}, "seed = -1"),
        ({"m": 0}, "m = 0"),
        ({"p": 3}, "more than p = 3"),
        ({"n": 8}, "too few"),
        ({"jobs": 0}, "jobs = 0"),
    ],
)
def test_bad_designs_are_refused(options, message):
    with pytest.raises(ConfigError, match=message):
        recovery_study(**options)


def test_another_report_is_not_overwritten(cli, tmp_path):
    (tmp_path / "report.html").write_text("mine")
    outcome = cli("study", "recovery", *SMALL, "--out", ".")
    assert outcome.status == 2
    assert "report.html" in outcome.err
    assert (tmp_path / "report.html").read_text() == "mine"
