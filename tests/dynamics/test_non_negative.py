"""States off the simplex that are declared non-negative, and those that only look like counts."""

import pytest
import torch
from support import Given, close, tensor

import popctrl
from popctrl.config.hydra.single_job import compose_config
from popctrl.core.notes import taking_notes
from popctrl.dynamics.count_states import looks_like_counts
from popctrl.dynamics.signs import marked_states

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
SHOCKS = [[-0.2, -3], [-5, 0], [0.3, 0], [0, 0], [-0.1, 1], [0, 0], [-9, 0], [0.5, 0]]


def stock(**declared):
    derivatives = {"N": "0.4 * N * (1 - N) - h * N", "e": "-0.5 * e"}
    return popctrl.Equations({"N": 0.6, "e": 0}, {"h": [0, 0.5]}, derivatives, on_simplex=False, **declared)


class Stock(popctrl.Dynamics):
    state_names, control_names, initial_state = ("N", "e"), ("h",), (0.6, 0)
    on_simplex, non_negative, control_set = False, ("N",), popctrl.Dials([0], [0.5])

    def forward(self, x, u):
        n, e = x.unbind(-1)
        return torch.stack([n + 0.4 * n * (1 - n) - u[..., 0] * n, 0.5 * e], -1)


def shocked(model, shocks=SHOCKS, **options):
    cost = popctrl.FormulaCost(model, f"({model.state_names[0]} - 0.3)^2")
    return popctrl.Scenario(model, cost, len(shocks), disturbance=Given([1] * len(shocks), shocks), **options)


def by_hand(h):
    states = [(0.6, 0)]
    for to_n, to_e in SHOCKS:
        n, e = states[-1]
        states.append((max(n + 0.4 * n * (1 - n) - h * n + to_n, 0), 0.5 * e + to_e))
    return tensor(states)


@pytest.mark.parametrize("model", [stock(non_negative=["N"]), Stock()])
def test_a_shock_stops_at_zero_in_a_run_and_in_every_rollout(model):
    scenario, expected = shocked(model), by_hand(0.1)
    run = popctrl.simulate(scenario, popctrl.ConstantPolicy(model, [0.1]))
    close(run.states[0], expected[:-1], 1e-14)
    close(scenario.state_after(run[:2])[0], expected[2], 1e-14)
    gradients = []
    for method in ("loop", "native"):
        u = run.controls[0].clone().requires_grad_()
        path = popctrl.roll_out(model, expected[0], u, None, tensor(SHOCKS), method=method)
        close(path.detach(), expected, 1e-14)
        gradients.append(torch.autograd.grad(path[4, 0], u)[0])
    close(*gradients, 1e-14)
    close(gradients[0][:4, 0], [0, 0, 0, -0.3], 1e-14)  # nothing before the stock ran out matters


def test_the_comparators_meet_the_same_floor():
    model = stock(non_negative=["N"])
    best = popctrl.best_in_hindsight(shocked(model), ["constant"])["constant"]
    close(best.trajectory.states[0], by_hand(float(best.parameters))[:-1], 1e-12)


def test_a_linear_system_may_be_declared_too():
    model = popctrl.LDS([[0.5]], [[1.0]])
    model.non_negative = True
    path = popctrl.roll_out(model, tensor([1]), tensor([[0]] * 3), None, tensor([[-2], [1], [0]]), method="parallel")
    close(path[:, 0], [1, 0, 1, 0.5], 0)


def test_a_wrong_declaration_is_refused():
    with pytest.raises(popctrl.PopctrlError, match=r"non_negative.*'M'"):
        stock(non_negative=["M"])
    with pytest.raises(popctrl.PopctrlError, match="initial_state: N starts at -1"):
        shocked(Stock(), initial_state=[-1, -1])


def test_a_config_that_declares_nothing_is_stored_as_before():
    assert "non_negative" not in compose_config(["experiment=vaccination"])[1]["dynamics"]
    assert compose_config(["experiment=vaccination", "dynamics.non_negative=true"])[1]["dynamics"]["non_negative"]


def notes_of_a_run(model, shocks):
    with taking_notes(said := []):
        popctrl.simulate(shocked(model, shocks), popctrl.ConstantPolicy(model, [0.5]))
    return "\n".join(map(str, said))


def test_a_run_says_where_it_held_a_state_or_should_have():
    assert "N below zero in 2 steps, first in step 2. It was held at zero" in notes_of_a_run(Stock(), SHOCKS)
    said = notes_of_a_run(stock(), [[-0.7, -3], [0, 0]])
    assert said.startswith("Warning: N went below zero") and "dynamics.non_negative=[N]" in said
    assert notes_of_a_run(stock(non_negative=False), [[-0.7, -3], [0, 0]]) == ""
    assert notes_of_a_run(stock(), [[0.1, -3], [0, 0]]) == ""


def test_a_models_own_fault_is_not_hidden():
    quota = popctrl.Equations({"N": 0.6}, {"h": [0, 1]}, {"N": "-h"}, on_simplex=False, non_negative=True)
    assert "the model's own step takes it below zero" in notes_of_a_run(quota, [[0]] * 3)


@pytest.mark.parametrize(
    ("derivatives", "counts"),
    [
        ({"N": "0.3 * N * (1 - N / 5) - h * N + 0.1"}, "N"),
        ({"N": "0.3 * N * log(5 / N) - h * N"}, "N"),
        ({"N": "0.3 * N * (1 - N / 20) - h"}, "N"),
        ({"S": "-0.1 * S * I", "I": "0.1 * S * I - h * I", "R": "h * I - 0.1 * D", "D": "0.1 * I"}, "S I D"),
        ({"N": "0.3 * N * (1 - N) * exp(e) - h * N", "e": "-e / 2"}, "N"),
        ({"x": "-0.5 * x + h"}, ""),
        ({"y": "log(2 * exp(y) * (1 - h) / (1 + exp(y) * (1 - h))) - y"}, ""),
        ({"y": "0.5 * (1 - exp(y) / 100) - 0.1 * h"}, ""),
        ({"angle": "speed", "speed": "h - sin(angle)"}, ""),
        ({"x": "0.1 * (x - x^3 - h)"}, ""),
    ],
)
def test_counts_are_told_from_states_that_have_a_sign(derivatives, counts):
    model = popctrl.Equations(dict.fromkeys(derivatives, 2), {"h": [0, 0.9]}, derivatives, on_simplex=False)
    start = tensor(model.initial_state)
    assert marked_states(model, looks_like_counts(model, start, start)) == counts.split()
