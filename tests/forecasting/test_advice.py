"""Advice from reported cases, with bands and the chances of passing a ceiling."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from sample_waves import ITALY, MODEL, PEOPLE, READ, SEIR, SIR, waves
from support import close, published, rows, summary, tensor

import popctrl

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def test_advice_has_dates_bands_and_chances(cli):
    table, states, beta = waves(98, weekdays=True)
    table.to_csv("a.csv")
    limits = "limits.hold=7 limits.ceiling.I=0.12 limits.risk=0.1 cost=formula cost.running=prevention^2"
    said = cli(f"advise {READ} {limits} horizon=28 hydra.run.dir=advice").out
    assert "read as the totals of weeks" in said and "cannot show the effect of prevention" in said
    assert "Doing nothing is expected to cost less than the advice, but its chance of passing the ceiling on I" in said
    stored = summary("advice")
    advice, courses = stored["advice"], stored["policies"]
    known = advice["now_bands"] | advice["parameter_bands"]
    for name, truth in {
        "I": states[-1, 1],
        "beta": beta[-1],
        "reproduction number": 10 * beta[-1] * states[-1, 0],
    }.items():
        assert 0.5 * truth < known[name][0] < truth < known[name][-1] < 1.6 * truth
    assert 0.02 < courses["advised"]["passing"]["I"] <= 0.1 < 0.5 < courses["doing_nothing"]["passing"]["I"]
    assert [row["after"] for row in rows("advice/plan.csv")] == ["2024-04-07", "2024-04-14", "2024-04-21", "2024-04-28"]
    last = {row["course"]: row for row in rows("advice/bands.csv") if row["quantity"] == "I"}
    assert last["so_far"]["time"] == "2024-04-07" and last["advised"]["time"] == "2024-05-04"
    cli("report advice")
    assert Path("advice/report.html").read_text("utf-8").count("data:image/png") == 3
    assert list(popctrl.load_run("advice").trajectories) == ["advised", "doing_nothing"]


@pytest.mark.parametrize("reading", ["data.new={I:cases} observation.reporting=0.5", "data.columns={I:ill}"])
def test_advice_says_when_todays_measures_cost_less(reading, cli):
    table, states, _ = waves(30, [0.1] * 15 + [0.3] * 15)
    table.assign(ill=(PEOPLE * states[1:, 1]).round()).to_csv("a.csv")
    line = f"advise {MODEL} {reading} data.path=a.csv data.population={PEOPLE} data.controls={{prevention:measures}}"
    line += " horizon=5 figures=false"
    said = cli(f"{line} cost=formula cost.running=(prevention-0.3)^2 policy=full_prevention").out
    assert "Keeping today's measures is expected to cost less than the advice." in said and "never varied" not in said
    assert "expected to cost less" not in cli(f"{line} cost=formula cost.running=contact^2").out


def test_the_chance_of_passing_is_that_of_the_truth():
    """With one doubt and no noise, I passes the ceiling just when beta is above a value that bisection finds."""
    from scipy.optimize import brentq
    from scipy.stats import norm

    start, idle = tensor([0.99, 0.01, 0]), tensor([[0, 1]] * 20)
    table = pandas.DataFrame({"t": [0, 1], "R": [0, 0.001], "I": [0.01, np.nan]})
    records = popctrl.read_records(SIR, table, {"I": "I", "R": "R"}, unit="shares")

    class Sure(popctrl.KalmanFilter):
        def reset(self, start, doubt=None):
            super().reset(start)

    estimator = partial(Sure, unknown={"beta": 0.2}, noise=0, shocks=0, members=4000)
    limits, cost = popctrl.Limits(SIR, ceiling={"I": 0.1}), popctrl.FormulaCost(SIR, "0")
    advice = popctrl.advise(SIR, records, cost, 20, limits=limits, estimator=estimator)
    critical = brentq(
        lambda beta: float(popctrl.roll_out(popctrl.SIR(beta, 0.1, 0), start, idle).amax(0)[1]) - 0.1, 0.1, 1
    )
    close(advice.prospects["doing_nothing"].passing["I"], norm.sf(np.log(critical / 0.2) / 0.2), 0.02)


@pytest.mark.slow
def test_italys_file_goes_to_dated_advice(cli):
    line = f"advise {SEIR} data.new={{I:nuovi_positivi}} data.population=59.6e6 limits.hold=7 limits.ceiling.I=0.01"
    cli(f"{line} limits.risk=0.05 hydra.run.dir=advice", f"data.path={published(ITALY)}")
    advice = summary("advice")["advice"]
    low, *_, high = advice["parameter_bands"]["reproduction number"]
    assert advice["plan"][1]["after"] == "2025-01-15" and 0.5 < low < 1 < high < 2
    assert torch.tensor(advice["now_bands"]["I"]).diff().min() > 0
