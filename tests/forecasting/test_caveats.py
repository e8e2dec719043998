"""What advice says of its assumptions and of what it did not do, and where its discount begins."""

from functools import partial
from pathlib import Path

import numpy as np
import pandas
import pytest
import torch
from sample_truncation import FILLING, SEIR, is_alarmed
from support import close, tensor

import popctrl
from popctrl.core.notes import taking_notes
from popctrl.estimators.reproduction_number import ReproductionNumber
from popctrl.experiments.notebook import as_text

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
TRUNCATED = Path(__file__).parent / "tables" / "truncated.csv"


def idle(model):
    return lambda steps: popctrl.ConstantPolicy(model, "idle")


def advised(model, column, end=None, **options):
    """Advice from the table of onsets, and its notes as one text."""
    records = popctrl.read_records(model, TRUNCATED, new={"I": column}, population=2e6, end=end)
    with taking_notes(said := []):
        advice = popctrl.advise(model, records, popctrl.FormulaCost(model, "I"), 5, policy=idle(model), **options)
    return advice, "\n".join(map(str, said))


def test_the_reproduction_number_stands_beside_its_assumption():
    advice, said = advised(popctrl.SIR(), "complete")
    lines = as_text(advice).splitlines()
    (place,) = (k for k, line in enumerate(lines) if line.startswith("reproduction number"))
    assert "if infectious for 33.3 days" in lines[place + 1] and "incomplete" not in said


EQUATIONS = {"S": "-b * S * I", "E": "b * S * I - E / 3", "I": "E / 3 - I / 5", "R": "I / 5"}


@pytest.mark.parametrize(
    ("model", "infectious", "generation"),
    [
        (SEIR, 5, 8),
        (popctrl.SIR(theta=0.25, substeps=4), 4, 4),
        (popctrl.Equations({"S": 1, "E": 0, "I": 0, "R": 0}, ["u", "v"], EQUATIONS, {"b": 1}, 0.5, 3, "rk4"), 10, 16),
    ],
)
def test_the_durations_are_those_of_the_rates(model, infectious, generation):
    x = torch.full((len(model.state_names),), 1 / len(model.state_names)).double()
    close(torch.stack(ReproductionNumber.of(model).durations(x, {}, 1)), [infectious, generation], 1e-3)


def test_rows_that_are_still_filling_get_a_warning_with_a_way_out():
    options = {"observation": popctrl.Reports(reporting=0.4)}
    _, said = advised(SEIR, "so_far", **options)
    assert "Warning: the last counts of new I may be incomplete" in said
    end = said.split("data.end=")[1][:10]
    table = pandas.read_csv(TRUNCATED).query("onset <= @end")
    assert 0.85 < table.so_far.iloc[-1] / table.complete.iloc[-1] < 0.99
    assert "incomplete" not in advised(SEIR, "so_far", end, **options)[1]


def test_a_fit_and_a_replay_warn_of_them_too():
    sir = popctrl.SIR(beta=0.25, theta=0.2, xi=0)
    records = popctrl.read_records(sir, TRUNCATED, new={"I": "so_far"}, population=2e6)
    for work in (partial(popctrl.fit, likelihood="poisson"), popctrl.ObservedDrift):
        with pytest.warns(popctrl.PopctrlWarning, match="may be incomplete"):
            work(sir, records, ["beta"])


@pytest.mark.parametrize("draws", [40, pytest.param(300, marks=pytest.mark.slow)])
def test_complete_counts_seldom_look_truncated(draws):
    """The tables end before, at and after a peak, and within two weeks of measures that cut contact."""
    alarms = [
        is_alarmed(seed, **table)
        for seed in range(draws)
        for table in (
            {"days": 15 + 7 * seed % 140, "beta": 0.5},
            {"days": 15 + 8 * seed % 70, "beta": 0.9, "weekdays": True},
            {"days": 42 + 3 * seed % 100, "beta": 0.5, "span": 7},
            {"days": 45, "cut": 0.5, "since": 1 + seed % 14},
            {"days": 56, "cut": 0.9, "since": 1 + seed % 21, "recorded": True, "span": 7},
        )
    ]
    assert np.mean(alarms) <= 0.01
    found = [is_alarmed(seed, 25 + seed % 60, filling=FILLING, weekdays=seed % 2) for seed in range(draws)]
    assert np.mean(found) >= 0.9


