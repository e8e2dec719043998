"""However a built-in cost's function is changed, the run, the policies and the comparators all use the changed one.

Each change turns c into 2 c + (prevention - 0.7)^2. The reference is that function written out, in a cost that shares
no code with ours, and that runs without the compiler.
"""

import functools

import pytest
import torch
from scipy.special import lambertw
from support import close, tensor
from torch import nn

import popctrl

HORIZON = 8
SIR = popctrl.SIR()


def raised(u, cost):
    return 2 * cost + (u[..., 0] - 0.7) ** 2


def by_subclass(cost):
    class Raised(type(cost)):
        def forward(self, x, u):
            return raised(u, super().forward(x, u))

    cost.__class__ = Raised


def by_call(cost):
    class Raised(type(cost)):
        def __call__(self, x, u):
            return raised(u, super().__call__(x, u))

    cost.__class__ = Raised


def by_instance(cost):
    forward = cost.forward
    cost.forward = lambda x, u: raised(u, forward(x, u))


def by_hook(cost):
    cost.register_forward_hook(lambda _, inputs, value: raised(inputs[1], value))


class FinalSize(torch.autograd.Function):
    """The share that is never infected, by SciPy, with its derivatives by hand."""

    @staticmethod
    def forward(ctx, s, i):
        spared = tensor(-lambertw((-3 * s * torch.exp(-3 * (s + i))).numpy()).real / 3)
        ctx.save_for_backward(s, spared)
        return spared

    @staticmethod
    def backward(ctx, gradient):
        s, spared = ctx.saved_tensors
        common = gradient * spared / (1 - 3 * spared)
        return common * (1 / s - 3), -3 * common


def hospital(t, s, i, prevention):
    running = 0.01 * prevention**2 + 100 * (i - 0.1) * torch.sigmoid(100 * (i - 0.1))
    return running - FinalSize.apply(s, i) if t == HORIZON - 1 else running


def timed():
    return popctrl.FormulaCost(SIR, "(1 + time) * I^2 + beta * prevention^2", discount=0.9)


def timed_by_hand(t, s, i, prevention):
    return 0.9**t * ((1 + t) * i**2 + 0.5 * prevention**2)


COSTS = {
    "infection": (lambda: popctrl.InfectionCost(SIR), lambda t, s, i, prevention: 10 * i**2 + s * prevention),
    "formula": (timed, timed_by_hand),
    "last_step": (lambda: popctrl.HospitalCost(SIR, final_size="last_step"), hospital),
    "sum": (
        lambda: popctrl.CostSum([popctrl.FormulaCost(SIR, "time * I"), popctrl.CostSum([timed()], [3])], [0.1, 1]),
        lambda t, s, i, prevention: 0.1 * t * i + 3 * timed_by_hand(t, s, i, prevention),
    ),
}


class Reference(popctrl.Cost):
    """It has a term for each step."""

    def __init__(self, by_hand):
        super().__init__()
        self.by_hand = by_hand

    def at(self, t, x, u):
        return raised(u, self.by_hand(t, x[..., 0], x[..., 1], u[..., 0]))

    def terms(self):
        return [functools.partial(self.at, t) for t in range(HORIZON)]

    def weights(self, horizon, rng):
        return torch.eye(HORIZON, dtype=torch.float64)


def outcomes(cost):
    """The costs that GPC pays by two methods, that MPC pays, and that the best constant control pays."""
    scenario = popctrl.Scenario(SIR, cost, HORIZON)
    gpcs = [popctrl.GPCSimplex(SIR, HORIZON, rollout=method) for method in ("auto", "loop")]
    paid = [popctrl.simulate(scenario, policy).costs for policy in gpcs]
    searched = [
        popctrl.simulate(scenario, popctrl.Planner(SIR, HORIZON, nominal_cost=cost)).costs,
        popctrl.best_in_hindsight(scenario, ["constant"])["constant"].trajectory.costs,
    ]
    return torch.cat(paid), torch.cat(searched).sum(-1)


