"""A control set's own `project` is followed, or else the run is refused."""

import pytest
from support import close, tensor

import popctrl


class Disc(popctrl.Dials):
    def project(self, u):
        return (u := u.clamp(min=0)) / u.norm(dim=-1, keepdim=True).clamp(min=1)


class OnOrOff(popctrl.Dials):
    def project(self, u):
        return super().project(u).round()


class Still(popctrl.Dynamics):
    state_names, control_names = ("x", "y"), ("a", "b")

    def __init__(self, kind):
        super().__init__()
        self.control_set = kind([0, 0], [1, 1])

    def forward(self, x, u):
        return x + 0 * u


def scenario_on(kind, running="(a - 3)^2 + (b - 4)^2", **limits):
    model = Still(kind)
    return popctrl.Scenario(model, popctrl.FormulaCost(model, running), 3, limits=popctrl.Limits(model, **limits))


def mpc(scenario):
    return popctrl.Planner(scenario.dynamics, 3, nominal_cost=scenario.cost, limits=scenario.limits)


def test_every_solver_finds_the_nearest_point_of_a_disc():
    scenario = scenario_on(Disc)
    policies = {"mpc": mpc(scenario), "response": popctrl.BestResponse(scenario.dynamics)}
    run = popctrl.Experiment(scenario, policies, ["constant", "linear", "open_loop"]).play()
    for each in (*run.trajectories.values(), *run.comparators.values()):
        close(each.controls[0, 1:], tensor([[0.6, 0.8]] * 2), 1e-4)
        assert each.controls.norm(dim=-1).max() <= 1 + 1e-9


def test_a_limit_that_would_lead_out_of_the_set_is_refused():
    with pytest.raises(popctrl.PopctrlError, match="its own `project` moves"):
        popctrl.simulate(scenario := scenario_on(Disc, lower={"a": 0.9, "b": 0.9}), mpc(scenario))


def test_a_mean_that_leaves_a_set_which_is_not_convex_is_refused():
    class Mean(popctrl.PolicyClass):
        def forward(self, z):
            return z.mean(-2, keepdim=True).expand(-1, -1, 3, -1)

        def starts(self, best):
            return [tensor([[[[0, 0], [1, 1]]]])]

    scenario = scenario_on(OnOrOff, "(a - 0.5)^2 + (b - 0.5)^2")
    with pytest.raises(popctrl.PopctrlError, match="only for a convex set"):
        popctrl.best_in_hindsight(scenario, [Mean(scenario, 2)])
