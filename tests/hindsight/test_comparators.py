import numpy as np
import pytest
import torch
from scipy import optimize
from support import close, played, tensor

import popctrl

CLASSES = ["constant", "linear", "disturbance_action", "open_loop"]


@pytest.mark.parametrize(
    "setting",
    [
        "experiment=sir_imports",
        "experiment=rps_random_cost",
        "experiment=simplex_lds dynamics.min_strength=0.05 dynamics.max_strength=0.9",
    ],
)
def test_a_class_is_never_worse_than_one_it_contains(setting):
    run = played(f"{setting} horizon=25 replicates=2 baselines=[uniform] comparators=[{','.join(CLASSES)}]")
    constant, linear, action, open_loop = (run.comparators[name].costs.sum(1) for name in CLASSES)
    assert (constant <= run.trajectories["uniform"].costs.sum(1)).all()
    for rich, poor in ((linear, constant), (action, constant), (open_loop, linear), (open_loop, action)):
        assert (rich <= poor + 1e-9).all()


def test_the_best_gain_costs_the_same_in_the_online_loop():
    sir = popctrl.SIR()
    scenario = popctrl.Scenario(sir, popctrl.InfectionCost(sir), 60, disturbance=popctrl.UniformDisturbance(sir))
    best = popctrl.best_in_hindsight(scenario)["linear"]
    close(best.regret(popctrl.simulate(scenario, popctrl.LinearPolicy(sir, best.parameters[0]))), [[0] * 60], 1e-9)


def test_open_loop_equals_the_riccati_optimum():
    model, P = popctrl.LDS([[1.1]], [[1]]), 1.0
    for _ in range(19):
        P = 1 + 1.21 * P / (1 + P)
    scenario = popctrl.Scenario(model, popctrl.TrackingCost(model, control_weight=1), 20, initial_state=[1])
    found = popctrl.best_in_hindsight(scenario, ["open_loop"])["open_loop"]
    assert found.trajectory.total_cost == pytest.approx(P, rel=1e-6)


def test_tau_keeps_to_mixing_gains():
    """Strength costs, and the chain mixes only through it."""
    model = popctrl.SimplexLDS(np.eye(2), np.eye(2))
    scenario = popctrl.Scenario(model, popctrl.WeightedCost(model, {"u1": 1, "u2": 1}), 10)
    free, mixing = (popctrl.best_in_hindsight(scenario, ["linear"], tau=tau)["linear"] for tau in (None, 5))
    assert free.trajectory.total_cost == 0
    assert model.tau_mixes(mixing.parameters[0], 5)
    # The gain that swaps the two states mixes fastest for its strength a: (1 - 2 a)^5 = 1/4.
    close(mixing.parameters[0], (1 - 0.25**0.2) / 2 * tensor([[0, 1], [1, 0]]), 0.01)


class Herd(popctrl.Dynamics):
    """Counts, of which a bounded share is culled."""

    state_names, control_names, on_simplex = ("young", "old"), ("cull",), False
    initial_state, control_set = (300.0, 700.0), popctrl.ControlSet(1, 0, 0.9)

    def forward(self, x, u):
        young, old = x.unbind(-1)
        return torch.stack([0.5 * young + 0.9 * old, (0.4 * young + 0.7 * old) * (1 - u[..., 0])], -1)


def test_every_class_keeps_to_bounded_controls_off_the_simplex():
    herd = Herd()
    cost = popctrl.WeightedCost(herd, quadratic={"old": 1e-4, "cull": 10}, target={"old": 300})
    scenario = popctrl.Scenario(herd, cost, 15)
    best = popctrl.best_in_hindsight(scenario, CLASSES)
    for found in best.values():
        replayed = popctrl.simulate(scenario, popctrl.ReplayPolicy(found.trajectory.controls[0]))
        close(replayed.costs, found.trajectory.costs, 1e-9, 1e-9)
    close(
        best["linear"].trajectory.controls,
        (best["linear"].trajectory.states @ best["linear"].parameters.mT).clamp(0, 0.9),
        1e-12,
    )

    def total(u):
        controls = tensor(np.broadcast_to(u, 15).copy())[:, None]
        return float(
            cost(popctrl.roll_out(herd, tensor(herd.initial_state), controls[:-1], method="loop"), controls).sum()
        )

    constant, linear, action, open_loop = (best[name].trajectory.total_cost for name in CLASSES)
    assert constant == pytest.approx(optimize.minimize_scalar(total, bounds=(0, 0.9)).fun, rel=1e-6)
    assert open_loop == pytest.approx(optimize.minimize(total, [0.4] * 15, bounds=[(0, 0.9)] * 15).fun, rel=1e-6)
    assert open_loop <= action <= linear < constant


def test_comparators_keep_to_bounds_on_an_unbounded_system():
    line = "dynamics=lds policy=idle baselines=[] horizon=15 limits.lower={u1:-0.2} limits.upper={u2:0.1}"
    run = played(f"{line} comparators=[{','.join(CLASSES)}]")
    assert [entry["violations"] for entry in run.summary["comparators"].values()] == [[]] * 4
    assert run.comparators["linear"].total_cost < run.trajectories["idle"].total_cost
