"""A comparator is never worse than a played policy of its class, even where its own starts all miss."""

import pytest
import torch
from support import close, tensor

import popctrl

SIR = popctrl.SIR()
# The cost is flat but for a narrow well, which no search finds from afar.
WELL = "1 - exp(-(({}) / 0.002)^2)"


class Sequence(popctrl.Policy):
    def __init__(self, prevention):
        super().__init__()
        self.prevention = list(prevention)

    def forward(self, x):
        prevention = self.prevention.pop(0)
        return tensor([prevention, 1 - prevention]).expand(len(x), 2)

    def unmet_limits(self, limits, horizon):
        return []


def totals(target, policy, classes, model=SIR, **limits):
    cost = popctrl.FormulaCost(model, WELL.format(f"`{model.control_names[0]}` - ({target})"))
    scenario = popctrl.Scenario(model, cost, 6, limits=popctrl.Limits(model, **limits))
    run = popctrl.Experiment(scenario, {"played": policy}, classes, starts=0).play()
    assert not any(best.violations for best in run.results.comparators.values())
    alone = popctrl.best_in_hindsight(scenario, classes[:1], starts=0)
    assert alone[classes[0]].trajectory.total_cost > 1
    return [each.total_cost for each in (*run.trajectories.values(), *run.comparators.values())]


@pytest.mark.parametrize("limits", [{}, {"budget": 4}, {"ceiling": {"I": 0.9}, "hold": 2}])
def test_a_constant_policy_is_in_every_class(limits):
    classes = ["constant", "linear", "disturbance_action", "open_loop"]
    close(totals("0.37", popctrl.ConstantPolicy(SIR, [0.37, 0.63]), classes, **limits), [0] * 5, 1e-12)


def test_a_linear_policy_is_in_the_linear_class():
    policy = popctrl.LinearPolicy(SIR, [[0.1, 0.9, 0.3], [0.9, 0.1, 0.7]])
    close(totals("0.1 * S + 0.9 * I + 0.3 * R", policy, ["linear", "open_loop"]), [0] * 3, 1e-12)


def test_a_gain_on_counts_is_in_the_linear_class():
    model = popctrl.Equations({"N": 40}, {"h": [0, 9]}, {"N": "-h"}, on_simplex=False)
    close(totals("0.13 * N", popctrl.LinearPolicy(model, [[0.13]]), ["linear"], model), [0] * 2, 1e-12)


def test_a_sequence_that_sits_on_its_limit_is_in_the_open_loop_class():
    policy = Sequence(0.13 + 0.1 * t for t in range(6))
    close(totals("0.13 + 0.1 * time", policy, ["open_loop"], change={"prevention": 0.1}), [0] * 2, 1e-12)


def test_a_policy_that_mixes_is_in_the_class_of_those_that_do():
    model = popctrl.SimplexLDS(torch.eye(2), torch.eye(2), 0.5, 0.5)
    cost = popctrl.FormulaCost(model, WELL.format(f"{model.control_names[0]} - 0.17"))
    scenario, policy = popctrl.Scenario(model, cost, 6), popctrl.ConstantPolicy(model, [0.17, 0.33])
    played = [popctrl.simulate(scenario, policy)]
    best = popctrl.best_in_hindsight(scenario, ["linear"], starts=0, tau=4, played=played)
    close(best["linear"].trajectory.total_cost, 0, 1e-12)


def test_a_run_of_another_length_is_refused():
    scenario = popctrl.Scenario(SIR, popctrl.InfectionCost(SIR), 6)
    with pytest.raises(popctrl.PopctrlError, match="whole runs"):
        popctrl.best_in_hindsight(scenario, played=[popctrl.simulate(scenario, popctrl.ConstantPolicy(SIR))[:3]])
