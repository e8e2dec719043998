"""However a built-in model's map is changed, every method and policy follows the changed map.

Each change turns f into 0.9 x + 0.1 f(x, u), which forgets its past far more slowly. The reference is a model that
shares no code with ours, and that runs without the compiler.
"""

import functools
import itertools

import numpy as np
import pytest
import torch
from scipy.linalg import solve_discrete_are
from support import Given, close, shipped, tensor
from torch import nn

import popctrl
from popctrl.policies.guard.counterfactual_states import closes_gaps

LARGE = 32  # from this many states on, a linear system is scanned
HORIZON = 24  # at the strength 0.95, GPC forgets the steps of an unchanged system after 19


def slowed(x, after):
    return 0.9 * x + 0.1 * after


def by_subclass(model, request):
    class Slow(type(model)):
        def forward(self, x, u):
            return slowed(x, super().forward(x, u))

    model.__class__ = Slow


def by_call(model, request):
    class Slow(type(model)):
        def __call__(self, x, u):
            return slowed(x, super().__call__(x, u))

    model.__class__ = Slow


def by_instance(model, request):
    forward = model.forward
    model.forward = lambda x, u: slowed(x, forward(x, u))


def by_hook(model, request):
    model.register_forward_hook(lambda _, inputs, after: slowed(inputs[0], after))


def by_global_hook(model, request):
    kind = type(model)
    hook = nn.modules.module.register_module_forward_hook(
        lambda module, inputs, after: slowed(inputs[0], after) if type(module) is kind else None
    )
    request.addfinalizer(hook.remove)


def by_patched_class(model, request):
    owner = next(cls for cls in type(model).__mro__ if "forward" in vars(cls))
    forward = owner.forward
    patched = functools.wraps(forward)(lambda self, x, u: slowed(x, forward(self, x, u)))
    request.getfixturevalue("monkeypatch").setattr(owner, "forward", patched)


CHANGES = [by_subclass, by_call, by_instance, by_hook, by_global_hook, by_patched_class]


@pytest.fixture(params=CHANGES)
def change(request):
    def changed(model):
        request.param(model, request)
        return model

    return changed


def linear(size, on_simplex):
    rng = np.random.default_rng(size)
    A, B = rng.dirichlet(np.ones(size), size).T, rng.dirichlet(np.ones(size) / 4, 2).T
    return popctrl.SimplexLDS(A, B, 0.95, 0.95) if on_simplex else popctrl.LDS(A / 2, B)


class Reference(popctrl.Dynamics):
    def __init__(self, size):
        super().__init__()
        system = linear(size, True)
        self.state_names, self.control_names = system.state_names, system.control_names
        self.control_set, self.idle_control = system.control_set, system.idle_control
        self.P, self.Q = system.A, system.B

    def forward(self, x, u):
        return slowed(x, (1 - u.sum(-1, keepdim=True)) * (x @ self.P.T) + u @ self.Q.T)


def written_out(size):
    """The changed system on R^n, as its matrices."""
    system = linear(size, False)
    return popctrl.LDS(slowed(torch.eye(size, dtype=torch.float64), system.A), 0.1 * system.B)


def scenario_of(model, horizon):
    size = len(model.state_names)
    shocks = Given([0.02] * horizon, np.random.default_rng(0).dirichlet(np.ones(size), horizon))
    cost = popctrl.WeightedCost(model, quadratic={"s1": 10, "u1": 0.1, "u2": 0.2})
    return popctrl.Scenario(model, cost, horizon, disturbance=shocks, initial_state={"s1": 1})


def with_gradient(states_of, controls):
    controls = controls.clone().requires_grad_()
    states = states_of(controls)
    return torch.cat([states.flatten(), torch.autograd.grad(states.square().sum(), controls)[0].flatten()])


MODELS = {
    **{name: functools.partial(shipped, name) for name in ("sir", "seir", "rps", "selection")},
    "equations": lambda: popctrl.Equations({"a": 0.5, "b": 0.5}, {"u": [0, 1]}, {"a": "-u * a", "b": "u * a"}),
    "small_lds": lambda: linear(3, False),
    "small_simplex": lambda: linear(3, True),
    "large_simplex": lambda: linear(LARGE, True),
}


