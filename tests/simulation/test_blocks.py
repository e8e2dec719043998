"""Compiled blocks of steps give what single steps give, wherever they are cut."""

import io
from functools import cache, partial

import pytest
import torch
from sample_blocks import assert_same_run, cut_at, single_steps, watched
from support import close

import popctrl
from popctrl.native.compiler import forget
from popctrl.native.rules import RULES
from popctrl.simulation.loop import online_loop
from popctrl.simulation.observers import BetweenBlocks

T = 30
SIR = popctrl.SIR()
NOISY = "disturbance=uniform"
FREE_STRENGTH = "experiment=simplex_lds dynamics.min_strength=0.05 dynamics.max_strength=0.9"
SEASON = "inputs.beta='beta*(1+0.3*cos(time))'"
CASES = {
    "sir": "",
    "replicates in lanes": f"dynamics=rps {NOISY} replicates=11",
    "adaptive": f"optimizer=adaptive {NOISY} replicates=2",
    "start and floor": f"experiment=hospital_tuned {NOISY}",
    "free strength": f"{FREE_STRENGTH} optimizer=adaptive",
    "window and hold": f"{FREE_STRENGTH} policy.window=7 limits.hold=3 replicates=9",
    "window of one": f"policy.window=1 {NOISY}",
    "classic": "dynamics=lds",
    "classic with a hold": "dynamics=lds limits.hold=2 policy.window=9 replicates=2",
    "inputs": f"{SEASON} {NOISY} policy.window=12",
    "noise": f"{SEASON} noise.beta='beta*exp(0.1*normal)' policy.window=12 replicates=9",
    "noise beside an input": f"{SEASON} noise.theta='theta*uniform' limits.hold=2 replicates=2",
    "noise in a matrix": "dynamics=lds noise.A='A+0.01*normal' replicates=2",
    "noise and a constant": "experiment=reed policy=constant policy.control=[0.2]",
    "dials and time": "experiment=season policy=gpc_simplex limits.hold=4",
    "off the simplex": "experiment=vaccination policy=gpc_simplex",
    "random costs": "experiment=rps_random_cost replicates=3",
    "terminal cost": "experiment=final_size policy=constant limits.budget=null",
    "constant": f"policy=constant {SEASON} {NOISY} replicates=8",
    "linear": f"policy=linear policy.K=[[0.1,0.9,0.3],[0.9,0.1,0.7]] {NOISY} limits.hold=5 replicates=2",
    "lqr": "dynamics=lds policy=lqr",
}
pytestmark = pytest.mark.filterwarnings("error:.*done again")


@cache
def composed(line):
    experiment = popctrl.compose(f"{line} horizon={T} baselines=[] comparators=[]".split())
    return experiment.scenario, *experiment.policies.values()


@pytest.mark.parametrize("line", CASES.values(), ids=CASES)
def test_blocks_equal_single_steps_and_plain_torch_wherever_they_are_cut(line, monkeypatch):
    scenario, policy = composed(line)
    single, of_single = single_steps(scenario, policy)
    whole, of_whole = watched(scenario, policy)
    assert of_whole.lengths == [T - 1, 1]
    assert_same_run(whole, single, 0 if isinstance(policy, popctrl.DisturbanceAction) else 1e-10)
    for found, expected in zip(of_whole.diagnostics, of_single.diagnostics, strict=True):
        assert found == pytest.approx(expected, rel=1e-10, abs=1e-10)
    cut_at(monkeypatch, [1, 2, 7, 1, 11])
    cut, of_cut = watched(scenario, policy)
    assert of_cut.lengths == [1, 2, 7, 1, 11, 7, 1]
    assert_same_run(cut, whole, 0)
    for so_far, stored in of_cut.saved[1:4]:
        for observers in ([], [lambda so_far: None]):
            policy.load_state_dict(torch.load(io.BytesIO(stored), weights_only=True))
            assert_same_run(online_loop(scenario, policy, observers, resume=so_far), whole, 1e-10 * bool(observers))
    monkeypatch.setattr("popctrl.native.machine.is_switched_off", lambda: True)
    assert_same_run(whole, online_loop(scenario, policy), 1e-10)


