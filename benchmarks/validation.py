"""How often a validation fails a true model, and how often one that understates a fund's risk.

Each market has 504 tested rows. A market factor and the noise of four assets have jointly t(8)
shocks, so that any fund's shocks are t(8) too. Every 21 rows, each log variance takes a step of an
AR(1), the true model delivers the new variances, and the fund has new random weights.
"""

import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import covrank
from benchmarks.measure import Row, data_folder, python, real_returns
from covrank._config.config import Plan, tables_from
from covrank._config.funds import given_funds
from covrank._config.side import given_tables
from covrank._config.specs import from_objects
from covrank._execution import Runner
from covrank._validation.judging import risk_checks
from covrank._validation.validation import validate_plan
from covrank.data import panel_from_returns
from covrank.estimators import FactorCovariance

DRAWS = 500
WINDOW, ROWS, MONTH = 20, 504, 21
ASSETS = pd.Index(list("ABCD"))
UNDERSTATED = 1.5


def run() -> list[Row]:
    outcomes = [_draw(np.random.default_rng(seed)) for seed in range(DRAWS)]
    fails, warns, named, caught = np.mean(outcomes, axis=0)
    return [
        (
            f"The true model, {DRAWS} draws",
            f"fails in {fails:.1%}, warns in {warns:.1%}",
            "fails in at most 2%",
        ),
        ("The same", f"has a part named as wrong in {named:.1%}", "at most 5%"),
        (f"Risk is {UNDERSTATED} times the forecast", f"fails in {caught:.1%}", "at least 90%"),
        *([new_month()] if os.environ.get("COVRANK_DATA") else []),
    ]


def new_month() -> Row:
    """The US 300 mandate's seven estimators, with a cache that lacks the last 21 rows."""
    text = (Path(__file__).parents[1] / "examples/mandate/us300.toml").read_text()
    text = text.replace('"data/', f'"{data_folder().as_posix()}/')
    text += '[ranking]\nreference = "dynl"\n[validation]\ngroups = "sectors"\n'
    end = real_returns("us300.csv.gz").index[-MONTH - 1].date()
    with tempfile.TemporaryDirectory() as name:
        earlier, latest = Path(name, "earlier.toml"), Path(name, "latest.toml")
        earlier.write_text(text.replace("[data]", f"[data]\nend = {end}"))
        latest.write_text(text)
        _, warm, ran = (
            python("-m", "covrank", command, config, "--out", Path(name, command))
            for command, config in (("validate", earlier), ("validate", latest), ("run", latest))
        )
    measured = f"{warm}, or {warm.seconds / ran.seconds:.2f} of the time of `run`"
    return "A new month on us300, with a warm cache", measured, "under 0.5"


def _draw(rng: np.random.Generator) -> tuple[bool, ...]:
    """Whether the true model fails, warns and has a fault, and whether the understated fails."""
    dates = pd.bdate_range("2020-01-01", periods=WINDOW + ROWS)
    shocks = rng.normal(size=(len(dates), 1 + len(ASSETS)))
    shocks *= np.sqrt(6 / rng.chisquare(8, (len(dates), 1)))
    betas = pd.DataFrame({"market": rng.uniform(0.5, 1.5, len(ASSETS))}, ASSETS)
    logs = np.zeros(shocks.shape[1])
    truth = {}
    for start in range(WINDOW, len(dates) + 1, MONTH):
        logs = 0.8 * logs + rng.normal(0, 0.5, len(logs))
        shocks[start : start + MONTH] *= np.exp(logs / 2)
        truth[dates[start - 1]] = FactorCovariance(betas, np.exp(logs[1:]), np.exp(logs[0]))
    returns = np.expm1((shocks[:, :1] * betas.to_numpy().T + shocks[:, 1:]) / 100)
    held = pd.DataFrame(rng.dirichlet(np.ones(len(ASSETS)), len(truth)), list(truth), ASSETS)

    funds = given_funds([{"weights": "held"}])
    plan = Plan(
        "",
        from_objects({"truth": covrank.Forecasts(truth, unit="percent")}),
        *tables_from({"window": WINDOW, "refit_every": "never"}),
        side=given_tables({"held": held}, ASSETS, funds),
        funds=funds,
    )
    panel = panel_from_returns(pd.DataFrame(returns, dates, ASSETS))
    found = validate_plan(plan, panel, Runner(1), None)
    # Scaling the model scales the fund's standardised returns, and changes no other check.
    z = UNDERSTATED * (found.returns / found.forecast_sd)["held"].to_numpy()
    caught = any(check.status == "fail" for check in risk_checks("held", z, plan.validation.bias))
    return found.status == "fail", found.status == "warn", len(found.faults) > 0, caught
