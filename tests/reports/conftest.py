"""Invented runs, in the shape that the engine gives them."""

import numpy as np
import pandas as pd
import pytest

from covrank.reports import RunTables
from covrank.reports._run_tables import EARLY_JUDGES, Judge

EVENT_COLUMNS = ["date", "until", "count", "kind", "estimator", "asset", "detail", "cause"]
# Annualised SD in percent. A label's first word is its kind, a final digit its factors.
USUAL = {"gis": 10.0, "sgf 2": 10.2, "sgf 1": 11.0, "dcc": 11.5, "sample": 12.5, "equal": 16.0}


def invent_run(
    sds=USUAL,
    *,
    name="Invented",
    rows=600,
    assets=8,
    refit_every=60,
    rebalance_every=20,
    frequency="daily",
    members=2,
    unranked=(),
    cost=0.0,
    events=(),
    backtest=(),
    judged=False,
    fund=None,
    portfolio=(),
    loss="variance",
):
    """A run with exactly these SDs, whose first `members` ranked estimators are in the set.

    Unless it is `judged`, it lacks what a folder of format 1 lacks. All judges agree.
    """
    rng = np.random.default_rng(0)
    labels = pd.Index(sorted(sds, key=sds.get), name="estimator")
    assets = [f"A{i}" for i in range(assets)] if isinstance(assets, int) else assets
    per_year = 12 if frequency == "monthly" else 252
    dates = pd.RangeIndex(250, 250 + rows, name="date")
    if frequency != "undated":
        step = "ME" if frequency == "monthly" else "B"
        dates = pd.date_range("2001-01-01", periods=rows, freq=step, name="date")
    noise = rng.standard_t(6, (rows, 1)) + 0.4 * rng.standard_normal((rows, len(labels)))
    noise = (noise - noise.mean(axis=0)) / noise.std(axis=0, ddof=1)
    sd = pd.Series(sds, labels, dtype=float)
    returns = pd.DataFrame(
        noise * sd.to_numpy() / 100 / per_year**0.5 + 0.06 / per_year, dates, labels
    )
    refits, trades = dates[::refit_every], dates[::rebalance_every]
    start = rng.normal(1 / len(assets), 0.5 / len(assets), len(assets))
    path = start + rng.normal(0, 0.05 / len(assets), (len(trades), len(assets))).cumsum(axis=0)
    entries = [_entry(label) for label in labels]
    summary, details = _ranking(sd, members, dict(unranked), len(refits), cost)
    meta = _meta(name, entries, dates, assets, per_year, frequency, dict(backtest))
    meta["config"]["portfolio"] = dict(portfolio)
    if judged:
        meta["config"]["ranking"] |= {"loss": loss, "horizon": 21}
        details = details.assign(span_pvalue=details["variance_pvalue"], span_lead=0.1)
        meta["judges"] = {name: judge._asdict() for name, judge in _judges(cost, loss).items()}
        meta["given"] = {"block_length": None}
    return RunTables(
        summary=summary,
        details=details,
        returns=returns,
        gross_returns=returns + cost / rebalance_every,
        weights={label: pd.DataFrame(path, trades, assets) for label in labels},
        rebalances=_rebalances(rng, trades, sd, cost),
        universe=pd.DataFrame({"assets": len(assets), "excluded": 0}, refits),
        events=pd.DataFrame([_event(dates, *event) for event in events], columns=EVENT_COLUMNS),
        meta=meta,
        **(_judged(summary, returns, fund, loss) if judged else {}),
        **_models(rng, entries, refits, assets),
    )


def _judges(cost, loss):
    judges = EARLY_JUDGES | {"horizon": EARLY_JUDGES["horizon"]._replace(span=21)}
    if loss == "own":
        judges["own"] = Judge("Own", "forecast its own portfolio best", ".4f", relative=False)
    net = Judge("Net", "had the least risk and cost together", ".3f", of_portfolio=True)
    return judges | ({"net": net} if cost else {})


