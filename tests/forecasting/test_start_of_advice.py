"""The start from which advice follows a table, and the warning when the model then misses the table."""

from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from support import close, summary, tensor, write

import popctrl
from popctrl.core.notes import taking_notes
from popctrl.forecasting.advice.prediction_errors import warn_if_missed
from popctrl.forecasting.filtering.first_guess import FirstGuess
from popctrl.forecasting.filtering.report_stream import ReportStream

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
TABLES = Path(__file__).parent / "tables"
# Only the total N is measured. The table was made from N = 10, R = 0.05, rS = 0.03 and rR = 0.02.
TUMOUR = f"""# @package _global_
defaults:
  - override /dynamics: equations
dynamics:
  states: {{N: 10, R: 3}}
  on_simplex: false
  controls: {{dose: [0, 1]}}
  parameters: {{rS: 0.03, rR: 0.02}}
  definitions: {{gS: rS * (1 - N / 30) * (1 - 1.5 * dose) * (N - R), gR: rR * (1 - N / 30) * R}}
  derivatives: {{N: gS + gR, R: gR}}
data: {{path: {TABLES / "marker.csv"}, columns: {{N: marker}}, controls: {{dose: drug}}, step: 1d}}
figures: false
"""


def resistant_today():
    n, r = 10, 0.05
    for dose in pandas.read_csv(TABLES / "marker.csv").drug[:-1].repeat(14):
        sensitive, resistant = 0.03 * (1 - n / 30) * (1 - 1.5 * dose) * (n - r), 0.02 * (1 - n / 30) * r
        n, r = n + sensitive + resistant, r + resistant
    return r


def test_a_fitted_start_is_shown_stored_and_used(cli):
    write("own/experiment/tumour.yaml", TUMOUR)
    preset, brief = "--config-dir own experiment=tumour", "horizon=2 policy=idle"
    said = cli(f"fit {preset} fit.parameters=[rS,rR] fit.initial_state=true hydra.run.dir=fit").out
    (row,) = (line.split()[3:] for line in said.splitlines() if line.startswith("start of R"))
    assert float(row[0]) == 0.05 and float(row[1]) == pytest.approx(
        summary("fit")["fit"]["initial_state_errors"]["R"], rel=0.01
    )
    said = cli(f"advise {preset} --config-dir fit dynamics=fitted {brief} hydra.run.dir=advice").out
    assert summary("advice")["advice"]["now"]["R"] == pytest.approx(resistant_today(), rel=2e-3)
    assert "misses the record" not in said and "the fit's start" in said
    assert "Warning: the model misses the record" in cli(f"advise {preset} {brief}").out
    run = popctrl.compose(["dynamics=fitted"], ["fit"]).scenario
    close(run.initial_state[0], [10, 0.05], 1e-3)


def seir(initial, beta=0.4, **more):
    flows = [
        {"from": "S", "to": "E", "rate": "beta", "contact": "I", "reduced_by": "u"},
        {"from": "E", "to": "I", "rate": 1 / 3},
        {"from": "I", "to": "R", "rate": 0.2},
    ]
    shape = {"compartments": ["S", "E", "I", "R"], "controls": {"u": [0, 1]}, "parameters": {"beta": beta}}
    return popctrl.Compartmental(**shape, flows=flows, initial=initial, **more)


def course(start, steps=40):
    return popctrl.roll_out(seir(start), tensor(start), torch.zeros(steps, 1).double())


@pytest.mark.parametrize("is_given", [True, False])
def test_hidden_shares_begin_as_in_the_fit(is_given):
    start, model = [0.96, 0.03, 0.01, 0], seir([0.98, 0.01, 0.01, 0], 0.3)
    truth = course(start)
    table = pandas.DataFrame({"t": range(41), "I": truth[:, 2], "R": truth[:, 3]})
    records = popctrl.read_records(model, table, {"I": "I", "R": "R"})
    options = {"initial_state": start} if is_given else {"fit_initial_state": True}
    found = popctrl.fit(model, records, ["beta"], **options)
    assert (found.start_errors is None) == is_given
    close(popctrl.ObservedDisturbance(found.dynamics, records).states, truth, 1e-4)


