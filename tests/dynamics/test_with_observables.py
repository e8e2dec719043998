"""Named formulas of the state: which are accepted, what they are worth, and which copies of a model keep them."""

import pickle
import re

import pytest
import torch
from sample_blocks import watched
from support import close, reports_of, shipped, tensor

import popctrl
from popctrl.config.builders.components import dynamics_spec
from popctrl.config.hydra.single_job import compose_config
from popctrl.config.settings import Settings
from popctrl.dynamics.observables import OutputMap, observables_of

X, IDLE = tensor([[0.5, 0.3, 0.2], [0.1, 0.6, 0.3]]), tensor([[0, 1], [0, 1]])
S, I, R = X.T  # noqa: E741


class Sampled(popctrl.SIR):
    def observable_functions(self):
        return {"load": lambda x: x[..., 1].square()}


def growth(**definitions):
    rates = {"a": "k * a - u * a", "b": "a - b"}
    return popctrl.Equations(
        {"a": 1, "b": 2}, {"u": [0, 1]}, rates, {"k": 0.1}, on_simplex=False, definitions=definitions
    )


def test_a_formula_may_read_states_earlier_observables_and_those_of_a_plugin():
    model = popctrl.with_observables(Sampled(), {"ever": "I + R", "odds": "log(ever / S)", "mixed": "load - odds"})
    odds = ((I + R) / S).log()
    expected = torch.stack([S, I + R, odds, I**2, I**2 - odds], -1)
    names = ["S", "ever", "odds", "load", "mixed"]
    close(pickle.loads(pickle.dumps(OutputMap(model, "key", names)))(X), expected, 1e-15)
    for name, values in zip(names, expected.T, strict=True):
        close(pickle.loads(pickle.dumps(popctrl.FormulaCost(model, f"2 * {name}")))(X, IDLE), 2 * values, 1e-15)


def test_the_given_model_is_left_as_it_was():
    model = popctrl.SIR()
    first = popctrl.with_observables(model, {"y": "I"})
    second = popctrl.with_inputs(popctrl.with_observables(first, {"z": "2 * y"}), {"beta": 0.3})
    assert [list(observables_of(each)) for each in (model, first, second)] == [[], ["y"], ["y", "z"]]


def test_a_definition_is_one_if_it_reads_only_states():
    model = growth(total="a + b", rate="k * total", share="a / total", two="2", late="a * time")
    assert list(observables_of(model)) == ["total", "share"]
    close(OutputMap(model, "key", ["share"])(tensor([1, 3])), [0.25], 0)


def test_a_group_is_its_sum_and_each_member_within_a_sum():
    model = popctrl.with_observables(shipped("age_sir"), {"ever": "I + R", "spread": "sum(I^2) / I"})
    x = model.initial_state.flip(0)
    _, i, r = x.reshape(3, -1)
    outputs = OutputMap(model, "key", observables_of(model))
    close(outputs(x), [(i + r).sum(), i.square().sum() / i.sum()], 1e-15)
    assert outputs.sums.any(0).tolist() == [True, False] and list(outputs.functions) == [1]


@pytest.mark.parametrize(
    ("text", "is_sum"),
    [("I", True), ("(R) + (I + S)", True), ("I + I", False), ("S - I", False), ("2 * I", False), ("I + 1", False)],
)
def test_only_a_plain_sum_counts_individuals(text, is_sum):
    outputs = OutputMap(popctrl.with_observables(popctrl.SIR(), {"y": text}), "key", ["y"])
    assert outputs.sums.any().item() == is_sum and outputs.shares == ["y"] * is_sum


def test_a_plain_sum_is_reported_as_a_group_is():
    class Grouped(popctrl.SIR):
        def state_groups(self):
            return {"y": ("I", "R")}

    models = Grouped(), popctrl.with_observables(popctrl.SIR(), {"y": "I + R"})
    first, second = (reports_of(model, 6, 200, 3, levels=["y"], reporting=0.5)[1] for model in models)
    assert first.equal(second)
    close(200 * second, (200 * second).round(), 1e-12)


