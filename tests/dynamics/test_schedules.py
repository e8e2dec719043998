"""Parameters that follow a known schedule."""

import math
import warnings

import pytest
import torch
from support import QUICK, close, drive, played, summary, tensor, totals, write

import popctrl
from popctrl import SIR, Scenario, simulate, with_inputs

SEASON = "beta * (1 + 0.8 * cos(time / 3))"
BETAS = [0.5 * (1 + 0.8 * math.cos(time / 3)) for time in range(30)]


class Decay(popctrl.Dynamics):
    state_names, control_names = ("left", "gone"), ("push", "wait")

    def __init__(self, rate=0.1):
        super().__init__()
        self.rate = rate

    def forward(self, x, u):
        moved = self.rate * (1 + u[..., 0]) * x[..., 0]
        return x + torch.stack([-moved, moved], -1)


class Precomputed(Decay):
    def __init__(self):
        super().__init__()
        self._kept = 1 - self.rate

    def forward(self, x, u):
        return torch.stack([self._kept * x[..., 0], 1 - self._kept * x[..., 0]], -1)


def by_hand(controls, x=(0.9, 0.1, 0), gamma=None, inflow=None):
    states = [tensor(x)]
    for t, u in enumerate(controls):
        after = SIR(beta=BETAS[t])(states[-1], u)
        states.append(after if gamma is None else (1 - gamma[t]) * after + inflow[t])
    return torch.stack(states)


def seasonal(horizon, **more):
    model = with_inputs(SIR(), {"beta": SEASON})
    return Scenario(model, popctrl.InfectionCost(model), horizon, **more)


def test_a_formula_a_list_and_a_table_give_the_same_run(cli):
    write("betas.csv", "day;beta\n" + "".join(f"{t};{str(beta).replace('.', ',')}\n" for t, beta in enumerate(BETAS)))
    for schedule in (f"'{SEASON}'", str(BETAS).replace(" ", ""), "{path:betas.csv,column:beta}"):
        run = popctrl.compose([*QUICK.split(), f"inputs.beta={schedule}"]).play().trajectories["gpc_simplex"]
        close(run.states[0], by_hand(run.controls[0])[:-1], 1e-13)


@pytest.mark.parametrize("method", ["loop", "native"])
def test_a_python_plugin_follows_its_schedule_from_any_step(method):
    plain = Decay()
    model, push = with_inputs(plain, {"rate": "rate * (time >= 5)"}), tensor([[0, 1]] * 8)
    close(popctrl.roll_out(model, tensor([1, 0]), push, method=method)[-1, 0], 0.9**3, 1e-15)
    close(popctrl.roll_out(model, tensor([1, 0]), push, method=method, first_step=4)[-1, 0], 0.9**6, 1e-15)
    close(popctrl.roll_out(plain, tensor([1, 0]), push, method=method)[-1, 0], 0.9**8, 1e-15)


def test_an_input_that_forward_never_reads_is_noted_and_no_other():
    with pytest.warns(popctrl.PopctrlWarning, match=r"inputs\.rate may have no effect"):
        with_inputs(Precomputed(), {"rate": "rate * time"})
    with warnings.catch_warnings(action="error"):
        for rate in (0, 0.05, 0.5, 1):
            with_inputs(Decay(rate), {"rate": "rate * time"})


@pytest.mark.parametrize("window", [None, 4])
@pytest.mark.parametrize("rollout", ["loop", "auto"])
def test_gpcs_replay_sees_the_schedule(window, rollout):
    scenario = seasonal(14, disturbance=popctrl.UniformDisturbance(SIR()))
    policy = popctrl.GPCSimplex(scenario.dynamics, 14, window=window, rollout=rollout)
    x = drive(policy, scenario, 12)
    close(policy.shocks()[0, -4:, 1:], scenario.inflow[0, 8:12], 1e-13)
    z = torch.softmax(torch.arange(policy.z.numel()).double().sin().reshape(policy.z.shape), -1)
    controls, first = (policy.phis() @ z)[0], 0 if window is None else 8
    state = policy.states()[0, 0]
    for t in range(first, 12):
        state = (1 - scenario.gamma[0, t]) * SIR(beta=BETAS[t])(state, controls[t - first]) + scenario.inflow[0, t]
    close(policy.loss(z, scenario.cost)[0], scenario.cost(state, controls[-1]), 1e-13)
    assert x.equal(policy.states()[:, -1])


def test_compiled_and_plain_gpc_agree_under_a_schedule():
    scenario = seasonal(30, disturbance=popctrl.UniformDisturbance(SIR()))
    runs = [simulate(scenario, popctrl.GPCSimplex(scenario.dynamics, 30, rollout=way)) for way in ("loop", "auto")]
    close(runs[0].controls, runs[1].controls, 1e-11)


def test_planners_and_comparators_see_the_schedule():
    scenario = seasonal(30, limits=popctrl.Limits(SIR(), budget=8))
    best = popctrl.best_in_hindsight(scenario, ["constant", "linear", "disturbance_action", "open_loop"], starts=0)
    for found in best.values():
        close(found.trajectory.states[0], by_hand(found.trajectory.controls[0])[:-1], 1e-12)
    told, blind = (
        simulate(scenario, popctrl.Planner(model, 30, nominal_cost=scenario.cost, limits=scenario.limits)).total_cost
        for model in (scenario.dynamics, SIR())
    )
    assert told == pytest.approx(best["open_loop"].trajectory.total_cost, rel=1e-3) and told < 0.99 * blind


def test_a_constant_schedule_equals_the_parameter():
    line = "horizon=12 comparators=[] baselines=[best_response,planner] disturbance=uniform"
    assert totals(f"{line} inputs.beta=0.3") == pytest.approx(totals(f"{line} dynamics.beta=0.3"), rel=1e-6)


def test_a_cost_sees_the_schedule_too():
    run = played("horizon=5 comparators=[] inputs.beta=0.1*time cost=formula cost.running=beta+10*time")
    close(run.trajectories["gpc_simplex"].costs[0], [0, 10.1, 20.2, 30.3, 40.4], 1e-12)


def test_a_fit_under_a_schedule_and_its_model_keeps_the_schedule(cli):
    states = by_hand(tensor([[0, 1]] * 20))
    write("counts.csv", "S,I,R\n" + "".join(",".join(map(str, row)) + "\n" for row in states.tolist()))
    cli("fit data.path=counts.csv dynamics.beta=0.2 fit.parameters=[beta] hydra.run.dir=fit", f"inputs.beta='{SEASON}'")
    assert summary("fit")["fit"]["parameters"]["beta"] == pytest.approx(0.5, abs=1e-8)
    cli(f"--config-dir fit dynamics=fitted policy=idle baselines=[] {QUICK} hydra.run.dir=run")
    close(popctrl.load_run("run").trajectories["idle"].states[0], states[:12], 1e-7)
    replay = "--config-dir fit dynamics=fitted data.path=counts.csv disturbance=observed comparators=[] figures=false"
    cli(f"{replay} hydra.run.dir=replay")
    assert popctrl.load_run("replay").trajectories["recorded"].gamma.max() < 1e-6