# The shortcuts tell only linear models from the rest, so the other nonlinear models meet one kind of change each.
@pytest.mark.parametrize(
    ("name", "change"),
    [
        *itertools.product(["sir", "small_lds", "small_simplex", "large_simplex"], CHANGES),
        *zip(["seir", "rps", "selection", "equations"], CHANGES, strict=False),
    ],
    indirect=["change"],
)
def test_every_method_rolls_out_the_changed_map(name, change):
    model, rng = MODELS[name](), np.random.default_rng(0)
    start, controls = tensor(rng.dirichlet(np.ones(len(model.state_names)))), model.control_set.sample([14], rng)

    def by_hand(controls):
        states = [start]
        for u in controls:
            states.append(slowed(states[-1], model(states[-1], u)))
        return torch.stack(states)

    expected = with_gradient(by_hand, controls)
    popctrl.roll_out(model, start, controls, method="native")  # code from before the change must not be used again
    change(model)
    for method in ("auto", "native", "parallel", "loop"):
        close(
            with_gradient(functools.partial(popctrl.roll_out, model, start, method=method), controls), expected, 1e-13
        )


def played(model, make, horizon):
    return popctrl.simulate(scenario_of(model, horizon), make(model, horizon)).controls


RUNS = {
    "gpc": lambda model: played(model, popctrl.GPCSimplex, HORIZON),
    "planner": lambda model: played(model, popctrl.Planner, 8),
    "comparator": lambda model: (
        popctrl.best_in_hindsight(scenario_of(model, 8), ["constant"])["constant"].trajectory.controls
    ),
}


def gain_of(model):
    first = torch.linspace(0, 0.95, len(model.state_names), dtype=torch.float64)
    return torch.stack([first, 0.95 - first])


@functools.cache
def reference_run(name, size):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("popctrl.native.machine.is_switched_off", lambda: True)
        return RUNS[name](Reference(size))


@pytest.mark.parametrize(
    ("size", "change"), [*itertools.product([3], CHANGES), (LARGE, by_subclass), (LARGE, by_hook)], indirect=["change"]
)
@pytest.mark.parametrize("name", RUNS)
def test_policies_and_comparators_act_on_the_changed_map(name, size, change):
    close(RUNS[name](change(linear(size, True))), reference_run(name, size), 1e-12 if name == "gpc" else 1e-7)


@pytest.mark.parametrize("size", [3, LARGE])
def test_lqr_regulates_the_changed_system(size, change):
    A, B = written_out(size).A.numpy(), written_out(size).B.numpy()
    P = solve_discrete_are(A, B, np.eye(size), np.eye(2))
    model = change(linear(size, False))
    with pytest.warns(popctrl.PopctrlWarning, match="Jacobians at the origin"):
        close(popctrl.LQR(model).K, -np.linalg.solve(np.eye(2) + B.T @ P @ B, B.T @ P @ A), 1e-10)


@pytest.mark.filterwarnings("ignore:.*Jacobians at the origin")
def test_classic_gpc_acts_on_the_changed_system(change):
    expected = played(written_out(3), popctrl.GPC, 12)
    close(played(change(linear(3, False)), popctrl.GPC, 12), expected, 1e-10)


@pytest.mark.filterwarnings("ignore:.*Jacobians at the origin")
def test_lqr_and_the_scan_follow_a_changed_retained_share():
    class Leaky(popctrl.LDS):
        def retained(self, u):
            return super().retained(u) / 2

    system = linear(LARGE, False)
    leaky, halved = Leaky(system.A, system.B), popctrl.LDS(system.A / 2, system.B)
    close(popctrl.LQR(leaky).K, popctrl.LQR(halved).K, 1e-12)
    problem = torch.ones(LARGE, dtype=torch.float64), torch.ones(14, 2, dtype=torch.float64)
    close(popctrl.roll_out(leaky, *problem), popctrl.roll_out(halved, *problem, method="loop"), 1e-13)


def test_mixing_is_that_of_the_changed_chain(change):
    system = linear(3, True)
    K = gain_of(system)
    chain = slowed(torch.eye(3, dtype=torch.float64), 0.05 * system.A + system.B @ K)
    assert system.tau_mixes(K, 5) and closes_gaps(system)
    change(system)
    close(system.closed_loop(K), chain, 1e-15)
    assert not system.tau_mixes(K, 5) and not closes_gaps(system)
    scenario = scenario_of(system, 4)
    with pytest.raises(popctrl.PopctrlError, match="no linear policy was found that mixes within 5 steps"):
        popctrl.best_in_hindsight(scenario, [popctrl.BestLinear(scenario, tau=5)])


