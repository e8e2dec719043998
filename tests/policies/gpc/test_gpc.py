"""GPC-Simplex and classic GPC."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy.special import softmax
from support import Given, close, drive, played, shipped, tensor, totals

import popctrl
from popctrl.hindsight.feedback import imitate_linear

LDS = shipped("simplex_lds")
TRACKING = popctrl.TrackingCost(LDS, [0.55, 0.3, 0.15])


def literal_loss(model, cost, z, start, gammas, ws, memory):
    """l_t as the paper writes it, with the true w."""
    x, gammas, ws = start, [1.0, *gammas], [start, *ws]
    for t in range(1, len(gammas) + 1):
        u, left = 0, 1.0
        for lag in range(1, min(memory, t) + 1):
            u = u + left * gammas[t - lag] * ws[t - lag] @ z[1 + (lag - 1) * len(x) : 1 + lag * len(x)]
            left *= 1 - gammas[t - lag]
        u = u + left * z[0]
        if t == len(gammas):
            return cost(x, u)
        x = (1 - gammas[t]) * model(x, u) + gammas[t] * ws[t]


@pytest.mark.parametrize("model", [popctrl.SIR(), popctrl.RockPaperScissors(), popctrl.SimplexLDS(LDS.A, LDS.B)])
@pytest.mark.parametrize("rollout", ["parallel", "loop"])
def test_gradient_of_the_loss_equals_finite_differences(model, rollout):
    gammas = [0.1, 0, 1, 0.3, 0, 0.02, 0, 0, 1e-12, 0.2]
    ws, cost = tensor(np.random.default_rng(0).dirichlet(np.ones(3), 10)), popctrl.TrackingCost(model, [1, 0, 0])
    scenario = popctrl.Scenario(model, cost, 10, disturbance=Given(gammas, ws))
    policy = popctrl.GPCSimplex(model, 10, memory=3, rollout=rollout)
    drive(policy, scenario, 10)
    loss = policy.loss(policy.z, cost)
    literal = partial(literal_loss, model, cost, start=scenario.initial_state[0], gammas=gammas, ws=ws, memory=3)
    z = policy.z.detach()[0]
    close(loss.detach()[0], literal(z), 1e-13)
    nudges = 1e-6 * torch.eye(z.numel(), dtype=torch.float64).reshape(-1, *z.shape)
    numeric = [(literal(z + nudge) - literal(z - nudge)) / 2e-6 for nudge in nudges]
    close(torch.autograd.grad(loss.sum(), policy.z)[0].flatten(), numeric, 1e-8)


def test_a_long_run_equals_forward_sensitivities():
    """At a fixed strength x_t is affine in z, so NumPy can carry the whole map along and needs no replay."""
    horizon, A, B, target = 400, LDS.A.numpy(), LDS.B.numpy(), TRACKING.target.numpy()
    w = np.random.default_rng(0).dirichlet([0.3] * 3, horizon)
    scores, slopes, shocks, controls = np.zeros((16, 3)), np.zeros((3, 16, 3)), [(1, np.full(3, 1 / 3))], []
    offset = shocks[0][1]
    for t in range(horizon):
        phi, left = np.zeros(16), 1
        for lag, (gamma, shock) in enumerate(shocks[:-6:-1]):
            phi[1 + 3 * lag : 4 + 3 * lag], left = left * gamma * shock, left * (1 - gamma)
        phi[0], z = left, 0.3 * softmax(scores, 1)
        controls.append(phi @ z)
        error = offset + np.tensordot(slopes, z) - target
        gradient = 2 * np.tensordot(error, slopes, 1) + 0.2 * np.outer(phi, controls[-1])
        scores -= math.sqrt(15 * math.log(5) / horizon) / 2 * gradient
        offset = 0.8 * 0.7 * A @ offset + 0.2 * w[t]
        slopes = 0.8 * (0.7 * np.tensordot(A, slopes, 1) + B[:, None] * phi[:, None])
        shocks.append((0.2, w[t]))
    scenario = popctrl.Scenario(LDS, TRACKING, horizon, disturbance=Given([0.2] * horizon, w))
    close(popctrl.simulate(scenario, popctrl.GPCSimplex(LDS, horizon)).controls[0], np.array(controls), 1e-12)


def test_approximation_lemma():
    K = 0.3 * tensor([[0.1, 0.8, 0.6], [0.7, 0.1, 0.3], [0.2, 0.1, 0.1]])
    scenario = popctrl.Scenario(LDS, TRACKING, 100, disturbance=popctrl.DirichletDisturbance(LDS, 0.1))
    linear, chain = popctrl.simulate(scenario, popctrl.LinearPolicy(LDS, K)), LDS.closed_loop(K)
    gaps = []
    for memory in (1, 2, 4, 8, 16, 32):
        z = imitate_linear(K, chain, popctrl.stationary_distribution(chain), memory)
        costs = scenario.costs(*popctrl.BestDisturbanceAction(scenario, memory).play(z[None, None])[:2])
        gaps.append(float((costs - linear.costs).abs().sum()))
    assert gaps == sorted(gaps, reverse=True) and gaps[-1] < 1e-9 * gaps[0]


def test_theory_mode_derives_its_settings():
    policy = popctrl.GPCSimplexTheory(popctrl.SimplexLDS(np.eye(2), np.eye(2)), 100, tau=3, lipschitz=2, c=5)
    assert (policy.memory, policy.min_strength) == (3 * 22, 1 / 288)
    assert policy.step_size == pytest.approx(5 * math.sqrt(2 * 66 * math.log(2)) / (2 * 9 * math.log(100) ** 2 * 10))
    assert popctrl.GPCSimplexTheory(popctrl.SimplexLDS(LDS.A, LDS.B), 100, tau=3, lipschitz=2).min_strength == 0


def test_a_window_converges_to_exact_replay_on_a_mixing_system():
    scenario = popctrl.Scenario(LDS, TRACKING, 80, disturbance=popctrl.DirichletDisturbance(LDS))
    exact, *cut = (popctrl.simulate(scenario, popctrl.GPCSimplex(LDS, 80, window=w)) for w in (None, 2, 8, 32, 80))
    errors = [float((run.controls - exact.controls).abs().max()) for run in cut]
    assert errors[0] > 1e-3 > errors[1] > 1e-9 > errors[2] and errors[3] < 1e-15


def test_a_window_bounds_the_policys_memory():
    def numbers_held(horizon):
        policy = popctrl.GPCSimplex(popctrl.SIR(), horizon, window=10)
        popctrl.simulate(popctrl.Scenario(policy.dynamics, TRACKING, horizon), policy)
        return sum(buffer.numel() for buffer in policy.buffers())

    assert numbers_held(40) == numbers_held(160)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
@pytest.mark.parametrize("model", [popctrl.SIR(), popctrl.SimplexLDS(LDS.A, LDS.B, 0.05, 0.9)])
def test_adaptive_controls_ignore_the_scale_of_the_cost(model, scale):
    def controls(factor):
        cost = popctrl.CostSum([TRACKING], [factor])
        scenario = popctrl.Scenario(model, cost, 60, disturbance=popctrl.BernoulliDisturbance(model))
        policy = popctrl.GPCSimplex(model, 60, optimizer=popctrl.AdaptiveMirrorDescent)
        return popctrl.simulate(scenario, policy).controls

    close(controls(scale), controls(1), 1e-8)


def test_adaptive_steps_halve_the_cost_of_rock():
    assert totals("experiment=rps optimizer=adaptive baselines=[] comparators=[]")["gpc_simplex"] < 3.372 * 0.55


def test_lqr_has_the_golden_gain():
    close(popctrl.LQR(popctrl.LDS([[1]], [[1]])).K, [[-(5**0.5 - 1) / 2]], 1e-12)


def test_classic_gpc_beats_lqr_under_a_sinusoid():
    costs = totals("experiment=lds baselines=[lqr] comparators=[]")
    assert costs["gpc"] < costs["lqr"] / 2


@pytest.mark.parametrize(
    ("preset", "active", "shocks", "beta"),
    [
        ("lower_bound_lds", "unit_gain", ["[0]", "[-1]"], 10),
        ("lower_bound_simplex", "uniform", ["[0.5,0.5]", "[1,0]"], 20),
    ],
)
def test_lower_bound_comparators_cost_what_the_paper_proves(preset, active, shocks, beta):
    line = f"experiment={preset} replicates=1 policy={active} baselines=[idle] comparators=[] disturbance.choices="
    first, second = (played(f"{line}[{w}]").trajectories for w in shocks)
    assert first[active].total_cost <= 2 * 200 / beta * math.exp(-beta / 2) < first["idle"].total_cost
    assert second["idle"].total_cost == 0 < second[active].total_cost