def _judged(summary, returns, fund, deciding):
    sd = summary["sd"]
    sets = summary[["mcs_pvalue", "in_mcs"]]
    values = {"variance": sd, "horizon": sd, "qlike": sd / 10 - 9, "frobenius": sd * 1e-8}
    if deciding == "own":
        values["own"] = sd / 10
    if summary["annual_cost"].any():
        values["net"] = sd**2 / 20 + summary["annual_cost"]
    scores = {loss: sets.assign(value=value, span_pvalue=0.01) for loss, value in values.items()}
    portfolios = ["own", "equal", "random", fund or "momentum"]
    keys = pd.MultiIndex.from_product([sd.index, portfolios], names=["estimator", "portfolio"])
    figures = {"bias": 1.25, "bias_low": 1.1, "bias_high": 1.4, "exceedances": 0.02}
    figures |= {"independence_pvalue": 0.5, "worst_year": 7.0, "zone": "amber", "shortfall": 1.2}
    figures["horizon_bias"] = 1.37
    rivals = summary.iloc[1:]
    tests = {
        figure: (rivals[figure] - summary[figure].iloc[0]).to_frame("difference")
        for figure in ("sd", "ir")
    }
    funds = [fund] if fund else []
    return {
        "funds": {
            name: returns.iloc[:, 0].to_frame("return").assign(outside=0.0) for name in funds
        },
        "fund_sd": dict.fromkeys(funds, 0 * returns + 0.005),
        "scores": pd.concat(scores, names=["loss"]).reset_index(),
        "calibration": keys.to_frame(index=False).assign(**figures, coverage_pvalue=1e-5),
        "losses": dict.fromkeys(values, returns**2),
        "standardised": dict.fromkeys(portfolios, 1.25 * returns / returns.std()),
        "tests": pd.concat(tests, names=["figure"])
        .reset_index()
        .assign(reference=sd.index[0], pvalue=0.2, adjusted_pvalue=0.5),
    }


def _entry(label):
    use = label.split()[0]
    parameters = {"factors": int(label[-1])} if use in ("sgf", "slsf") else {}
    return {"label": label, "use": use, "class": use.upper(), "parameters": parameters}


def _ranking(sd, members, unranked, refits, cost):
    ranked = ~sd.index.isin(list(unranked))
    place = pd.Series(np.cumsum(ranked), sd.index).where(ranked)
    pvalue = (1 / place).where(place <= members, 0.05 / place)
    summary = pd.DataFrame({"avg": 6.0, "sd": sd, "ir": 6 / sd, "mcs_pvalue": pvalue}).assign(
        in_mcs=place <= members,
        turnover=0.25,
        gross_leverage=1.5,
        max_drawdown=0.125,
        failures=np.where(ranked, 0, refits),
        fit_seconds=0.5,
        annual_turnover=3.0,
        annual_cost=1260 * cost,
    )
    details = pd.DataFrame({"ranked": ranked}, sd.index).assign(
        unranked_cause=[unranked.get(label, "") for label in sd.index],
        refits=refits,
        gross_avg=6 + 1260 * cost,
        gross_sd=sd,
        gross_ir=(6 + 1260 * cost) / sd,
        annual_turnover=3.0,
        sd_low=0.9 * sd.where(ranked),
        sd_high=1.1 * sd.where(ranked),
        eliminated=ranked.sum() + 1 - place,
        same_as="",
        sd_ratio=sd.where(ranked) / sd[ranked].min(),
        sd_ratio_low=lambda known: known["sd_ratio"] ** 0.5,
        sd_ratio_high=lambda known: known["sd_ratio"] ** 1.5,
        variance_pvalue=(pvalue / 2).where(place > 1),
    )
    return summary, details


