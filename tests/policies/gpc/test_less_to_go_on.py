"""The variants for bandit costs, unknown dynamics and partial observation, against simulations of what they claim."""

import ast
import dataclasses
import importlib.util
import inspect
import math
import warnings
from functools import partial

import pytest
import torch
from support import close, tensor

import popctrl
from popctrl import (
    GPCBandit,
    GPCPartial,
    GPCSysId,
    MirrorDescent,
    PopctrlError,
    PopctrlWarning,
    Reports,
    Scenario,
    SimplexLDS,
    simulate,
)

FROZEN = partial(MirrorDescent, lr=0.0)
OUTPUTS = Reports(levels=["s1", "y"], gamma=True)
OF_OUTPUTS = "(s1 - 0.4)^2 + (y - 0.3)^2 + 0.1 * u1^2"


def system(seed=3, low=0.4, high=0.4):
    return popctrl.with_observables(SimplexLDS("random", "random", low, high, size=4, seed=seed), {"y": "s2 + s4"})


def scenario(model, horizon, cost=OF_OUTPUTS, **options):
    shocks = options.pop("disturbance", popctrl.DirichletDisturbance(model, gamma=0.2))
    return Scenario(model, popctrl.FormulaCost(model, cost), horizon, disturbance=shocks, **options)


def build(kind, model, horizon, **options):
    return kind(model, horizon, *[OUTPUTS] * issubclass(kind, GPCPartial), **options)


def seen_by(kind):
    return {GPCBandit: {"feedback": "bandit"}, GPCSysId: {}, GPCPartial: {"observation": OUTPUTS}}[kind]


def seeded_run(world, policy, **options):
    torch.manual_seed(0)
    return simulate(world, policy, **options)


@pytest.mark.parametrize("kind", [GPCBandit, GPCSysId, GPCPartial])
def test_a_copy_of_the_file_is_a_plugin_that_uses_only_public_names(kind, tmp_path):
    source = inspect.getsource(inspect.getmodule(kind))
    nodes = list(ast.walk(ast.parse(source)))
    imports = [node for node in nodes if isinstance(node, ast.ImportFrom) and node.module.startswith("popctrl")]
    assert {node.module for node in imports} == {"popctrl"}
    attributes = [node for node in nodes if isinstance(node, ast.Attribute)]
    used = {alias.name for node in imports for alias in node.names}
    used |= {node.attr for node in attributes if getattr(node.value, "id", "") == "popctrl"}
    assert used <= set(popctrl.__all__)
    own = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
    assert not {node.attr for node in attributes if node.attr.startswith("_")} - own
    assert len(source.splitlines()) < 110

    (tmp_path / "copied.py").write_text(source)
    spec = importlib.util.spec_from_file_location("copied", tmp_path / "copied.py")
    spec.loader.exec_module(copied := importlib.util.module_from_spec(spec))
    model, arguments = system(), [OUTPUTS] * (kind is GPCPartial)
    world = scenario(model, 40, replicates=2, **seen_by(kind))
    with warnings.catch_warnings():
        warnings.simplefilter("error", PopctrlWarning)
        ours, theirs = (seeded_run(world, each(model, 40, *arguments)) for each in (kind, vars(copied)[kind.__name__]))
        popctrl.check_policy(vars(copied)[kind.__name__](model, 40, *arguments), world)
    assert ours.controls.equal(theirs.controls)


@pytest.mark.parametrize("kind", [GPCBandit, GPCSysId, GPCPartial])
def test_a_variant_resumes_from_its_state_dict_and_keeps_its_replicates_apart(kind):
    model = system()
    world = scenario(model, 40, replicates=3, **seen_by(kind))
    policy, saved = build(kind, model, 40), {}

    def keep(so_far):
        if so_far.steps == 17:
            saved.update(run=so_far, state=popctrl.core.copying.copy_of(policy.state_dict()))

    whole = seeded_run(world, policy, observers=[keep])
    fresh = build(kind, model, 40)
    fresh.load_state_dict(saved["state"])
    assert simulate(world, fresh, resume=saved["run"]).controls.equal(whole.controls)
    alone = seeded_run(world.redrawn(world.seed, 1), build(kind, model, 40))
    close(alone.controls[0], whole.controls[0], 1e-9)


