"""What a model's arrivals are, and how counts of them come about."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import close, shipped, tensor

import popctrl
from popctrl.observations import noise
from popctrl.observations.counting import counting
from popctrl.observations.reports import pooled, reported


def sample(model, count=5):
    rng = np.random.default_rng(0)
    return popctrl.ControlSet(len(model.state_names)).sample([count], rng), model.control_set.sample([count], rng)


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
    counted = counting(model, ["I"])(torch.cat([x, x[:, :1]], 1), u)
    close(counted[:, -1], (model(x, u) - x)[:, 3:6].sum(1) + leaving, 1e-15)
    chain = popctrl.SimplexLDS([[0.9, 0.3], [0.1, 0.7]], [[1], [0]])
    close(chain.arrivals(tensor([0.6, 0.4]), tensor([0.5])), [0.5 * 0.3 * 0.4 + 0.5, 0.5 * 0.1 * 0.6], 1e-15)


def test_counting_is_compiled_and_follows_inputs():
    model = popctrl.with_inputs(popctrl.SIR(xi=0), {"beta": "beta * (1 + cos(time))"})
    controls = tensor([[0.2, 0.8]] * 12)
    course = popctrl.roll_out(counting(model, ["I"]), tensor([0.9, 0.1, 0, 0]), controls, method="native")
    close(course[:, :3], popctrl.roll_out(model, tensor([0.9, 0.1, 0]), controls, method="loop"), 1e-15)
    close(course[1:, 3], -course[:, 0].diff(), 1e-15)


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
    close(counting(Counted(), ["R"])(torch.cat([x, x[:, :1]], 1), u)[:, 3], Counted().arrivals(x, u)[:, 2], 0)
    popctrl.check_dynamics(Counted())
    with pytest.raises(popctrl.PopctrlError, match="arrivals: .*must be at least 0"):
        popctrl.check_dynamics(Miscounted())


def test_a_parameter_may_be_called_arrivals():
    model = popctrl.Compartmental(
        ["out", "in"], ["u"], [{"from": "out", "to": "in", "rate": "arrivals"}], {"arrivals": 0.2}
    )
    close(counting(model, ["in"])(tensor([0.5, 0.5, 0]), tensor([1])), [0.4, 0.6, 0.1], 1e-15)


@given(st.floats(0, 6), st.floats(0.01, 1))
def test_reports_interpolate_the_course(delay, share):
    course = tensor(np.random.default_rng(0).random((9, 1)))
    expected = share * np.interp(np.arange(9) - delay, np.arange(9), course[:, 0])
    close(reported(course, tensor([share]), tensor([delay]))[:, 0], expected, 1e-14)


def test_pooling_keeps_a_tails_small_counts():
    course = tensor([[1e9, 0], [1e-9, 1], [2e-9, 2], [4e-9, 3]])
    last, column, span = torch.tensor([[3, 2, 3], [0, 1, 1], [3, 1, 4]])
    close(pooled(course, last, column, span), [7e-9, 2, 6], 0, 1e-15)


@given(st.integers(0, 5000), st.floats(0.01, 5000), st.sampled_from([0, 1e-5, 0.05, 3]))
def test_the_noise_is_scipys_negative_binomial(count, mean, dispersion):
    def law(mean):
        return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean)) if dispersion else stats.poisson(mean)

    count, mean = np.float64(count), np.float64(mean)
    close(noise.log_probability(count, mean, dispersion), law(mean).logpmf(count), 1e-7, 1e-7)
    close(noise.deviance(count, mean, dispersion), 2 * (law(count).logpmf(count) - law(mean).logpmf(count)), 1e-6, 1e-7)
    close(noise.variance(mean, dispersion), law(mean).var(), 0, 1e-7)