def test_a_block_leaves_the_policy_as_single_steps_do():
    scenario, policy = composed(CASES["adaptive"])

    def left(run):
        x = scenario.state_after(run)
        return policy.z.clone(), policy.z.grad, policy.gradient_norm.clone(), policy.act(x), policy.phis().clone()

    for found, expected in zip(
        left(online_loop(scenario, policy)), left(single_steps(scenario, policy)[0]), strict=True
    ):
        close(found.detach(), expected.detach(), 1e-12)


def test_a_long_run_on_a_system_that_forgets_equals_the_whole_replay():
    model = popctrl.SimplexLDS("random", "random", 0.7, 0.9)
    cost, shocks = popctrl.TrackingCost(model, [1, 0, 0], 0.3), popctrl.DirichletDisturbance(model, 0.1)
    scenario = popctrl.Scenario(model, cost, 60, disturbance=shocks, replicates=9)
    run, watcher = watched(scenario, popctrl.GPCSimplex(model, 60))
    assert watcher.lengths == [59, 1]
    assert_same_run(run, online_loop(scenario, popctrl.GPCSimplex(model, 60, rollout="loop")), 1e-12)


def test_a_policy_with_a_model_and_inputs_of_its_own():
    plant = popctrl.with_inputs(popctrl.SIR(), {"beta": "0.5 + 0.2 * sin(time)"})
    believed = popctrl.with_inputs(popctrl.SIR(beta=0.4), {"theta": "0.05 + 0.001 * time"})
    scenario, policy = popctrl.Scenario(plant, popctrl.InfectionCost(plant), T), popctrl.GPCSimplex(believed, T)
    run, watcher = watched(scenario, policy)
    assert watcher.lengths == [T - 1, 1]
    assert_same_run(run, online_loop(scenario, popctrl.GPCSimplex(believed, T, rollout="loop")), 1e-10)


