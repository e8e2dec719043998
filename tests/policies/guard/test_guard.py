"""The guard: each inequality of its proof in docs/mathematics/guard.md, and what it does beyond that."""

import copy
import math
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from support import QUICK, ROOT, close, drive, played, summary, tensor, totals
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import popctrl
from popctrl import ConstantPolicy, Guarded, Limits, Scenario, simulate
from popctrl.policies.guard.weights import ExpertWeights

SIR = popctrl.SIR()
NEVER, ALWAYS = [0, 1], [1, 0]
ROUNDING = 1e-9


def nearest_weights(scores):
    """The p that maximises p.s - |p|^2 / 2, and that maximum, by a generic solver."""
    count = len(scores)
    found = minimize(
        lambda p: p @ p / 2 - p @ scores,
        np.full(count, 1 / count),
        jac=lambda p: p - scores,
        bounds=[(0, 1)] * count,
        constraints={"type": "eq", "fun": lambda p: p.sum() - 1},
        method="SLSQP",
        options={"ftol": 1e-15},
    )
    return found.x, -found.fun


@pytest.mark.parametrize("seed", range(6))
def test_the_weights_keep_the_inequality_of_each_step(seed):
    rng, count, T = np.random.default_rng(seed), 2 + seed % 4, 100
    expert_weights, eta = ExpertWeights(tensor(0), count, T), 2 / math.sqrt(T)
    regret, (p, top) = np.zeros(count), nearest_weights(expert_weights.scores.numpy())
    for t in range(T):
        close(expert_weights(), p, 1e-7)
        # A growing scale, a shift, and costs that fall on the heaviest or come in spells.
        costs = (p if seed % 2 else rng.random(count) + (np.arange(count) != t // 30 % count)) * 1.02**t - 7
        before = top + 0.5 - expert_weights.scores.numpy()
        expert_weights.update(tensor(costs), expert_weights())
        following, top = nearest_weights(expert_weights.scores.numpy())
        after, G = top + 0.5 - expert_weights.scores.numpy(), float(expert_weights.scale)
        assert after.min() >= -1e-7 and after.max() <= 3.5
        assert (p @ costs - costs <= G * ((before - after) / eta + eta * count / 8) + 1e-5).all()
        assert abs(following - p).sum() <= count / math.sqrt(T) + 1e-7
        regret, p = regret + p @ costs - costs, following
    assert 0 < regret.max() <= G * (7 + count) * math.sqrt(T) / 4


class Kinked(popctrl.Cost):
    """Convex and 1-Lipschitz in the 1-norm. It is 0 for the state and control given."""

    def __init__(self, state, control):
        super().__init__()
        self.state, self.control = state, control

    def forward(self, x, u):
        return (x - self.state).abs().sum(-1) + (u - self.control).abs().sum(-1)


def random_problem(seed, T):
    """Rules that suit the costs in turn, and a learner."""
    rng, d, a = np.random.default_rng(seed), 2 + seed % 4, (0.05, 0.3, 1.0)[seed % 3]
    A = np.eye(d)[rng.permutation(d)] if seed % 2 else rng.dirichlet(np.ones(d), d).T  # the first never mixes
    model = popctrl.SimplexLDS(A, rng.dirichlet(np.full(d, 0.3), d).T, a, a)
    corners = a * torch.eye(d, dtype=torch.float64)[:2]
    costs = [Kinked(model.B @ u / a, u) for u in (corners[1], corners[0], corners[1])]
    shocks = popctrl.DirichletDisturbance(model, rng.uniform(0, 0.1))
    scenario = Scenario(model, popctrl.CostSchedule(costs), T, disturbance=shocks, replicates=2, seed=seed)
    others = [popctrl.LinearPolicy(model, a * rng.dirichlet(np.ones(d), d).T), popctrl.GPCSimplexTheory(model, T, 1, 1)]
    return scenario, [*(ConstantPolicy(model, u) for u in corners), *others[: seed % 3]], a


@pytest.mark.parametrize("seed", range(12))
def test_the_proof_holds_on_random_systems(seed):
    T, L = 150, 1
    scenario, experts, a = random_problem(seed, T)
    alone = [simulate(scenario, copy.deepcopy(expert)) for expert in experts]
    states, controls, costs = (
        torch.stack([getattr(run, part) for run in alone]) for part in ("states", "controls", "costs")
    )
    guard, weights = Guarded(scenario.dynamics, T, experts), []
    run = simulate(scenario, guard, [lambda _: weights.append(guard.weights)])
    N, first = len(experts), torch.eye(len(experts))[[0, 0]].double()
    p = torch.stack([first, *weights[:-1]], -1).transpose(0, 1)  # (experts, replicates, steps)

    close(run.controls, (p.unsqueeze(-1) * controls).sum(0), ROUNDING)
    moves, gap = p.diff().abs().sum(0), (run.states - (p.unsqueeze(-1) * states).sum(0)).abs().sum(-1)
    assert moves.sum(-1).min() > 1 and gap.max() > 1e5 * ROUNDING  # there is something to bound
    assert (gap[:, 1:] <= (1 - a) * gap[:, :-1] + moves + ROUNDING).all()
    assert gap.max() <= moves.max() / a + ROUNDING and moves.max() <= N / math.sqrt(T) + ROUNDING
    mean_cost, G = (p * costs).sum(0), guard.expert_weights.scale
    assert (run.costs <= mean_cost + L * gap + ROUNDING).all() and G.max() <= 4 * L
    assert ((mean_cost - costs).sum(-1) <= G * (7 + N) * math.sqrt(T) / 4).all()
    assert (run.costs - costs).sum(-1).max() <= L * (7 + N + N / a) * math.sqrt(T)


@pytest.mark.filterwarnings("ignore:.*jumps")
@pytest.mark.parametrize("more", ["", "model.beta=0.65", "population=500", "limits.hold=5", "experiment=hospital"])
def test_it_is_the_planner_while_that_leads(more):
    runs = played(f"policy=guarded baselines=[planner] comparators=[] horizon=40 {more}").trajectories
    assert runs["guarded"].controls.equal(runs["planner"].controls)


def test_the_trusted_expert_keeps_its_weight_for_root_T_steps_at_any_scale():
    for scale in (1e-9, 1, 1e9):
        scenario = Scenario(SIR, popctrl.WeightedCost(SIR, {"prevention": scale, "contact": -scale}), 100)
        run = simulate(scenario, Guarded(SIR, 100, [ConstantPolicy(SIR, ALWAYS), ConstantPolicy(SIR, NEVER)]))
        close(run.controls[0, :, 0], (2 - torch.arange(100).double() / 10).clamp(0, 1), 1e-12)


def test_a_dreadful_expert_does_not_hide_a_good_one():
    model = popctrl.LDS([[0.5]], [[1.0]])
    scenario = Scenario(model, popctrl.TrackingCost(model), 100)
    run = simulate(scenario, Guarded(model, 100, [ConstantPolicy(model, [u]) for u in (1, 1000, 0)]))
    assert not run.controls[0, 30:].any()


def test_it_steers_the_real_state_of_an_unstable_system():
    line = "experiment=lds dynamics.A=[[1.2,0.2],[0,1.1]] policy=guarded baselines=[lqr] comparators=[]"
    costs = totals(f"{line} policy.policies=[lqr,gpc]")
    assert costs["guarded"] < 0.5 * costs["lqr"]


@pytest.mark.filterwarnings("ignore:.*jumps")
def test_the_adversary_charges_the_planner_most_and_the_guard_escapes():
    run = played("experiment=adversary horizon=100 comparators=[constant]")
    planner, regrets = run.trajectories["planner"], run.summary["policies"]
    close(planner.costs, planner.controls.amax(-1), 1e-15)
    assert regrets["guarded"]["regret"]["constant"] < 0.35 * regrets["planner"]["regret"]["constant"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*jumps")
def test_its_regret_grows_as_the_root_of_the_horizon():
    def regret(horizon):
        run = played(f"experiment=adversary horizon={horizon} baselines=[] comparators=[constant]")
        return run.summary["policies"]["guarded"]["regret"]["constant"]

    assert math.log(regret(3200) / regret(400), 8) <= 0.65


class Spell(popctrl.Policy):
    """Half prevention during some steps, reached and left by a tenth a step."""

    def __init__(self, first, last):
        super().__init__(SIR)
        self.first, self.last = first, last

    def reset(self, x):
        super().reset(x)
        self.register_buffer("t", torch.tensor(0.0).double())

    def forward(self, x):
        u = (min(self.t - self.first, self.last - self.t) / 10).clamp(0, 0.5)
        return torch.stack([u, 1 - u]).expand(*x.shape[:-1], 2)

    def observe(self, step):
        self.t += 1


@pytest.mark.parametrize(
    ("limit", "charged", "spells"),
    [("budget", "contact", [(0, 25), (22, 47)]), ("change.prevention", "prevention", [(0, 15), (0, 0)])],
)
def test_it_keeps_limits_that_a_plain_mean_of_its_experts_would_break(limit, charged, spells):
    limits = Limits(SIR, upper={"prevention": 0.5}, budget=10, change={"prevention": 0.1})
    scenario = Scenario(SIR, popctrl.WeightedCost(SIR, {charged: 1}), 64, limits=limits)

    def broken(policy):
        run = simulate(scenario, policy)
        return [found.limit for found in limits.violations(run.states, run.controls)]

    assert not any(broken(Spell(*spell)) for spell in spells)
    assert limit in broken(Guarded(SIR, 64, [Spell(*spell) for spell in spells]))
    assert not broken(Guarded(SIR, 64, [Spell(*spell) for spell in spells], limits))
    with pytest.raises(popctrl.PopctrlError, match="cannot honour .*limits.budget"):
        popctrl.Experiment(scenario, {"guard": Guarded(SIR, 64, [ConstantPolicy(SIR, NEVER)])})


@pytest.mark.filterwarnings("ignore:.*jumps")
@pytest.mark.parametrize("hold", [1, 3])
def test_it_holds_any_expert_to_the_limits(hold):
    limits = f"limits.upper.prevention=0.6 limits.change.prevention=0.03 limits.budget=14 limits.hold={hold}"
    experts = "policy=guarded policy.policies=[gpc_simplex,full_prevention,best_response]"
    run = played(f"{experts} {limits} horizon=40 disturbance=uniform replicates=2 baselines=[] comparators=[]")
    assert run.summary["policies"]["guarded"]["violations"] == []
    assert run.trajectories["guarded"].controls[..., 0].sum(1).min() > 13


def test_it_takes_its_limits_from_an_expert_and_holds_in_a_users_loop():
    limits = Limits(SIR, hold=4)
    scenario = Scenario(SIR, popctrl.InfectionCost(SIR, c3=100), 24, limits=limits)
    ours, theirs = (
        Guarded(SIR, 24, [ConstantPolicy(SIR, NEVER), popctrl.Planner(SIR, 24, limits=limits)]) for _ in "ab"
    )
    run = simulate(scenario, ours)
    assert theirs.limits is limits and run.controls[0, -1, 0] > 0
    close(drive(theirs, scenario, 23), run.states[:, -1], 1e-6)


@pytest.mark.filterwarnings("ignore:.*jumps")
@pytest.mark.parametrize(
    ("more", "ignored"),
    [
        ("cost.running=prevention limits.ceiling.I=0.15", "limits.ceiling.I"),
        ("cost.running=prevention cost.terminal=100*R", "the terminal cost"),
    ],
)
def test_an_expert_that_ignores_what_lies_ahead_gets_no_weight(more, ignored):
    with pytest.warns(popctrl.PopctrlWarning, match=f"ConstantPolicy does not plan for {ignored}"):
        line = "policy=guarded policy.policies=[mpc,idle] baselines=[mpc] comparators=[] horizon=30 cost=formula"
        runs = played(f"{line} {more}").trajectories
    assert runs["guarded"].controls.equal(runs["mpc"].controls) and runs["mpc"].controls[0, :, 0].sum() > 8


def test_its_experts_learn_of_a_control_that_was_overruled():
    cost, x = popctrl.InfectionCost(SIR), tensor([0.9, 0.1, 0])
    guard, planner = Guarded(SIR, 30), popctrl.Planner(SIR, 30)
    for asked, u in [(False, NEVER)] * 3 + [(True, [0.3, 0.7])] * 3:
        for policy in (guard, planner):
            if asked:
                policy.act(x)
            policy.observe(popctrl.Step(x, u, cost, SIR(x, tensor(u))))
        x = SIR(x, tensor(u))
    for state in (x, tensor([0.2, 0.1, 0.7])):
        close(guard.act(state), planner.act(state), 1e-6)


@pytest.mark.parametrize("stop", [1, 8, 13])
def test_it_resumes_while_its_weights_move(stop):
    limits = Limits(SIR, budget=12, hold=3)
    shocks = popctrl.UniformDisturbance(SIR)
    scenario = Scenario(SIR, popctrl.InfectionCost(SIR, c3=100), 25, disturbance=shocks, limits=limits, replicates=2)
    first, second = (Guarded(SIR, 25, [partial(Spell, 30, 40), partial(popctrl.GPCSimplex)], limits) for _ in "ab")
    saved = {}
    whole = simulate(scenario, first, [lambda run: saved.update({run.steps: copy.deepcopy(first.state_dict())})])
    second.load_state_dict(saved[stop])
    assert simulate(scenario, second, resume=whole[:stop]).controls.equal(whole.controls)
    assert whole.controls[..., 0].max() > 0 and pickle.loads(pickle.dumps(first)).weights.equal(first.weights)


class Broken(popctrl.Policy):
    def __init__(self, control):
        super().__init__()
        self.control = control

    def forward(self, x):
        return self.control


@pytest.mark.parametrize(
    ("control", "message"),
    [(tensor([[2, -1]]), "a control outside"), (tensor([0, 1]), "the shape"), (None, "a NoneType")],
)
def test_an_expert_that_fails_is_named(control, message):
    with pytest.raises(popctrl.PopctrlError, match=f"expert 2, Broken, gave {message}"):
        simulate(Scenario(SIR, popctrl.InfectionCost(SIR), 3), Guarded(SIR, 3, [ConstantPolicy(SIR), Broken(control)]))


def test_a_counterfactual_state_that_blows_up_is_named():
    model = popctrl.LDS([[1e30]], [[1.0]])
    guard = Guarded(model, 20, [popctrl.LinearPolicy(model, [[-1e30]]), ConstantPolicy(model)])
    with pytest.raises(popctrl.PopctrlError, match="expert 2, ConstantPolicy, has reached a counterfactual state"):
        simulate(Scenario(model, popctrl.TrackingCost(model), 20, initial_state=[1]), guard)


def test_experts_that_cannot_be_are_refused():
    rule, other = ConstantPolicy(SIR), popctrl.Planner(popctrl.RockPaperScissors(), 5)
    for experts, message in (([rule, rule], "twice"), ([rule, other], "same states"), ([rule, len], "give a popctrl")):
        with pytest.raises(popctrl.PopctrlError, match=f"policies.1: .*{message}"):
            Guarded(SIR, 5, experts)


@pytest.mark.parametrize(
    ("size", "problem"), [("horizon=60000", "exact replay"), ("horizon=20000 replicates=100", "GiB")]
)
def test_a_run_that_is_too_large_names_the_experts_keys(cli, size, problem):
    message = cli(f"policy=guarded baselines=[] comparators=[] {size}", fails=True).err
    assert problem in message and "policy.window" not in message
    planner, gpc = popctrl.compose(["policy=guarded", message.split('"')[1]]).policies["guarded"].policies
    assert (planner.lookahead, gpc.window) == (30, 200)


def test_the_usual_experts_suit_the_model():
    def kinds(model):
        return [type(expert) for expert in Guarded(model, 5).policies]

    assert kinds(SIR) == [popctrl.Planner, popctrl.GPCSimplex]
    assert kinds(popctrl.LDS([[0.5]], [[1]])) == [popctrl.Planner, popctrl.GPC]
    narrow = popctrl.SIR()
    narrow.control_set = popctrl.ControlSet(2, upper=[0.5, 1])
    with pytest.warns(popctrl.PopctrlWarning, match="guarded by doing nothing"):
        assert kinds(narrow) == [popctrl.Planner, ConstantPolicy]


def test_experts_by_name_are_stored_whole_and_their_weights_shown(cli):
    experts = "policy.policies=[idle,{mpc:{lookahead:4}},gpc_simplex]"
    cli(f"{QUICK} policy=guarded {experts} cost.c3=100 optimizer=adaptive hydra.run.dir=run")
    stored = popctrl.load_run("run").config["policy"]["policies"]
    assert (stored[1]["lookahead"], stored[1]["nominal_cost"]["c3"]) == (4, 100)
    events = EventAccumulator("run/tb/guarded").Reload()
    names = "1_ConstantPolicy", "2_Planner", "3_GPCSimplex"
    weights = tensor([[event.value for event in events.Scalars(f"weights/{name}")] for name in names])
    close(weights.sum(0), torch.ones(12), 1e-6)
    assert weights[0, 0] == 1 and weights[0, -1] < 0.5


def test_it_advises_from_todays_state(cli):
    table = f"data.path={ROOT / 'examples' / 'outbreak.csv'} data.columns={{I:ill}} data.population=50000"
    for policy in ("guarded", "planner"):
        cli(f"advise {table} data.end=2025-03-20 horizon=8 figures=false policy={policy} hydra.run.dir={policy}")
    assert summary("guarded")["advice"] == summary("planner")["advice"] | {"policy": "guarded"}
