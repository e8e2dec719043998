"""Runs under a stopping condition: replicates that stop by themselves, under every kind of policy and of world."""

import copy
import math
import warnings

import numpy as np
import pytest
import torch
from sample_stops import cliff, therapy
from support import close

import popctrl
from popctrl import ConstantPolicy, FormulaCost, Limits, PopctrlWarning, Scenario, simulate
from popctrl.simulation.consistency import follows
from popctrl.simulation.episode import Episode, SimulationError

OUTBREAK = "cost=formula cost.running=prevention^2-1 cost.terminal=5*I cost.peak=I cost.discount=0.98"
SHOCKED = "dynamics=sir initial_state=[0.97,0.03,0] disturbance=dirichlet disturbance.gamma=0.04"


def composed(*more):
    line = f"{SHOCKED} horizon=14 replicates=4 baselines=[] comparators=[]"
    return popctrl.compose([*line.split(), *OUTBREAK.split(), "cost.until='I > 0.12'", *more])


def require_definition(scenario, run):
    """Check a run of the outbreak against the definition, replicate by replicate."""
    final = scenario.state_after(run)
    for k, step in enumerate(run.stopping_step.tolist()):
        infected, u = [*run.states[k, :, 1].tolist(), final[k, 1].item()], run.controls[k, :, 0].tolist()
        assert step == next((t + 1 for t, value in enumerate(infected) if value > 0.12), math.inf)
        n = int(min(step - 1, scenario.horizon))
        expected = [0.98**t * (u[t] ** 2 - 1) if t < n else 0 for t in range(scenario.horizon)]
        expected[n - 1] += 0.98**n * 5 * infected[n] + max(infected[:n])
        close(run.costs[k], expected, atol=1e-12)
        assert len(set(infected[n:])) == len(set(u[n - 1 :])) == 1
    assert follows(scenario, run)


WORLDS = [
    "policy=no_prevention",
    "policy=gpc_simplex",
    "policy=no_prevention population=300",
    "policy=gpc_simplex limits.hold=3",
    "policy=gpc_bandit feedback=bandit",
    *(
        pytest.param(line, marks=pytest.mark.slow)
        for line in [
            "policy=best_response",
            "policy=guarded limits.upper.prevention=0.3",
            "policy=planner policy.lookahead=3 limits.upper.prevention=0.3 limits.budget=2",
            "policy=mpc policy.lookahead=3 limits.upper.prevention=0.3 observation=reports population=2000",
        ]
    ),
]


@pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
@pytest.mark.parametrize("line", WORLDS)
def test_each_replicate_stops_by_itself_and_a_run_resumes(line):
    experiment, saved = composed(*line.split()), []
    scenario, policy = experiment.scenario, next(iter(experiment.policies.values()))
    run = simulate(scenario, policy, [lambda so_far: saved.append(copy.deepcopy((so_far, policy.state_dict())))])
    require_definition(scenario, run)
    assert len(run.stopping_step.unique()) > 1
    first = int(run.stopping_step.min())
    for so_far, state in saved[first - 2 : first]:  # at the first stop, and a step later
        if so_far.steps < scenario.horizon:
            assert follows(scenario, so_far)
            policy.load_state_dict(state)
            resumed = simulate(scenario, policy, resume=so_far)
            assert resumed.stopping_step.equal(run.stopping_step)
            close(resumed.costs, run.costs, atol=1e-9)


@pytest.mark.parametrize("replicates", [1, 4])
def test_blocks_give_what_single_steps_do_and_gpc_says_what_it_ignores(replicates, monkeypatch):
    experiment, blocks, take = composed("policy=gpc_simplex", f"replicates={replicates}"), [], Episode.take_block
    monkeypatch.setattr(Episode, "take_block", lambda *given: blocks.append(take(*given)))
    with pytest.warns(PopctrlWarning, match="ignores the stopping condition and the terminal and peak cost"):
        quick = simulate(experiment.scenario, next(iter(experiment.policies.values())))
        plain = simulate(experiment.scenario, next(iter(experiment.policies.values())), [lambda so_far: None])
    assert blocks
    assert quick.stopping_step.min() < 14
    assert all(getattr(quick, part).equal(getattr(plain, part)) for part in ("states", "controls", "costs"))


