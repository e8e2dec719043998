"""`disturbance=adversary`: its shocks raise the regret, are the same for every policy, and cannot be read ahead."""

import gc
import itertools
import types
from functools import partial

import numpy as np
import pytest
import torch
from support import close, summary, tensor

import popctrl
from popctrl import AdversarialDisturbance, ConstantPolicy, GPCSimplex, PopctrlError, PopctrlWarning, Scenario

pytestmark = pytest.mark.filterwarnings("ignore:The adversary chose")
BRIEF = "baselines=[] comparators=[constant] horizon=30 disturbance=adversary disturbance.rehearsals=2"


def regrets(scenario, policy):
    best = popctrl.best_in_hindsight(scenario, ["constant"])["constant"]
    return best.regret(popctrl.simulate(scenario, policy))[:, -1]


def composed(line):
    experiment = popctrl.compose(line.split())
    return experiment.scenario, next(iter(experiment.policies.values()))


@pytest.mark.parametrize(
    ("setting", "gamma", "rival"),
    [
        ("experiment=simplex_lds", 0.2, "dirichlet"),
        pytest.param("experiment=simplex_lds", 0.2, "uniform", marks=pytest.mark.slow),
        pytest.param("experiment=simplex_lds policy=uniform", 0.2, "dirichlet", marks=pytest.mark.slow),
        pytest.param("experiment=sir", 0.01, "dirichlet", marks=pytest.mark.slow),
        pytest.param("experiment=rps", 0.05, "dirichlet", marks=pytest.mark.slow),
    ],
)
def test_its_shocks_give_more_regret_than_the_worst_of_100_random_draws(setting, gamma, rival):
    common = f"{setting} baselines=[] disturbance.gamma={gamma}"
    chosen, policy = composed(f"{common} disturbance=adversary")
    drawn, _ = composed(f"{common} disturbance={rival} replicates=100")
    assert (chosen.gamma == gamma).all() and (drawn.gamma == gamma).all()
    assert regrets(chosen, policy) > regrets(drawn, policy).max()


class EveryCorner(popctrl.Disturbance):
    """Each replicate gets the next of all sequences of these corners."""

    def __init__(self, corners, gamma, horizon):
        super().__init__()
        self.gamma, self.sequences = gamma, itertools.product(corners, repeat=horizon)

    def forward(self, horizon, rng):
        return tensor([self.gamma] * horizon), tensor(next(self.sequences))


@pytest.mark.parametrize(
    ("model", "corners", "policy"),
    [
        (popctrl.SimplexLDS([[0.9, 0.3], [0.1, 0.7]], np.eye(2), 0.3, 0.3), np.eye(2).tolist(), partial(GPCSimplex)),
        (popctrl.LDS([[0.8]], [[1.0]]), [[-1.0], [1.0]], partial(popctrl.LinearPolicy, K=[[-0.6]])),
    ],
)
def test_it_is_no_milder_than_any_sequence_of_corners(model, corners, policy):
    policy = policy(model, 8) if model.on_simplex else policy(model)
    cost = popctrl.TrackingCost(model, [0.6, 0.4] if model.on_simplex else [0.0])
    chosen = Scenario(model, cost, 8, disturbance=AdversarialDisturbance(policy, 0.4))
    every = Scenario(model, cost, 8, disturbance=EveryCorner(corners, 0.4, 8), replicates=2**8)
    assert chosen.inflow.abs().max() <= 0.4
    assert regrets(chosen, policy) >= regrets(every, policy).max() - 1e-7


def test_it_raises_the_regret_and_not_the_cost():
    """Pushing the state from the target costs most, but then the policy's control is the best one."""
    model = popctrl.SimplexLDS(np.eye(2), np.eye(2), 0.3, 0.3)
    policy, cost = ConstantPolicy(model, [0.3, 0]), popctrl.TrackingCost(model, [0.8, 0.2], control_weight=0)
    scenario = Scenario(model, cost, 30, disturbance=AdversarialDisturbance(policy, 0.5))
    costly = scenario.rebuilt(disturbance=popctrl.BernoulliDisturbance(model, 0.5, 1, [0, 1]))
    assert popctrl.simulate(costly, policy).total_cost > popctrl.simulate(scenario, policy).total_cost
    assert regrets(costly, policy) < 1e-9 < 1 < regrets(scenario, policy)


@pytest.mark.parametrize(
    "setting",
    [
        "experiment=rps_random_cost replicates=2",
        "model.beta=0.3 optimizer.lr=0.5 limits.hold=3 hidden_inputs.theta=0.2",
        pytest.param("policy=mpc horizon=10 limits.budget=2 model.beta=0.3", marks=pytest.mark.slow),
    ],
)
def test_the_run_repeats_the_rehearsal(setting):
    with pytest.warns(PopctrlWarning, match="Worse shocks may exist") as said:
        scenario, policy = composed(f"{BRIEF} {setting}")
    (text,) = [str(each.message) for each in said if "adversary chose" in str(each.message)]
    rehearsed = float(text.partition(" control was ")[2].split()[0])
    assert float(regrets(scenario, policy).mean()) == pytest.approx(rehearsed, rel=1e-3)