def losses_and_their_truth(policy, world, z):
    """Return the policy's loss at `z` at each step, and the costs of playing `phi_t z` all along in a plain loop."""
    claimed, controls, loss = [], [], policy.loss

    def spy(at, cost):
        claimed.append(loss(z, cost).detach())
        controls.append(policy.control_of(z).detach())
        return loss(at, cost)

    policy.loss = spy
    seeded_run(world, policy)
    model, x, true = world.dynamics, world.initial_state, []
    for t, u in enumerate(controls[: world.horizon]):
        true.append(world.cost_at(t + 1)(x, u))
        moved = (1 - u.sum(-1, keepdim=True)) * x @ model.A.T + u @ model.B.T
        x = (1 - world.gamma[:, t, None]) * moved + world.inflow[:, t]
    return torch.stack(claimed[: world.horizon]), torch.stack(true)


def random_z(policy, world):
    policy.reset(world.initial_state)
    return 0.4 * (3 * torch.randn(policy.z.shape, generator=torch.Generator().manual_seed(1))).double().softmax(-1)


@pytest.mark.parametrize("hold", [1, 3])
@pytest.mark.parametrize("reports", [OUTPUTS, Reports({"y": 0.5}, levels=["y", "s1"], gamma=True)])
def test_the_loss_under_partial_observation_is_the_cost_of_playing_z_all_along(reports, hold):
    model = system()
    options = {"disturbance": popctrl.BernoulliDisturbance(model, probability=0.5, gamma=0.3, w=[0, 0.5, 0.5, 0])}
    world = scenario(model, 30, replicates=2, observation=reports, limits=popctrl.Limits(model, hold=hold), **options)
    policy = GPCPartial(model, 30, reports)
    claimed, true = losses_and_their_truth(policy, world, random_z(policy, world))
    close(claimed, true, 1e-12)


def test_the_features_under_partial_observation_are_the_reports_of_the_uniform_control():
    model, signals = system(), []
    world, policy = scenario(model, 30, observation=OUTPUTS), GPCPartial(model, 30, OUTPUTS)
    simulate(world, policy, [lambda _: signals.append(policy.signals[0, 0, :2] * 2)])
    x = simulate(world, popctrl.ConstantPolicy(model)).states[0, 1:]
    close(torch.stack(signals[:-1]), torch.stack([x[:, 0], x[:, 1] + x[:, 3]], -1), 1e-12)


def test_without_shocks_the_identified_loss_becomes_the_true_one():
    model = system()
    world = scenario(model, 300, disturbance=None)
    policy = GPCSysId(model, 300, optimizer=FROZEN)
    claimed, true = losses_and_their_truth(policy, world, random_z(policy, world))
    close(claimed[-20:], true[-20:], 2e-3 * float(true[-20:].mean()))
    assert (claimed[1:4] - true[1:4]).abs().max() > 1e-2 * true[1:4].mean()


@pytest.mark.slow
def test_the_identified_jacobians_of_a_free_strength_are_those_of_autograd():
    model = system(low=0.1, high=0.8)
    world, policy = scenario(model, 500, disturbance=None), GPCSysId(model, 500)
    seeded_run(world, policy)
    x, u = tensor([[0.1, 0.2, 0.3, 0.4]]), tensor([[0.2, 0.1, 0.0, 0.2]])
    A, B = policy.jacobians(popctrl.Step(x, u, None, model(x, u), torch.zeros(1).double()))
    true_A, true_B = torch.autograd.functional.jacobian(model, (x[0], u[0]))
    close(B[0], true_B, 0.01)
    close(A[0].diff(dim=-1), true_A.diff(dim=-1), 0.03)  # a state only moves by differences of distributions