def test_threads_share_the_replicates_of_a_block(monkeypatch):
    scenario, policy = composed(f"{NOISY} replicates=20")
    alone = online_loop(scenario, policy)
    monkeypatch.setattr("popctrl.native.kernel._WORTH_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    assert_same_run(online_loop(scenario, policy), alone, 0)


def test_optimised_code_gives_the_same_numbers(monkeypatch):
    scenario, policy = composed(CASES["adaptive"])
    monkeypatch.setattr("popctrl.native.kernel._WORTH_OPTIMISING", torch.inf)
    quick = online_loop(scenario, policy)
    monkeypatch.setattr("popctrl.native.kernel._WORTH_OPTIMISING", 0)
    assert_same_run(online_loop(scenario, policy), quick, 0)


def test_blocks_are_short_where_steps_are_long(monkeypatch):
    monkeypatch.setattr("popctrl.simulation.blocks.runner._OPERATIONS", 50_000)
    lengths = watched(*composed(""))[1].lengths
    assert sum(lengths) == T and 1 < lengths[-3] < lengths[0] < T / 2


def test_a_window_keeps_its_storage_small_after_a_long_block():
    policy = popctrl.GPCSimplex(SIR, 500, window=5)
    online_loop(popctrl.Scenario(SIR, popctrl.InfectionCost(SIR), 500), policy)
    assert len(policy.shocks) == 5 and policy.shocks.storage.shape[-2] < 20


class Halved(popctrl.GPCSimplex):
    def gradient(self, z, cost):
        return super().gradient(z, cost) / 2


class Stubborn(popctrl.GPCSimplex):
    def _learn(self, cost):
        pass


class Idle(popctrl.MirrorDescent):
    def step(self):
        pass


class Flipped(popctrl.ConstantPolicy):
    def forward(self, x):
        return super().forward(x).flip(-1)


def hooked(policy):
    policy.register_forward_hook(lambda module, arguments, u: u.flip(-1))
    return policy


UNRECORDED = {
    "adam": lambda: popctrl.GPCSimplex(SIR, T, optimizer=partial(torch.optim.Adam, lr=0.1)),
    "projected": lambda: popctrl.GPCSimplex(SIR, T, optimizer=popctrl.ProjectedGradientDescent),
    "scheduler": lambda: popctrl.GPCSimplex(SIR, T, scheduler=partial(torch.optim.lr_scheduler.StepLR, step_size=3)),
    "own optimizer": lambda: popctrl.GPCSimplex(SIR, T, optimizer=Idle),
    "variant": lambda: Halved(SIR, T),
    "private method": lambda: Stubborn(SIR, T),
    "hook": lambda: hooked(popctrl.GPCSimplex(SIR, T)),
    "subclass of a fixed policy": lambda: Flipped(SIR, [0.2, 0.8]),
    "hook on a fixed policy": lambda: hooked(popctrl.ConstantPolicy(SIR, [0.2, 0.8])),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", UNRECORDED.values(), ids=UNRECORDED)
def test_what_cannot_be_recorded_takes_single_steps(make):
    assert watched(composed("")[0], make())[1].lengths == [1] * T


def test_a_z_that_is_set_by_hand_still_gets_its_warning():
    class Warm(popctrl.GPCSimplex):
        def reset(self, x):
            super().reset(x)
            self.z.data[..., 0], self.z.data[..., 1] = 0.9, 0.1

    with pytest.warns(popctrl.PopctrlWarning, match="set by hand is lost"):
        online_loop(composed("")[0], Warm(SIR, T))


class Late(popctrl.SIR):
    def forward(self, x, u):
        return super().forward(x, u).where(x[..., 1:2] < 0.3, torch.nan)


class Steep(popctrl.Cost):
    def forward(self, x, u):
        return (0.3 - x[..., 1]).clamp(min=0).mul(1).add(0 * u[..., 0]).sqrt()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("model", "cost", "message"),
    [(Late(), popctrl.InfectionCost(SIR, c3=0.1), "Late gave a state"), (SIR, Steep(), "gradient .* is not finite")],
)
def test_a_failed_check_within_a_block_gives_the_error_of_a_single_step(model, cost, message):
    scenario, errors, seen = popctrl.Scenario(model, cost, T, replicates=9), [], []
    for observer in (BetweenBlocks(lambda so_far: seen.append(so_far.steps)), lambda so_far: None):
        with pytest.raises(popctrl.SimulationError, match=message) as stop:
            online_loop(scenario, popctrl.GPCSimplex(model, T), [observer])
        errors.append(stop.value)
    assert str(errors[0]) == str(errors[1]) and seen == [errors[1].trajectory.steps] and seen[0] > 3
    assert_same_run(errors[0].trajectory, errors[1].trajectory, 0)


class Undefined(popctrl.Cost):
    def forward(self, x, u):
        return (x[..., 1] - 0.105).log()


@pytest.mark.filterwarnings("ignore")
def test_blocks_go_on_after_steps_at_which_an_unused_term_is_not_finite():
    scenario = popctrl.Scenario(SIR, popctrl.CostSchedule([popctrl.InfectionCost(SIR), Undefined()], [1, 6]), 12)
    run, watcher = watched(scenario, popctrl.ConstantPolicy(SIR, "idle"))
    assert watcher.lengths[0] == 1 and max(watcher.lengths) > 2 and run.costs.isfinite().all()
    assert_same_run(run, single_steps(scenario, popctrl.ConstantPolicy(SIR, "idle"))[0], 0)


def test_a_miscompiled_update_is_found(monkeypatch, nothing_compiled):
    """The rule is right at the example on which it is recorded, where all scores are close to each other."""
    scenario, softmax = popctrl.Scenario(popctrl.SIR(), popctrl.InfectionCost(SIR), T), RULES["_softmax"]
    expected = online_loop(scenario, popctrl.GPCSimplex(scenario.dynamics, T, rollout="loop"))
    forget()
    monkeypatch.setitem(RULES, "_softmax", lambda a, *rest: softmax(a.minimum(0.5).maximum(-0.5), *rest))
    with pytest.warns(popctrl.PopctrlWarning, match="done again"):
        assert_same_run(online_loop(scenario, popctrl.GPCSimplex(scenario.dynamics, T)), expected, 1e-10)