def test_a_rehearsal_hides_what_the_run_hides():
    seen = []

    class Witness(popctrl.PolicyWrapper):
        reads_state = False

        def observe(self, step):
            with pytest.raises(PopctrlError):
                step.cost(step.state, step.control)
            seen.append(step.report is not None)

    sir, hidden = popctrl.SIR(), {"feedback": "bandit", "observation": popctrl.Reports(error=0.01)}
    shocks = AdversarialDisturbance(Witness(ConstantPolicy(sir)), rehearsals=1)
    with pytest.warns(PopctrlWarning, match="draws individuals and reports anew"):
        Scenario(sir, popctrl.InfectionCost(sir), 5, disturbance=shocks, **hidden)
    assert len(seen) >= 5 and all(seen)


@pytest.mark.slow
def test_the_shocks_depend_on_the_seed_and_the_target_alone():
    line = f"{BRIEF} experiment=rps_random_cost"
    own, other = composed(f"{line} replicates=2")[0].inflow, "policy=best_response"
    assert composed(f"{line} {other} disturbance.against=gpc_simplex")[0].inflow.equal(own[:1])
    assert not composed(f"{line} {other}")[0].inflow.equal(own[:1])
    assert not composed(f"{line} seed=1")[0].inflow.equal(own[:1])


def reachable(root):
    """Yield every object that can be reached from `root`, but not through a module or a class."""
    seen, waiting = set(), [root]
    while waiting:
        if id(item := waiting.pop()) not in seen and not isinstance(item, type | types.ModuleType):
            seen.add(id(item))
            yield item
            is_function = isinstance(item, types.FunctionType)
            waiting += [item.__closure__, item.__defaults__] if is_function else gc.get_referents(item)


def knows_the_shocks(root, scenario):
    """Return whether `root` leads to the scenario, its adversary, or numbers that hold its last shocks."""
    last = scenario.inflow[0, -8:].numpy()
    patterns = [last.tobytes(), (last / float(scenario.gamma[0, 0])).tobytes()]
    for item in reachable(root):
        if isinstance(item, torch.Tensor):
            item = torch.empty(0, dtype=torch.uint8).set_(item.untyped_storage()).numpy()
        is_array = isinstance(item, np.ndarray) and any(pattern in item.tobytes() for pattern in patterns)
        if is_array or isinstance(item, Scenario | AdversarialDisturbance):
            return True
    return False


def test_no_policy_is_built_with_anything_that_leads_to_the_shocks():
    experiment = popctrl.compose(f"experiment=simplex_lds {BRIEF} baselines=[mpc,guarded]".split())
    assert knows_the_shocks({"a view": experiment.scenario.inflow[:, :1]}, experiment.scenario)
    assert not knows_the_shocks(experiment.policies, experiment.scenario)


def test_a_policy_learns_nothing_from_the_rehearsals_and_is_shown_no_later_shock():
    class Hoarder(popctrl.Policy):
        """It keeps all that it is ever shown, also from one run to the next."""

        def __init__(self, dynamics):
            super().__init__(dynamics)
            self.dynamics, self.hoard = dynamics, []

        def forward(self, x):
            return x.new_tensor([0.5, 0.5]).expand(len(x), 2)

        def observe(self, step):
            self.hoard.append(step)

    sir = popctrl.SIR()
    policy = Hoarder(sir)
    scenario = Scenario(sir, popctrl.InfectionCost(sir), 30, disturbance=AdversarialDisturbance(policy, rehearsals=2))
    assert policy.hoard == [] and policy.first_state is None
    popctrl.simulate(scenario, policy)
    assert len(policy.hoard) == 30 and not knows_the_shocks(policy, scenario)


def test_a_stopped_run_resumes_with_the_same_shocks(cli, monkeypatch):
    line = f"experiment=simplex_lds {BRIEF} figures=false tensorboard=false"
    cli(f"{line} hydra.run.dir=whole")
    with monkeypatch.context() as patch:
        patch.setattr("popctrl.experiments.runner.Runner._search", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        cli(f"{line} hydra.run.dir=stopped", fails=True)
    assert summary("stopped")["status"] != summary("whole")["status"]
    cli("resume stopped")
    whole, resumed = (popctrl.load_run(name) for name in ("whole", "stopped"))
    close(resumed.comparators["constant"].states, whole.comparators["constant"].states, 0)


def test_it_warns_if_no_constant_control_keeps_the_limits():
    sir = popctrl.SIR()
    shocks = AdversarialDisturbance(ConstantPolicy(sir), 0.01, rehearsals=1)
    with pytest.warns(PopctrlWarning, match="does a constant control keep the limits"):
        limits = popctrl.Limits(sir, ceiling={"S": 0.1})
        Scenario(sir, popctrl.InfectionCost(sir), 3, disturbance=shocks, limits=limits)


def test_it_warns_if_no_shock_makes_the_policy_lose():
    sir = popctrl.SIR()
    shocks = AdversarialDisturbance(ConstantPolicy(sir, [0, 1]), rehearsals=1)
    with pytest.warns(PopctrlWarning, match="may have chosen mild ones"):
        Scenario(sir, popctrl.FormulaCost(sir, "prevention"), 5, disturbance=shocks)


def test_it_needs_a_policy_and_a_scenario():
    sir = popctrl.SIR()
    with pytest.raises(PopctrlError, match=r"disturbance\.against: got 'planner'; give a popctrl\.Policy"):
        Scenario(sir, popctrl.InfectionCost(sir), 3, disturbance=AdversarialDisturbance("planner"))
    with pytest.raises(PopctrlError, match="Give it directly to a Scenario"):
        AdversarialDisturbance(ConstantPolicy(sir))(3, np.random.default_rng(0))