def test_a_discount_begins_today():
    stock = popctrl.Equations({"N": 1}, {"h": [0, 0.9]}, {"N": "N * (1 - N) - h * N"}, on_simplex=False)
    cost, given = popctrl.FormulaCost(stock, "h^2 - h * N", "-N", discount=0.7), []
    for rows in (2, 150):
        records = popctrl.read_records(stock, pandas.DataFrame({"t": range(rows), "N": 1.0}), {"N": "N"})
        given.append(advice := popctrl.advise(stock, records, cost, 6))
        (n,), (h,) = advice.projection.states[0].T, advice.projection.controls[0].T
        total = (0.7 ** torch.arange(6).double() * (h**2 - h * n)).sum() - 0.7**6 * advice.final_state.item()
        close(advice.projection.total_cost, total, 1e-12)
    close(given[0].projection.controls, given[1].projection.controls, 1e-4)
    close(popctrl.Scenario(stock, cost, 3).cost_at(3)(tensor([[1]]), tensor([[0.5]])), [-0.25 * 0.49], 1e-15)


def test_a_discount_in_a_costs_own_weights_gets_a_warning():
    class Discounted(popctrl.InfectionCost):
        def weights(self, horizon, rng):
            return 0.7 ** torch.arange(horizon).double().unsqueeze(1)

    sir = popctrl.SIR()
    records = popctrl.read_records(sir, pandas.DataFrame({"t": range(9), "I": 0.1, "R": 0.1}), {"I": "I", "R": "R"})
    with pytest.warns(popctrl.PopctrlWarning, match="count from the record's first row"):
        popctrl.advise(sir, records, Discounted(sir), 2, policy=idle(sir))


@pytest.mark.parametrize("risk", [0.1, None])
def test_a_fixed_policy_is_not_said_to_have_sought_a_plan(risk):
    advice, said = advised(
        SEIR, "complete", end="2031-03-12", limits=popctrl.Limits(SEIR, ceiling={"I": 1e-4}, risk=risk)
    )
    assert "no plan that keeps it was sought" in as_text(advice)
    assert "No plan was found" not in as_text(advice) and "The plan aims" not in as_text(advice)
    assert ("Warning: the advice misses limits.risk=0.1" in said) == bool(risk)


@pytest.mark.parametrize("declared", [None, True, ["E", "R"]])
def test_the_bands_of_counts_stay_above_zero_or_get_a_warning(declared):
    start = {"S": 0.995, "E": 0, "I": 0.005, "R": 0}
    model = popctrl.Equations(start, {"u": [0, 1]}, EQUATIONS, {"b": 0.3}, on_simplex=False, non_negative=declared)
    truth = popctrl.roll_out(model, tensor(list(start.values())), torch.zeros(15, 1).double())
    table = pandas.DataFrame({"t": range(16), "I": np.random.default_rng(0).poisson(1e4 * truth[:, 2]) / 1e4})
    records, cost = popctrl.read_records(model, table, {"I": "I"}), popctrl.FormulaCost(model, "I")
    with taking_notes(said := []):
        advice = popctrl.advise(model, records, cost, 5, policy=idle(model), estimator=popctrl.KalmanFilter)
    bands, said = torch.cat([advice.retrospect.states, advice.prospects["advised"].states], 1), str(said)
    assert (bands[..., [1, 3]].min() < 0) == ("dynamics.non_negative=true" in said) == (declared is None)
    assert ("are held at zero" in said) == (declared is not None)
    assert (bands[0, 15] <= truth[-1]).all() and (truth[-1] <= bands[-1, 15]).all()