@functools.cache
def expected(name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("popctrl.native.machine.is_switched_off", lambda: True)
        return outcomes(Reference(COSTS[name][1]))


@pytest.mark.parametrize("change", [by_subclass, by_call, by_instance, by_hook])
@pytest.mark.parametrize("name", COSTS)
def test_policies_and_comparators_pay_the_changed_cost(name, change):
    cost = COSTS[name][0]()
    change(cost)
    paid, searched = outcomes(cost)
    close(paid, expected(name)[0], 1e-12)
    close(searched, expected(name)[1], 0, 1e-7)


def charged(cost):
    """What each step of an uncontrolled run costs. Terminal and peak costs are part of the last."""
    return popctrl.simulate(popctrl.Scenario(SIR, cost, HORIZON), popctrl.ConstantPolicy(SIR, "idle")).costs[0]


@pytest.mark.parametrize("name", COSTS)
@pytest.mark.parametrize("whole", [popctrl.CostSum, popctrl.RandomCost, popctrl.CostSchedule])
def test_a_changed_part_of_a_composite_is_paid(whole, name):
    part = COSTS[name][0]()
    plain = charged(whole([part]))
    by_subclass(part)
    close(charged(whole([part])), 2 * plain + 0.49, 1e-12)


def test_terminal_and_peak_costs_run_their_hooks():
    cost = popctrl.FormulaCost(SIR, terminal="time * I", peak="time * S")
    plain = charged(cost)
    for term in (cost.terminal, cost.peak):
        term.register_forward_hook(lambda _, __, value: 3 * value)
    assert plain[-1] > 1
    close(charged(cost), 3 * plain, 1e-13)


@pytest.mark.parametrize("name", COSTS)
def test_weights_terms_and_endings_of_a_subclass_are_used(name):
    cost = COSTS[name][0]()
    plain, ramp = charged(cost), torch.arange(HORIZON)

    class Ramped(type(cost)):
        def terms(self):
            return [*super().terms(), lambda x, u: u[..., 1]]

        def weights(self, horizon, rng):
            return nn.functional.pad(ramp[:, None] * super().weights(horizon, rng), (0, 1), value=5)

        def endings(self):
            return [popctrl.Ending(terminal=lambda x, u: x.sum(-1), peak=lambda x, u: 2 * u[..., 1])]

    cost.__class__ = Ramped
    close(charged(cost), ramp * plain + 5 + 3 * (ramp == HORIZON - 1), 1e-12)


def test_a_method_patched_on_our_class_meets_no_stale_code(monkeypatch):
    cost = popctrl.InfectionCost(SIR)
    plain, forward = charged(cost), popctrl.InfectionCost.forward
    monkeypatch.setattr(popctrl.InfectionCost, "forward", lambda self, x, u: raised(u, forward(self, x, u)))
    close(charged(cost), 2 * plain + 0.49, 1e-12)


class Doubled(popctrl.CostSum):
    def weights(self, horizon, rng):
        return 2 * super().weights(horizon, rng)


@pytest.mark.parametrize(
    "make",
    [
        lambda parts: popctrl.RandomCost(parts),
        lambda parts: popctrl.CostSchedule(parts),
        lambda parts: popctrl.CostSum([popctrl.CostSchedule(parts)]),
        lambda parts: popctrl.CostSum([popctrl.HospitalCost(SIR, final_size="last_step")]),
        Doubled,
    ],
    ids=["random", "schedule", "sum_of_a_schedule", "sum_with_a_last_step", "sum_with_weights"],
)
def test_a_forward_that_no_run_can_call_gets_a_warning(make):
    cost = make([popctrl.InfectionCost(SIR), timed()])
    plain = charged(cost)
    by_subclass(cost)
    with pytest.warns(popctrl.PopctrlWarning, match="Raised.forward.*not called"):
        assert charged(cost).equal(plain)


@pytest.mark.filterwarnings("error")
def test_a_formula_that_cannot_be_told_the_time_gets_a_warning():
    class Wrapper(popctrl.Cost):
        def __init__(self, inner):
            super().__init__()
            self.inner = inner

        def forward(self, x, u):
            return self.inner(x, u)

    with pytest.warns(popctrl.PopctrlWarning, match="Wrapper holds a formula that changes with time"):
        charged(Wrapper(timed()))
    steady = popctrl.FormulaCost(SIR, "beta * I")
    assert charged(Wrapper(steady)).equal(charged(steady))


@pytest.mark.filterwarnings("error")
def test_a_global_hook_that_only_watches_leaves_a_composite_as_it_is():
    cost = popctrl.RandomCost([COSTS["sum"][0](), timed()])
    plain, terms = charged(cost), cost.terms()
    with nn.modules.module.register_module_forward_hook(lambda *_: None):
        assert cost.terms() == terms and charged(cost).equal(plain)