@pytest.mark.parametrize(
    ("given", "said"),
    [
        ({"a": "b"}, "observables.a: this name stands for a state"),
        ({"u": "b"}, "stands for a control"),
        ({"k": "b"}, "stands for a parameter"),
        ({"exp": "b"}, "stands for a function"),
        ({"time": "b"}, "stands for the time"),
        ({"rate": "b"}, "stands for a definition"),
        ({"y": "k * a"}, "'k' is a parameter, and an observable reads only the state. Write its value."),
        ({"y": "a * time"}, "'time' is no state"),
        ({"y": "a * u"}, "'u' is a control"),
        ({"y": "2 * rate"}, "'rate' is a definition that reads 'k'"),
        ({"y": 3}, "give a formula of the states"),
        ({"y": "z", "z": "a"}, "'z' is unknown"),
        ({"y": "y + a"}, "'y' is unknown"),
        ({"y": ["a", "b"]}, "give a formula"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(given, said):
    with pytest.raises(popctrl.PopctrlError, match=re.escape(said)):
        popctrl.with_observables(growth(rate="k * a"), given)


def test_the_weighted_and_the_epidemic_costs_accept_them():
    model = popctrl.with_observables(Sampled(), {"ever": "I + R", "odds": "I / S"})
    weights = {"linear": {"odds": 2, "load": 3, "contact": 5}, "quadratic": {"ever": 7, "odds": 1}}
    cost = popctrl.WeightedCost(model, **weights, target={"odds": 1})
    close(cost(X, IDLE), 2 * (I / S - 1) + 3 * I**2 + 5 + 7 * (I + R) ** 2 + (I / S - 1) ** 2, 1e-14)
    close(popctrl.InfectionCost(model, 2, 3, "ever", "odds")(X, 1 - IDLE), 3 * (I / S) ** 2 + 2 * (I + R), 1e-13)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["formula", "weighted"])
def test_compiled_code_gives_what_plain_torch_does(kind, monkeypatch):
    model = popctrl.with_observables(Sampled(), {"odds": "log(I / S)"})
    costs = {
        "formula": popctrl.FormulaCost(model, "odds^2 + 9 * load + prevention"),
        "weighted": popctrl.WeightedCost(model, {"load": 9, "prevention": 1}, {"odds": 1}),
    }
    scenario = popctrl.Scenario(model, costs[kind], 40)
    compiled, watcher = watched(scenario, popctrl.GPCSimplex(model, 40))
    assert max(watcher.lengths) > 1
    monkeypatch.setattr("popctrl.native.machine.is_switched_off", lambda: True)
    close(compiled.costs, popctrl.simulate(scenario, popctrl.GPCSimplex(model, 40)).costs, 1e-10)


def test_a_report_without_a_value_stops_the_run():
    model = popctrl.with_observables(popctrl.SIR(), {"y": "sqrt(S - 0.8)"})
    with pytest.raises(popctrl.PopctrlError, match="the observable y is nan after step"):
        reports_of(model, 30, levels=["y"])


def test_arrivals_are_counted_only_in_a_sum_within_which_no_one_moves():
    model = popctrl.with_observables(shipped("seir"), {"apart": "E + R", "linked": "E + I", "ratio": "E / I"})
    reports = reports_of(model, 5, new=["apart", "E", "R"])[1]
    close(reports[..., 0], reports[..., 1:].sum(-1), 1e-16)
    for name, said in (("linked", "move from E to I stay within linked"), ("ratio", "no plain sum")):
        with pytest.raises(popctrl.PopctrlError, match=said):
            reports_of(model, 5, new=[name])


@pytest.mark.parametrize(
    ("function", "said"),
    [
        (lambda x: x[1], "observable_functions.load: gives the shape"),
        (lambda x: x[..., 1] / x.sum(), "the observable load cannot be run"),
    ],
)
def test_a_faulty_function_of_a_plugin_is_refused_before_the_run(function, said):
    class Wrong(popctrl.SIR):
        def observable_functions(self):
            return {"load": function}

    model, steps = Wrong(), []
    scenario = popctrl.Scenario(model, popctrl.FormulaCost(model, "load"), 5)
    with pytest.raises(popctrl.PopctrlError, match=said):
        popctrl.simulate(scenario, popctrl.GPCSimplex(model, 5), [steps.append])
    assert not steps


def test_a_selection_model_takes_no_observable_for_a_variant():
    words = ["dynamics=selection", "observables.new=b+c", "data.columns={a:a,b:b,c:c,new:new}"]
    assert dynamics_spec(Settings.of(compose_config(words)[1]))["names"] == ["a", "b", "c"]