def test_the_identifying_policy_keeps_nothing_of_the_matrices_that_it_is_given():
    model, other = system(), system(seed=4)
    world = scenario(model, 30)
    assert seeded_run(world, GPCSysId(model, 30)).controls.equal(seeded_run(world, GPCSysId(other, 30)).controls)
    for held in GPCSysId(model, 30).buffers():
        assert not (held.shape == model.A.shape and (held.allclose(model.A) or held.allclose(model.B)))


@pytest.mark.parametrize("controls", [popctrl.ControlSet(3, 0.5, 0.5), popctrl.ControlSet(3, 0.2, 0.9), "dials"])
def test_the_bandit_estimate_has_the_mean_of_the_gradient_of_a_linear_cost(controls):
    class Still(popctrl.Dynamics):
        state_names, control_names = ("a", "b"), ("p", "q", "r")
        control_set = popctrl.Dials([0, -1, 0], [1, 2, 0.5]) if controls == "dials" else controls

        def forward(self, x, u):
            return x + 0 * u[..., :1]

    model, slopes, count = Still(), [], 20_000
    world = scenario(model, 12, "p - 2 * q + 4 * r", disturbance=None, replicates=1)
    policy = GPCBandit(model, 12, block=2, exploration=0.3, optimizer=FROZEN)
    torch.manual_seed(0)
    x = world.initial_state.expand(count, -1)
    for _ in range(12):
        u = policy.act(x)
        policy.observe(popctrl.Step(x, u, None, x, paid=u @ tensor([1, -2, 4])))
        slopes.append(policy.slope.clone())
    assert not slopes[-2].any()
    gradient = tensor([1, -2, 4])
    if model.control_set.min_strength == model.control_set.max_strength:
        gradient -= gradient.mean()  # no control moves along (1, 1, 1)
    assert ((slopes[-1].mean(0) - gradient).abs() < 4 * slopes[-1].std(0) / math.sqrt(count)).all()
    assert (slopes[-1].std(0) / math.sqrt(count)).max() < 0.15


def test_the_bandit_plays_the_same_when_it_could_have_read_the_function():
    model = system()
    full, bandit = (scenario(model, 60, replicates=2, feedback=kind) for kind in ("full", "bandit"))
    close(seeded_run(full, GPCBandit(model, 60)).controls, seeded_run(bandit, GPCBandit(model, 60)).controls, 1e-12)


@pytest.mark.parametrize(
    ("model", "reports", "cause"),
    [
        (popctrl.SIR(), Reports(), "simplex_lds"),
        (system(low=0.1), OUTPUTS, "min_strength equal to max_strength"),
        (popctrl.with_inputs(system(), {"B": [system(k).B.tolist() for k in range(9)]}), OUTPUTS, "change with time"),
        (popctrl.with_observables(system(), {"v": "s1 * s2"}), Reports(levels=["v"]), "linear in the state"),
        (system(), Reports(delay=0.5), "observation.delay"),
        (system(), Reports(new=["s1"]), "observation.new"),
    ],
)
def test_partial_observation_refuses_what_its_loss_does_not_cover(model, reports, cause):
    with pytest.raises(PopctrlError, match=cause):
        GPCPartial(model, 9, reports)


@pytest.mark.parametrize(
    ("reports", "cost", "cause"),
    [
        (OUTPUTS, "s2^2", "states that the reports leave open"),
        (Reports(levels=["s1", "y"]), OF_OUTPUTS, "observation.gamma=true"),
        (Reports(levels=["s1", "y"], gamma=True, error=0.01), OF_OUTPUTS, "face value"),
    ],
)
def test_partial_observation_warns_where_its_loss_is_not_exact(reports, cost, cause):
    with pytest.warns(PopctrlWarning, match=cause):
        simulate(scenario(system(), 5, cost, observation=reports), GPCPartial(system(), 5, reports))


