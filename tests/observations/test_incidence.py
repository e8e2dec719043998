"""What a model's arrivals (incidence) are, and that they are counted from the model that the user gave."""

from functools import partial

import numpy as np
import pytest
import torch
from support import close, reports_of, shipped, tensor

import popctrl
from popctrl.data.records import Arrivals
from popctrl.observations.model import ObservationModel
from popctrl.rollout.counting import CountingDynamics


def sample(model, count=5):
    rng = np.random.default_rng(0)
    return popctrl.ControlSet(len(model.state_names)).sample([count], rng), model.control_set.sample([count], rng)


def counted(model, state, start, controls, method="auto"):
    """The states of a rollout, and each step's arrivals in one state."""
    counting = CountingDynamics(model, ObservationModel(model, popctrl.Reports(new=[state])).of_new)
    states, incidence, _ = counting.run(partial(popctrl.roll_out, method=method), start, controls)
    return states, incidence[..., 0]


def sir_in_formulas(**options):
    derivatives = {"S": "-force * S", "I": "force * S - theta * I", "R": "theta * I"}
    return popctrl.Equations(
        {"S": 0.99, "I": 0.01, "R": 0},
        {"u": [0, 1]},
        derivatives | options.pop("derivatives", {}),
        {"beta": 0.5, "theta": 0.1},
        definitions={"force": "beta * (1 - u) * I"},
        **options,
    )


ONE_WAY = {
    "sir": popctrl.SIR(1.5, 0.4, 0, substeps=4),
    "flows": popctrl.Compartmental(
        ["S", "I", "R"],
        ["a", "b"],
        [
            {"from": "S", "to": "I", "rate": 1.5, "contact": "I", "scaled_by": "b"},
            {"from": "I", "to": "R", "rate": 0.4},
        ],
        substeps=3,
    ),
    "euler": sir_in_formulas(substeps=3),
    "rk4": sir_in_formulas(method="rk4", dt=2),
    "given inflow": sir_in_formulas(derivatives={"I": "(beta * (1 - u) * S - theta) * I"}, inflows={"I": "force * S"}),
}


@pytest.mark.parametrize("model", ONE_WAY.values(), ids=ONE_WAY)
def test_without_waning_arrivals_follow_from_the_states(model):
    x, u = sample(model)
    change = model(x, u) - x
    close(model.arrivals(x, u), torch.stack([0 * x[:, 0], -change[:, 0], change[:, 2]], 1), 1e-15)


def test_arrivals_by_age_add_up_and_those_of_a_chain_leave_out_who_stays():
    model = shipped("age_sir")
    x, u = sample(model)
    leaving = 0.1 * x[:, 3:6].sum(1)
    close(counted(model, "I", x, u[:, None])[1][:, 0], (model(x, u) - x)[:, 3:6].sum(1) + leaving, 1e-15)
    chain = popctrl.SimplexLDS([[0.9, 0.3], [0.1, 0.7]], [[1], [0]])
    close(chain.arrivals(tensor([0.6, 0.4]), tensor([0.5])), [0.5 * 0.3 * 0.4 + 0.5, 0.5 * 0.1 * 0.6], 1e-15)


def test_counting_is_compiled_and_follows_inputs():
    model = popctrl.with_inputs(popctrl.SIR(xi=0), {"beta": "beta * (1 + cos(time))"})
    controls = tensor([[0.2, 0.8]] * 12)
    states, incidence = counted(model, "I", tensor([0.9, 0.1, 0]), controls, "native")
    close(states, popctrl.roll_out(model, tensor([0.9, 0.1, 0]), controls, method="loop"), 1e-15)
    close(incidence, -states[:, 0].diff(), 1e-15)


def test_the_terms_that_count_are_named_and_a_mixed_one_is_refused():
    assert sir_in_formulas().inflow_formula("I") == "(beta * (1 - u) * I) * S"
    with pytest.raises(popctrl.PopctrlError, match="dynamics.inflows.I: is needed"):
        sir_in_formulas(derivatives={"I": "(beta * (1 - u) * S - theta) * I"}).inflow_formula("I")


def test_a_mixed_term_is_refused_before_the_table_is_read():
    model = sir_in_formulas(derivatives={"I": "(beta * (1 - u) * S - theta) * I"})
    with pytest.raises(popctrl.PopctrlError, match="dynamics.inflows.I: is needed"):
        popctrl.read_records(model, "nowhere.csv", new={"I": "cases"})


class Slower(popctrl.SIR):
    def forward(self, x, u):
        return super().forward(x, u / 2)


class Counted(Slower):
    def arrivals(self, x, u):
        return (self(x, u) - x).clamp(min=0)


class Miscounted(Slower):
    def arrivals(self, x, u):
        return self(x, u) - x


def test_a_plugin_that_changes_the_map_must_say_its_arrivals():
    with pytest.raises(popctrl.PopctrlError, match=r"Slower does not say.*a method arrivals\(self, x, u\)"):
        popctrl.read_records(Slower(), "a.csv", new={"I": "cases"})
    x, u = sample(Counted())
    close(counted(Counted(), "R", x, u[:, None])[1][:, 0], Counted().arrivals(x, u)[:, 2], 0)
    popctrl.check_dynamics(Counted())
    with pytest.raises(popctrl.PopctrlError, match="arrivals: .*must be at least 0"):
        popctrl.check_dynamics(Miscounted())


