import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import MCS

from covrank import ConfigError, model_confidence_set


@pytest.fixture
def losses():
    rng = np.random.default_rng(4)
    common = rng.standard_normal((300, 1))
    values = (common + 0.5 * rng.standard_normal((300, 7))) ** 2 * np.linspace(1, 1.3, 7)
    return pd.DataFrame(values, columns=list("abcdefg"))


@pytest.mark.parametrize(("statistic", "method"), [("range", "R"), ("max", "max")])
@pytest.mark.parametrize(
    ("bootstrap", "name"), [("stationary", "sb"), ("circular", "cbb"), ("moving", "mbb")]
)
def test_pvalues_are_archs_on_the_same_resamples(losses, statistic, method, bootstrap, name):
    peer = MCS(losses, 0.1, reps=600, block_size=7, method=method, bootstrap=name, seed=5)
    peer.compute()
    ours = model_confidence_set(
        losses, replications=600, block_length=7, statistic=statistic, bootstrap=bootstrap, seed=5
    )
    assert list(ours.pvalues.index) == list(peer.pvalues.index)
    np.testing.assert_allclose(ours.pvalues, peer.pvalues["Pvalue"], atol=1e-12)
    assert (ours.included, ours.excluded) == (peer.included, peer.excluded)
    assert ours.pvalues.nunique() >= 4


@pytest.mark.parametrize("statistic", ["range", "max"])
@pytest.mark.parametrize("error", [0, 1e-15, 1e-9])
def test_equal_columns_are_tested_as_one_and_both_reported(losses, statistic, error):
    options = {"replications": 300, "statistic": statistic}
    plain = model_confidence_set(losses, **options)
    doubled = losses.assign(a2=losses["a"] * (1 + error), g2=losses["g"] * (1 + error))
    found = model_confidence_set(doubled, **options)
    assert found.same_as == {"a2": "a", "g2": "g"}
    assert found.pvalues.to_dict() == {
        **plain.pvalues,
        "a2": plain.pvalues["a"],
        "g2": plain.pvalues["g"],
    }


def test_all_models_equal_or_only_one_are_all_in_the_set(losses):
    for frame in (losses[["a"]], losses[["a"]].assign(b=losses["a"]), 0 * losses):
        assert model_confidence_set(frame).included == list(frame)


def test_a_model_that_is_worse_by_a_constant_is_out(losses):
    found = model_confidence_set(losses[["a"]].assign(b=losses["a"] + 0.01), replications=100)
    assert found.pvalues.to_dict() == {"b": 0, "a": 1}


def test_the_unit_of_the_losses_does_not_matter(losses):
    small, large = (model_confidence_set(losses * unit, replications=300) for unit in (1e-12, 1e9))
    pd.testing.assert_series_equal(small.pvalues, large.pvalues)


def test_a_wild_model_does_not_drown_the_differences_between_the_others(losses):
    options = {"replications": 300, "block_length": 5}
    plain = model_confidence_set(losses, **options)
    found = model_confidence_set(losses.assign(wild=1e25 * losses["g"]), **options)
    assert found.pvalues.to_dict() == {"wild": 0, **plain.pvalues}


def test_persistent_differences_get_longer_blocks():
    noise = pd.DataFrame(np.random.default_rng(0).standard_normal((2000, 3)))
    quick, slow = (model_confidence_set(x, replications=10) for x in (noise, noise.ewm(9).mean()))
    assert quick.block_length <= 3
    assert slow.block_length >= 20


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda x: x.iloc[:3], {}, "too few rows to rank: 3"),
        (lambda x: x, {"block_length": 300}, "at most 75"),
        (lambda x: x.mask(x == x.iat[5, 2]), {}, "the loss of 'c' at 5 is nan"),
        (lambda x: x.rename(columns={"b": "a"}), {}, "duplicate columns named 'a'"),
        (lambda x: x.assign(date=pd.date_range("2000", periods=300)), {}, "'date' holds dates"),
        (lambda x: x, {"level": 90}, "level = 90"),
    ],
)
def test_what_would_give_a_meaningless_set_is_refused(losses, change, options, words):
    with pytest.raises(ConfigError, match=words):
        model_confidence_set(change(losses), **options)


def test_a_backtest_ranks_on_centred_squares_and_the_same_portfolio_ties(backtest, market):
    result = backtest(market, {"a": "qis", "b": "qis", "c": "equal", "d": "sample"})
    pvalues = result.summary["mcs_pvalue"]
    assert pvalues["a"] == pvalues["b"]
    assert result.details.at["b", "same_as"] == "a"
    squares = (result.returns - result.returns.mean()) ** 2
    assert pvalues.to_dict() == model_confidence_set(squares, replications=100).pvalues.to_dict()