def test_the_error_of_a_start_is_that_of_a_regression():
    decay = popctrl.Equations({"x": 1}, {"u": [0, 1]}, {"x": "-0.1 * x"}, on_simplex=False)
    shape = 0.9 ** np.arange(20)
    seen = 5 * shape + np.random.default_rng(0).normal(0, 0.1, 20)
    records = popctrl.read_records(decay, pandas.DataFrame({"t": range(20), "x": seen}), {"x": "x"})
    (slope,), (squares,), *_ = np.linalg.lstsq(shape[:, None], seen)
    found = popctrl.fit(decay, records, [], fit_initial_state=True).to_frame("start").iloc[0]
    close([found.estimate, found.standard_error], [slope, (squares / 19 / (shape @ shape)) ** 0.5], 1e-7)
    stated = popctrl.fit(decay, records, [], observation=popctrl.Reports(error=0.2))
    close(stated.start_errors, [0.2 / (shape @ shape) ** 0.5], 1e-9)
    with pytest.warns(popctrl.PopctrlWarning, match="times as large as observation.error allows"):
        too_small = popctrl.fit(decay, records, [], observation=popctrl.Reports(error=0.01))
    close(too_small.start_errors, [found.standard_error], 1e-7)


def misses(model, values):
    table = pandas.DataFrame({"t": range(len(values)), "N": values})
    replay = popctrl.ObservedDisturbance(model, popctrl.read_records(model, table, {"N": "N"}))
    with taking_notes(said := []):
        warn_if_missed(model, replay.levels, replay.states, replay.predicted)
    return bool(said)


@pytest.mark.parametrize(("measured", "process"), [(5, 0), (0, 3), (3, 3)])
def test_noise_is_no_miss_but_a_wrong_rate_is(measured, process):
    right, wrong = (
        popctrl.Equations({"N": 1}, {"u": [0, 1]}, {"N": f"0.15 * N * (1 - N / {most})"}, on_simplex=False)
        for most in (100, 60)
    )
    for seed in range(10):
        rng, values = np.random.default_rng(seed), [30.0]
        for _ in range(39):
            values.append(values[-1] * (1 + 0.15 * (1 - values[-1] / 100)) + rng.normal(0, process))
        values = values + rng.normal(0, measured, 40)
        assert not misses(right, values) and misses(wrong, values)


def test_a_start_is_guessed_from_as_many_rows_as_it_needs():
    flows = [
        {"from": "S", "to": "E", "rate": "beta", "contact": "I", "reduced_by": "closures"},
        {"from": "E", "to": "I", "rate": 0.333},
        {"from": "I", "to": "H", "rate": 0.2 * 0.03},
        {"from": "I", "to": "R", "rate": 0.2 * 0.97},
        {"from": "H", "to": "R", "rate": 1 / 12},
    ]
    shape = {"compartments": list("SEIHR"), "controls": {"closures": [0, 0.5]}, "parameters": {"beta": 0.3}}
    model = popctrl.Compartmental(**shape, flows=flows, initial={"S": 0.999, "E": 0.0005, "I": 0.0005})
    table, seen = pandas.read_csv(TABLES / "cases_and_beds.csv"), popctrl.Reports({"I": 0.4}, {"I": 4})
    records = popctrl.read_records(model, table, {"H": "beds"}, new={"I": "cases"}, population=2e6)
    advice = popctrl.advise(model, records, popctrl.FormulaCost(model, "closures^2"), 2, observation=seen)
    low, *_, high = 2e6 * advice.retrospect.states[:, -1, 3]
    assert 70 < low < table.beds.iloc[-1] < high < 100
    few = records.head(4)
    with pytest.raises(popctrl.PopctrlError, match="none can be estimated from 4 rows. Add rows"):
        FirstGuess.of(model, few, ReportStream.of(model, few, seen))