def _rebalances(rng, trades, sd, cost):
    frame = pd.MultiIndex.from_product([trades, sd.index]).to_frame(index=False)
    leverage = 1.5 + 0.1 * rng.random(len(frame))
    return frame.assign(
        turnover=0.25,
        cost=cost,
        gross_leverage=leverage,
        short=(1 - leverage) / 2,
        max_weight=0.3,
        forecast_sd=0.8 * np.tile(sd, len(trades)),
    )


def _models(rng, entries, refits, assets):
    fits, loadings, validation = [], [], []
    grid = np.linspace(0.02, 0.4, 20)
    for entry in entries:
        label, factors = entry["label"], entry["parameters"].get("factors", 0)
        for date in refits:
            fit = {"date": date, "estimator": label, "seconds": 0.05, "failed": False}
            if factors:
                fit |= {"gamma": rng.choice(grid[3:9]), "gamma_edge": 0.0, "converged": 1.0}
                fit |= {"n_factors": float(factors), "sparsity": rng.uniform(0.2, 0.4)}
            if entry["use"] == "dcc":
                fit |= {"a": rng.uniform(0.01, 0.02), "b": rng.uniform(0.95, 0.97)}
            fits.append(fit)
        if factors:
            validation += [(date, label, g, 20 + (g - fit["gamma"]) ** 2) for g in grid]
            loadings += [
                (date, label, asset, factor, rng.normal(0, 0.01) * (rng.random() > 0.3))
                for asset in assets
                for factor in range(1, factors + 1)
            ]
    keys = ["date", "estimator"]
    return {
        "fits": pd.DataFrame(fits),
        "loadings": pd.DataFrame(loadings, columns=[*keys, "asset", "factor", "loading"]),
        "validation": pd.DataFrame(validation, columns=[*keys, "gamma", "loss"]),
    }


def _event(dates, kind, estimator="", asset="", detail="", cause=""):
    return dates[0], dates[5], 2, kind, estimator, asset, detail, cause


def _meta(name, entries, dates, assets, per_year, frequency, backtest):
    protocol = {"window": 250, "refit_every": 60, "rebalance_every": 20, "accounting": "holdings"}
    return {
        "format_version": 1,
        "name": name,
        "created": "2030-01-02T03:04:05+00:00",
        "command": "",
        "config": {
            "data": {},
            "backtest": protocol | backtest,
            "portfolio": {},
            "ranking": {"level": 0.1, "replications": 1000, "statistic": "range", "seed": 0},
            "estimator": entries,
        },
        "config_text": "",
        "data": {
            "hash": "0123456789abcdef" * 4,
            "rows": 250 + len(dates),
            "assets": len(assets),
            "first": str(dates[0]),
            "last": str(dates[-1]),
            "periods_per_year": per_year,
            "frequency": frequency,
            "reading": {"layout": "a column for each asset"},
        },
        "versions": {"covrank": "0.1.0", "numpy": "2.0.0"},
        "seeds": {"ranking": 0},
    }


@pytest.fixture(scope="session")
def make_run():
    return invent_run


@pytest.fixture(scope="session")
def odd_names():
    return [
        "<script>alert(1)</script>",
        "S&P_500 $x$ 5%",
        "=1+1",
        "_leading",
        "日経平均株価",
        "Ünïcödé γ Москва",
        r"[a] *b* |c| \d{e} ~^#`--",
        "red\x1b[31m\nline\u202e",
    ]


@pytest.fixture(scope="session")
def odd_run(odd_names):
    """Odd names wherever a user's text can go."""
    sds = {name: 10.0 + place for place, name in enumerate([*odd_names, "sgf $a$ <b> 2"])}
    events = [("twin", "", name, name) for name in odd_names] + [("note", "", "", odd_names[0])]
    run = invent_run(
        sds, name=" ".join(odd_names[:3]), assets=odd_names, events=events, judged=True
    )
    run.meta["config_text"] = f"name = '</pre>{odd_names[0]}'\n"
    return run
