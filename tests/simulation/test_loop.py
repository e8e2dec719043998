"""What holds for every policy in the online loop."""

import io
from functools import cache, partial

import numpy as np
import pytest
import torch
from support import Given, close, drive, played, tensor

import popctrl

SIR, T = popctrl.SIR(), 16
POLICIES = {
    "gpc_simplex": lambda model: popctrl.GPCSimplex(model, T),
    "windowed": lambda model: popctrl.GPCSimplex(model, T, window=6, optimizer=popctrl.AdaptiveMirrorDescent),
    "adam": lambda model: popctrl.GPCSimplex(model, T, optimizer=partial(torch.optim.Adam, lr=0.1)),
    "best_response": popctrl.BestResponse,
    "planner": lambda model: popctrl.Planner(model, T),
    "guarded": lambda model: popctrl.Guarded(model, T),
}
every_policy = pytest.mark.parametrize("make", POLICIES.values(), ids=POLICIES)


def noisy(model=SIR, replicates=2):
    cost = popctrl.RandomCost([popctrl.TrackingCost(model, target, 0.3) for target in ([1, 0, 0], [0, 0, 1])])
    shocks = popctrl.DirichletDisturbance(model, 0.1)
    return popctrl.Scenario(model, cost, T, disturbance=shocks, replicates=replicates)


@cache
def usual_run(make, model):
    """Several tests compare with this run, and none changes it."""
    return popctrl.simulate(noisy(model), make(model))


@every_policy
@pytest.mark.parametrize("model", [SIR, popctrl.RockPaperScissors(1), popctrl.SimplexLDS("random", "random", 0.1, 0.6)])
def test_states_and_controls_stay_in_their_sets(make, model):
    run, allowed = usual_run(make, model), model.control_set
    assert run.states.min() >= 0 and run.controls.min() >= 0
    close(run.states.sum(-1), torch.ones(2, T), 1e-12)
    close(run.controls.sum(-1), run.controls.sum(-1).clamp(allowed.min_strength, allowed.max_strength), 1e-12)


@every_policy
def test_no_policy_sees_the_future(make):
    def controls(change):
        w = np.random.default_rng(0).dirichlet(np.ones(3), T)
        costs = [popctrl.InfectionCost(SIR, c3=30)] * 2
        if change == "shock":
            w[8:] = 0, 0, 1
        if change == "cost":
            costs[1] = popctrl.WeightedCost(SIR, {"prevention": 1000})
        scenario = popctrl.Scenario(SIR, popctrl.CostSchedule(costs, [1, 9]), T, disturbance=Given([0.3] * T, w))
        return popctrl.simulate(scenario, make(SIR)).controls[0]

    before = controls(None)
    for change in ("cost", "shock"):
        after = controls(change)
        assert before[:9].equal(after[:9]) and not before[9:].allclose(after[9:]), change


@pytest.mark.parametrize(("name", "tolerance"), [("gpc_simplex", 1e-12), ("windowed", 1e-12), ("planner", 1e-3)])
def test_a_replicate_in_a_batch_equals_itself_alone(name, tolerance):
    """The planner's line search turns rounding into another path to the same optimum."""
    batch = noisy(replicates=3)
    together = popctrl.simulate(batch, POLICIES[name](SIR))
    alone = noisy(replicates=1)
    assert alone.inflow[0].equal(batch.inflow[0]) and not batch.inflow[0].equal(batch.inflow[1])
    for k in range(3):
        alone.inflow, alone.cost_weights = batch.inflow[k, None], batch.cost_weights[k, None]
        close(popctrl.simulate(alone, POLICIES[name](SIR)).costs[0], together.costs[k], tolerance)


@every_policy
def test_a_state_dict_holds_the_whole_policy(make):
    scenario, saved = noisy(), {}
    first = make(SIR)

    def save(so_far):
        saved[so_far.steps] = so_far, io.BytesIO()
        torch.save(first.state_dict(), saved[so_far.steps][1])

    whole = popctrl.simulate(scenario, first, [save])
    assert whole.controls.equal(usual_run(make, SIR).controls)
    for step in (1, 9, T - 1):
        second, (so_far, file) = make(SIR), saved[step]
        second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
        assert popctrl.simulate(scenario, second, resume=so_far).controls.equal(whole.controls)


@every_policy
def test_a_users_own_loop_gives_the_same_run(make):
    with torch.no_grad():
        close(drive(make(SIR), noisy(), T - 1), usual_run(make, SIR).states[:, -1], 1e-12)


@every_policy
def test_a_policy_runs_without_a_batch_axis_on_a_plain_function(make):
    policy, x = make(SIR), tensor([0.9, 0.1, 0])
    for _ in range(8):
        u = policy.act(x)
        policy.observe(popctrl.Step(x, u, lambda x, u: x[..., 1], SIR(x, u)))
        x = SIR(x, u)
    assert u.shape == (2,) and u[0] > 0.5


@pytest.mark.parametrize("name", ["gpc_simplex", "planner"])
def test_components_follow_the_dtype(name):
    model = popctrl.SimplexLDS("random", "random", 0.2, 0.2)
    double = popctrl.simulate(noisy(model), POLICIES[name](model))
    single = popctrl.simulate(noisy(model).to(torch.float32), POLICIES[name](model).to(torch.float32))
    assert single.states.dtype == torch.float32
    assert single.total_cost == pytest.approx(double.total_cost, rel=1e-3)


@pytest.mark.parametrize(
    "edge",
    [
        "horizon=1",
        "horizon=2",
        "policy.memory=1",
        "dynamics=replicator",
        "initial_state=[1,0,0]",
        "experiment=hospital initial_state=[0,1,0]",
        "dynamics=rps initial_state=[0,0,1]",
        "dynamics=simplex_lds dynamics.min_strength=0 dynamics.max_strength=0",
        "dynamics=simplex_lds dynamics.min_strength=0 dynamics.max_strength=1 disturbance=uniform disturbance.gamma=1",
        "dynamics=lds horizon=1",
        "cost=weighted",
    ],
)
def test_edge_cases(edge):
    everything = "baselines=[planner,best_response] comparators=[constant,linear,disturbance_action,open_loop]"
    run = played(f"horizon=8 {edge} {everything}")
    best = run.comparators["open_loop"].total_cost
    assert all(trajectory.total_cost >= best - 1e-6 for trajectory in run.trajectories.values())


def test_a_plugin_that_goes_wrong_stops_the_run_and_keeps_it():
    class Late(popctrl.SIR):
        def forward(self, x, u):
            return super().forward(x, u).where(x[..., 1:2] < 0.2, torch.nan)

    scenario = popctrl.Scenario(Late(), popctrl.InfectionCost(SIR), 50)
    with pytest.raises(popctrl.SimulationError, match=r"Step 4: Late .* state S=0.7155.* control prevention=0") as stop:
        popctrl.simulate(scenario, popctrl.ConstantPolicy(SIR, "idle"))
    assert stop.value.trajectory.steps == 3