def test_the_defaults_of_the_configs_are_those_of_python():
    for name, kind in (("gpc_bandit", GPCBandit), ("gpc_sysid", GPCSysId), ("gpc_partial", GPCPartial)):
        experiment = popctrl.compose(["experiment=simplex_lds", f"policy={name}", "horizon=40", "baselines=[]"])
        world = experiment.scenario
        own = kind(world.dynamics, 40, *[Reports()] * (kind is GPCPartial))
        assert seeded_run(world, experiment.policies[name]).controls.equal(seeded_run(world, own).controls)


def test_the_optimizer_of_a_variant_is_chosen_by_name():
    words = ["experiment=simplex_lds", "policy=gpc_sysid", "policy.optimizer=mirror_descent", "horizon=3"]
    experiment = popctrl.compose(words)
    simulate(experiment.scenario, policy := experiment.policies["gpc_sysid"])
    assert type(policy.optimizer) is MirrorDescent
    words[2] = "policy.optimizer={mirror_descent:{lr:0.5}}"
    experiment = popctrl.compose(words)
    simulate(experiment.scenario, policy := experiment.policies["gpc_sysid"])
    assert type(policy.optimizer) is MirrorDescent and policy.optimizer.param_groups[0]["lr"] == 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("words", "most"),
    [
        ("experiment=simplex_lds policy=gpc_bandit feedback=bandit", 130),
        ("experiment=simplex_lds policy=gpc_sysid", 130),
        ("experiment=partial_observation", 5),
    ],
)
def test_the_regret_of_a_long_run_is_small_and_grows_slowly(words, most):
    def regret(horizon):
        run = popctrl.compose(f"{words} horizon={horizon} replicates=8 baselines=[] comparators=[constant]".split())
        (totals,) = run.play().results.policies.values()
        return totals.regret["constant"]

    short, long = regret(1000), regret(16000)
    assert long <= most
    assert long <= 0 or math.log(long / short) / math.log(16) <= 0.75


def test_a_wrapped_policy_is_given_the_reports_and_a_guard_refuses_it():
    words = ["experiment=partial_observation", "horizon=12", "comparators=[]", "optimizer=adaptive"]
    inner = "+policy.policy={_target_:popctrl.GPCPartial}"
    wrapper = [
        "policy=uniform",
        "~policy.control",
        "policy._target_=popctrl.PolicyWrapper",
        inner,
        "baselines=[gpc_partial]",
    ]
    wrapped, plain = popctrl.compose([*words, *wrapper]).play().trajectories.values()
    assert wrapped.controls.equal(plain.controls)
    with pytest.raises(PopctrlError, match="reads the real reports"):
        popctrl.compose([*words, "policy=guarded", "policy.policies=[gpc_partial,uniform]"])
    with pytest.raises(PopctrlError, match="gpc_sysid needs to see the state"):
        popctrl.compose([*words, "policy=gpc_sysid"])


class Keywords(popctrl.GPCSimplex):
    def __init__(self, dynamics, horizon, **options):
        super().__init__(dynamics, horizon, **options)

    def gradient(self, z, cost):
        return 2 * super().gradient(z, cost)


def test_a_variant_that_misses_the_optimizer_is_named_although_a_baseline_takes_it():
    words = ["horizon=5", "policy=uniform", "~policy.control", f"policy._target_={__name__}.Keywords"]
    with pytest.warns(PopctrlWarning, match="optimizer has no effect on Keywords"):
        popctrl.compose([*words, "baselines=[gpc_simplex]", "optimizer=adaptive"])


def test_under_bandit_feedback_a_variant_is_refused_unless_something_can_read_what_was_paid():
    class Surrogate(popctrl.PolicyWrapper):
        def observe(self, step):
            super().observe(dataclasses.replace(step, cost=lambda x, u: step.paid * u[..., 0]))

    model = system()
    world = scenario(model, 6, feedback="bandit")
    with pytest.raises(PopctrlError, match="feedback: Keywords needs the cost function"):
        simulate(world, Keywords(model, 6))
    controls = simulate(world, Surrogate(popctrl.GPCSimplex(model, 6))).controls[0]
    assert controls[-1, 0] < controls[0, 0]