def test_a_replicate_is_the_same_beside_others():
    with pytest.warns(PopctrlWarning, match="ignores"):
        few, many = (composed("policy=gpc_simplex", f"replicates={n}").play() for n in (2, 4))
    assert few.trajectories["gpc_simplex"].costs.equal(many.trajectories["gpc_simplex"].costs[:2])


class ByReplicate(popctrl.Policy):
    def forward(self, x):
        assert (x >= 0).all(), "a policy is never shown the state at a stop"
        return torch.linspace(0, 1, len(x)).to(x).unsqueeze(-1)


def test_a_model_and_a_cost_that_are_nan_at_the_stop_fail_nothing():
    model = cliff()
    scenario = Scenario(model, FormulaCost(model, "sqrt(x)", until="x < 0"), 12, replicates=3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run = simulate(scenario, ByReplicate(model))
    assert run.stopping_step.tolist() == [7, 10, math.inf]
    assert run.costs.isfinite().all()
    late = Scenario(model, FormulaCost(model, 1, until="x < -1"), 12)
    with pytest.raises(SimulationError, match="not finite"):
        simulate(late, ConstantPolicy(model, [0.0]))


@pytest.mark.slow
def test_a_guard_and_its_planners_pass_over_what_follows_a_stop():
    model = cliff()
    cost = FormulaCost(model, "u^2 + 0.1 * sqrt(x)", until="x < 0")
    experts = [
        ConstantPolicy(model, [0.6]),
        ConstantPolicy(model, [0.0]),
        popctrl.Planner(model, 12, nominal_cost=cost),
    ]
    run = simulate(Scenario(model, cost, 12), popctrl.Guarded(model, 12, experts))
    assert run.stopping_step.item() < 12
    assert run.costs.isfinite().all()


def test_limits_count_only_before_the_stop():
    def broken(**limits):
        scenario = therapy()
        scenario = scenario.rebuilt(limits=Limits(scenario.dynamics, **limits))
        with warnings.catch_warnings(record=True) as raised:
            warnings.simplefilter("always")
            simulate(scenario, ConstantPolicy(scenario.dynamics, [1.0]))
        return " ".join(str(each.message) for each in raised)

    assert not broken(budget=57, ceiling={"N": 0.6}, final={"N": [0.6, 0.65]})
    assert "first at step 57 (replicate 0), at 1 step(s)" in broken(budget=56.5)
    assert "limits.final.N is missed" in broken(final={"N": [None, 0.6]})


def test_bandit_feedback_hides_the_condition():
    scenario = therapy(feedback="bandit")
    assert not Episode(scenario, None).endings
    with pytest.warns(PopctrlWarning, match="bandit feedback hides the stopping condition"):
        assert simulate(scenario, ConstantPolicy(scenario.dynamics, [1.0])).total_cost == -57


@pytest.mark.filterwarnings("ignore:The reward is minus the cost")
def test_an_environment_terminates_at_the_stop():
    pytest.importorskip("gymnasium")
    scenario = therapy()
    env = popctrl.make_env(scenario.rebuilt(limits=Limits(scenario.dynamics, hold=5, ceiling={"N": 0.6})))
    env.reset(seed=0)
    steps = [env.step(np.ones(1)) for _ in range(12)]
    assert [step[1] for step in steps] == [5] * 11 + [2]
    assert [step[2] for step in steps] == [False] * 11 + [True]
    assert steps[-1][0][:2].sum() > 0.6
    assert not any(step[4]["excess"] for step in steps)


def test_a_batch_of_environments_ends_with_its_last_stop():
    pytest.importorskip("gymnasium")
    model = cliff()
    envs = popctrl.make_env(Scenario(model, FormulaCost(model, 1, 10, until="x < 0"), 12), num_envs=2)
    envs.reset(seed=0)
    steps = [envs.step(np.array([[0], [0.5]])) for _ in range(9)]
    assert np.array([step[1] for step in steps]).T.tolist() == [[-1] * 5 + [-11, 0, 0, 0], [-1] * 8 + [-11]]
    assert [step[2].tolist() for step in steps[-2:]] == [[False, False], [True, True]]
    assert steps[5][4]["stopped"].tolist() == [True, False]
