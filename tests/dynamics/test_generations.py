"""`dynamics.next`: models that give the next state itself."""

import math

import numpy as np
import pytest
import torch
from scipy.stats import binom
from support import close, summary, tensor, write

import popctrl
from popctrl.dynamics.base import arrivals

FISHERY = {"definitions": {"s": "(1 - h) * x"}, "next": {"x": "s^4 / (s^4 + 0.0625)"}, "on_simplex": False}
RICKER = (
    "dynamics=equations dynamics.states={N:0.3} dynamics.controls={h:[0,1]} dynamics.on_simplex=false "
    "dynamics.parameters={r:1.5} dynamics.next.N=(1-h)*N*exp(r*(1-N))"
)


def selection(start=0.2, fitness=1.1):
    shares = {
        "definitions": {"p": f"({fitness} + u) * A / (({fitness} + u) * A + B)"},
        "next": {"A": "p", "B": "1 - p"},
    }
    return popctrl.Equations({"A": start, "B": 1 - start}, {"u": [0, 1]}, **shares)


def left_alone(model, steps, **settings):
    scenario = popctrl.Scenario(model, popctrl.FormulaCost(model, "0"), steps, **settings)
    return popctrl.simulate(scenario, popctrl.ConstantPolicy(model, "idle")).states


class Told(popctrl.Policy):
    """Does nothing, and keeps the states that it is shown."""

    def __init__(self):
        super().__init__()
        self.states = []

    def forward(self, x):
        self.states.append(x.clone())
        return torch.zeros_like(x[..., :1])


def test_the_step_is_the_formula_with_definitions_that_read_controls():
    fishery = popctrl.Equations({"x": 1}, {"h": [0, 1]}, **FISHERY)
    x, h = torch.rand(2, 3, 5, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    close(fishery(x, h), ((1 - h) * x) ** 4 / (((1 - h) * x) ** 4 + 0.0625), 0, 1e-14)
    close(fishery(tensor([1e-20]), tensor([0])), [16e-80], 0, 1e-14)
    swap = popctrl.Equations({"a": 0.3, "b": 0.7}, {"u": [0, 1]}, next={"b": "a", "a": "b"})
    close(left_alone(swap, 3)[0, :, 0], [0.3, 0.7, 0.3], 1e-15)
    for model in (fishery, selection()):
        popctrl.check_dynamics(model)


@pytest.mark.filterwarnings("error")
def test_a_map_that_explodes_or_turns_negative_gets_no_advice_on_substeps():
    wild = {"H": "3 * H * exp(-P)", "P": "H * (1 - exp(-P))"}  # Nicholson and Bailey's
    assert left_alone(popctrl.Equations({"H": 2, "P": 1}, {"u": [0, 1]}, next=wild, on_simplex=False), 40).max() > 1e3
    leaving = popctrl.Equations({"a": 0.4, "b": 0.6}, {"u": [0, 1]}, next={"a": "2 * a", "b": "1 - 2 * a"})
    with pytest.raises(popctrl.PopctrlError, match="outside the simplex") as refusal:
        left_alone(leaving, 5)
    assert "substeps" not in str(refusal.value)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"derivatives": {"x": 0}}, "next: stands in the place of derivatives"),
        ({"substeps": 2}, "substeps: is for derivatives"),
        ({"method": "rk4"}, "method: is for derivatives"),
        ({"check_step": False}, "check_step: is for derivatives"),
        ({"next": None}, "derivatives: is missing.*dynamics.next"),
        ({"next": {}}, "next.x: is missing. Give its own name"),
        ({"on_simplex": True}, "not 1, at"),
    ],
)
def test_settings_that_a_map_cannot_have_are_refused(settings, said):
    with pytest.raises(popctrl.SettingError, match=said):
        popctrl.Equations({"x": 1}, {"h": [0, 1]}, **FISHERY | settings)