def test_a_parameter_may_be_called_arrivals():
    model = popctrl.Compartmental(
        ["out", "in"], ["u"], [{"from": "out", "to": "in", "rate": "arrivals"}], {"arrivals": 0.2}
    )
    states, incidence = counted(model, "in", tensor([0.5, 0.5]), tensor([[1]]))
    close([*states[1], *incidence], [0.4, 0.6, 0.1], 1e-15)


class Saturating(popctrl.SIR):
    """Its own map and arrivals. It reads a table by its exact class, and allows no further subclass."""

    def __init_subclass__(cls):
        raise TypeError("Saturating is final")

    def infections(self, x, u):
        return self.beta * u[..., 1] * x[..., 0] * x[..., 1] / (1 + SATURATION[type(self)] * x[..., 1])

    def arrivals(self, x, u):
        return torch.stack([0 * x[..., 0], self.infections(x, u), self.theta * x[..., 1]], -1)

    def forward(self, x, u):
        entering = self.arrivals(x, u)
        return x + entering - entering.roll(-1, -1)


SATURATION = {Saturating: 5.0}


class SaturatingEquations(popctrl.Equations):
    """The same model, from derivatives of its own."""

    def __init__(self, beta):
        new = "beta * contact * S * I / (1 + 5 * I)"
        derivatives = {"S": f"-{new}", "I": f"{new} - 0.1 * I", "R": "0.1 * I"}
        super().__init__({"S": 0.9, "I": 0.1, "R": 0}, ["prevention", "contact"], derivatives, {"beta": beta})


def saturating_by_hand(steps):
    """The states and the new infections at beta = 0.5, without prevention."""
    states, new = [(0.9, 0.1, 0)], []
    for _ in range(steps):
        s, i, r = states[-1]
        new.append(0.5 * s * i / (1 + 5 * i))
        states.append((s - new[-1], i + new[-1] - 0.1 * i, r + 0.1 * i))
    return tensor(states), tensor(new)


def records_of(new):
    """Counts of new infections among a million, and no level."""
    rows, counts = len(new) + 1, torch.cat([tensor([torch.nan]), 1e6 * new]).unsqueeze(1)
    levels, totals = torch.full((rows, 3), torch.nan).double(), tensor([1e6] * rows)
    arrivals = Arrivals(("I",), counts, torch.ones_like(counts).long())
    return popctrl.Records(tuple(map(str, range(rows))), levels, totals, tensor([[0, 1]] * rows), True, True, arrivals)


subclasses = pytest.mark.parametrize("make", [partial(Saturating, theta=0.1), SaturatingEquations], ids=["map", "ode"])


@subclasses
def test_a_run_reports_a_subclass_s_own_incidence(make):
    new = saturating_by_hand(12)[1]
    close(reports_of(make(0.5), 12, new=["I"])[1][0, :, 0], new, 1e-15)
    close(reports_of(make(0.5), 3, 10**10, new=["I"])[1][0, :, 0], new[:3], 1e-5)


@subclasses
def test_a_filter_expects_a_subclass_s_own_incidence(make):
    states, new = saturating_by_hand(12)
    found = popctrl.KalmanFilter(make(0.35), popctrl.Reports(new=["I"]), unknown={"beta": 0.3}, noise=0, shocks=0)
    found.reset(states[0])
    for value in new:
        found.update(tensor([0, 1]), popctrl.Report(value[None]))
    close(found().courses(13, 1)["beta"], [0.5], 2e-3)
    close(found().state, states[-1], 2e-3)


@subclasses
def test_a_fit_predicts_a_subclass_s_own_incidence(make):
    model, (states, new) = make(0.3), saturating_by_hand(12)
    found = popctrl.fit(model, records_of(new), ["beta"], likelihood="poisson", initial_state=states[0])
    close(found.parameters["beta"], 0.5, 1e-9)
    close(found.expected_arrivals[1:, 0], 1e6 * new, 0, 1e-8)
    assert type(found.dynamics) is type(model) and model.beta == 0.3


@subclasses
@pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
def test_a_replay_follows_a_subclass_s_own_incidence(make):
    new = saturating_by_hand(12)[1]
    close(-popctrl.ObservedDrift(make(0.5), records_of(new), ["beta"]).states[:, 0].diff(), new, 0, 0.03)


def test_a_fit_refuses_arrivals_that_were_written_for_another_map():
    with pytest.raises(popctrl.PopctrlError, match="Slower does not say what flows"):
        popctrl.fit(
            Slower(), records_of(saturating_by_hand(12)[1]), ["beta"], likelihood="poisson", initial_state=[0.9, 0.1, 0]
        )


def test_a_model_that_cannot_be_compiled_is_named_when_it_is_counted():
    class Branching(Counted):
        def arrivals(self, x, u):
            return super().arrivals(x, u) if float(x.min()) >= 0 else x

    with pytest.warns(popctrl.PopctrlWarning, match="Branching is rolled out by the slower plain loop"):
        counted(Branching(), "I", tensor([0.9, 0.1, 0]), tensor([[0, 1]] * 8))