def test_the_theory_tuning_sees_that_the_changed_chain_mixes_slowly():
    system = linear(3, True)
    plain, changed = (popctrl.SimplexLDS(system.A, system.B) for _ in range(2))
    by_hook(changed, None)
    strengths = [popctrl.GPCSimplexTheory(model, 50, tau=2, lipschitz=1).min_strength for model in (plain, changed)]
    assert strengths == [0, pytest.approx(1 / (96 * 2))]


def test_the_closed_loop_of_a_nonlinear_map_gets_a_warning():
    system = linear(3, True)
    system.register_forward_hook(lambda _, __, after: after.softmax(-1))
    with pytest.warns(popctrl.PopctrlWarning, match="not linear"):
        system.closed_loop(gain_of(system))


@pytest.mark.parametrize("size", [3, LARGE])
@pytest.mark.parametrize(
    "register",
    [
        lambda model: model.register_forward_pre_hook(lambda _, inputs: (inputs[0], inputs[1].flip(-1))),
        lambda model: model.register_full_backward_pre_hook(lambda _, gradients: (gradients[0] / 2,)),
    ],
    ids=["before_forward", "before_backward"],
)
def test_other_hooks_are_run_too(register, size):
    model = linear(size, True)
    start, controls = torch.eye(size, dtype=torch.float64)[0], model.control_set.sample([8], np.random.default_rng(0))

    def rolled_out(method):
        return with_gradient(functools.partial(popctrl.roll_out, model, start, method=method), controls)

    before = rolled_out("native")
    register(model)
    assert (rolled_out("loop") - before).abs().max() > 1e-3
    for method in ("auto", "native", "parallel"):
        close(rolled_out(method), rolled_out("loop"), 1e-13)


def reported(model):
    """The new cases that are reported after each of three steps."""

    class Listener(popctrl.ConstantPolicy):
        def observe(self, step):
            heard.append(step.report.values)

    heard = []
    scenario = popctrl.Scenario(model, popctrl.InfectionCost(model), 3, observation=popctrl.Reports(new=["I"]))
    popctrl.simulate(scenario, Listener(model, "idle"))
    return torch.cat(heard)


# One who assigns to our class's `forward` is in effect editing the class, whose other methods then stay.
outside_the_class = pytest.mark.parametrize(
    "change", [by_subclass, by_call, by_instance, by_hook, by_global_hook], indirect=True
)


@outside_the_class
def test_a_changed_map_does_not_inherit_arrivals(change):
    with pytest.raises(popctrl.PopctrlError, match="does not say what flows into its states"):
        reported(change(popctrl.SIR()))


@outside_the_class
def test_a_changed_map_does_not_inherit_flows(change):
    def drawn(model):
        scenario = popctrl.Scenario(model, popctrl.InfectionCost(model), 3, population=1000)
        return popctrl.simulate(scenario, popctrl.ConstantPolicy(model, "idle")).states

    class Written(popctrl.Dynamics):
        state_names, control_names, initial_state = ("S", "I", "R"), ("prevention", "contact"), (0.9, 0.1, 0)

        def forward(self, x, u):
            s, i, r = x.unbind(-1)
            infected, recovered, waned = 0.5 * u[..., 1] * s * i, 0.03 * i, 0.005 * r
            return x + 0.1 * torch.stack([waned - infected, infected - recovered, recovered - waned], -1)

    assert drawn(change(popctrl.SIR())).equal(drawn(Written()))


def test_a_hook_that_only_watches_keeps_the_arrivals():
    watched = popctrl.SIR()
    watched.register_forward_hook(lambda *_: None)
    assert reported(watched).equal(reported(popctrl.SIR()))


def test_arrivals_may_be_set_on_an_instance():
    model = popctrl.SIR()
    model.arrivals = lambda x, u: 2 * popctrl.SIR().arrivals(x, u)
    close(reported(model), 2 * reported(popctrl.SIR()), 1e-15)