def test_settings_without_effect_on_a_map_get_a_warning():
    with pytest.warns(popctrl.PopctrlWarning, match="dt does not change the next state"):
        model = popctrl.Equations({"x": 1}, {"h": [0, 1]}, dt=2, **FISHERY)
    with pytest.warns(popctrl.PopctrlWarning, match="Assigning Equations.substeps"):
        model.substeps = 4
    clock = popctrl.Equations({"x": 0}, {"h": [0, 1]}, dt=2, next={"x": "time + dt"}, on_simplex=False)
    close(left_alone(clock, 4)[0, :, 0], [0, 2, 4, 6], 0)


def test_new_cases_are_counted_only_from_given_inflows():
    reed_frost = {"next": {"S": "S - new", "I": "new", "R": "R + I"}, "definitions": {"new": "S * (1 - exp(-2 * I))"}}
    start = {"S": 0.9, "I": 0.1, "R": 0}
    with pytest.raises(popctrl.SettingError, match=r"inflows\.I: is needed"):
        left_alone(
            model := popctrl.Equations(start, {"u": [0, 1]}, **reed_frost), 2, observation=popctrl.Reports(new=["I"])
        )
    model = popctrl.Equations(start, {"u": [0, 1]}, inflows={"I": "new"}, **reed_frost)
    close(arrivals(model, tensor([0.5, 0.5, 0]), tensor([0]))[1], 0.5 * (1 - math.exp(-1)), 1e-15)


def test_a_finite_population_is_wright_and_fishers():
    size, runs, fitness = 20, 4000, 1.1
    shares = left_alone(selection(), 150, population=size, replicates=runs)[..., 0].numpy()
    grid = np.arange(size + 1) / size
    after = fitness * grid / (fitness * grid + 1 - grid)
    mean, variance = after[4], after[4] * (1 - after[4]) / size
    assert abs(shares[:, 1].mean() - mean) < 3.5 * (variance / runs) ** 0.5
    assert abs(shares[:, 1].var() / variance - 1) < 3.5 * (2 / runs) ** 0.5
    chain = binom.pmf(np.arange(size + 1), size, after[:, None])
    fixation = np.linalg.matrix_power(chain, 149)[4, -1]
    assert abs((shares[:, -1] == 1).mean() - fixation) < 3.5 * (fixation * (1 - fixation) / runs) ** 0.5
    with pytest.raises(popctrl.SettingError, match="add a state for the rest"):
        left_alone(popctrl.Equations({"x": 1}, {"h": [0, 1]}, **FISHERY), 2, population=100)


def test_fit_finds_the_rate_of_a_map(cli):
    counts = [0.05]
    for _ in range(14):
        counts.append(counts[-1] * math.exp(0.8 * (1 - counts[-1])))
    write("stock.csv", "year,N\n" + "".join(f"{t},{n!r}\n" for t, n in enumerate(counts)))
    cli(f"fit {RICKER} data.path=stock.csv data.time=year fit.parameters=[r] figures=false hydra.run.dir=fit")
    close(summary("fit")["fit"]["parameters"]["r"], 0.8, 1e-6)


class InPython(popctrl.Dynamics):
    state_names, control_names, initial_state = ("A", "B"), ("u",), (0.2, 0.8)
    control_set = popctrl.Dials([0], [1])

    def forward(self, x, u):
        grown = x * torch.cat([1.1 + u, torch.ones_like(u)], -1)
        return grown / grown.sum(-1, keepdim=True)


def test_the_filter_follows_a_map_as_it_does_the_same_model_in_python():
    seen, estimates = popctrl.Reports(levels=["A"], error=0.2), []
    for model in (selection(), InPython()):
        cost, told = popctrl.FormulaCost(model, "0"), Told()
        scenario = popctrl.Scenario(model, cost, 25, observation=seen, population=2000, replicates=4)
        run = popctrl.simulate(scenario, popctrl.Estimated(told, popctrl.KalmanFilter(model, seen, population=2000)))
        estimates.append(torch.stack(told.states, 1))
    close(*estimates, 1e-7)
    assert 0 < (estimates[0] / run.states)[..., 0].log().square().mean().sqrt() < seen.error
