import warnings

import numpy as np
import pytest
import torch
from support import tensor

import popctrl
from popctrl import GPCSimplex, Scenario, simulate

SIR, T = popctrl.SIR(), 8
pytestmark = pytest.mark.filterwarnings("error::popctrl.PopctrlWarning")


def scenario(replicates=1, **settings):
    return Scenario(SIR, popctrl.InfectionCost(SIR), T, replicates=replicates, **settings)


def prevention(share):
    return torch.stack([share, 1 - share], -1)


def subclass(base, **methods):
    return type("Mine", (base,), methods)


def clipped_as_one(self, z, cost):
    gradient = GPCSimplex.gradient(self, z, cost)
    return gradient / gradient.norm().clamp(min=1)


def clipped_apart(self, z, cost):
    gradient = GPCSimplex.gradient(self, z, cost)
    return gradient / gradient.norm(dim=(-2, -1), keepdim=True).clamp(min=1)


class Normalised(torch.optim.Optimizer):
    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    def step(self):
        (z,) = self.param_groups[0]["params"]
        z -= 0.1 * z.grad / z.grad.norm()


def variant(**methods):
    return subclass(GPCSimplex, **methods)(SIR, T)


def rule(share):
    return subclass(popctrl.Policy, forward=lambda self, x: prevention(share(x).expand(len(x))))()


MIXING = {
    "norm": lambda: variant(gradient=clipped_as_one),
    "mean": lambda: variant(gradient=lambda self, z, cost: torch.autograd.grad(self.loss(z, cost).mean(), z)[0]),
    "optimizer": lambda: GPCSimplex(SIR, T, optimizer=Normalised),
    "any": lambda: rule(lambda x: (x[..., 1] > 0.3).any().double()),
    "first row": lambda: rule(lambda x: x[-1, 1]),
    "random": lambda: rule(lambda x: torch.rand(len(x)).double() * x[..., 1].mean()),
    "expert": lambda: popctrl.Guarded(SIR, T, [rule(lambda x: x[..., 1].max()), popctrl.ConstantPolicy(SIR)]),
}


@pytest.mark.parametrize("name", MIXING)
def test_a_policy_that_mixes_the_replicates_gets_a_warning_if_there_are_several(name):
    with pytest.warns(popctrl.PopctrlWarning, match="mixes the replicates: at step"):
        simulate(scenario(2), MIXING[name]())
    simulate(scenario(1), MIXING[name]())
    with pytest.raises(popctrl.PopctrlError, match="policy replicates: .* mixes the replicates"):
        popctrl.check_policy(MIXING[name](), scenario())


def test_a_policy_is_tried_in_the_same_way_under_noise():
    model = popctrl.with_noise(SIR, {"beta": "beta * exp(0.1 * normal)"})
    noisy = Scenario(model, popctrl.InfectionCost(model), T, replicates=3)
    with pytest.warns(popctrl.PopctrlWarning, match="mixes the replicates: at step"):
        simulate(noisy, MIXING["first row"]())
    popctrl.check_policy(rule(lambda x: x[..., 1]), noisy)


APART = {
    "clipped": lambda: variant(gradient=clipped_apart),
    "random": lambda: rule(lambda x: torch.rand(len(x)).double() * x[..., 1]),
    "planner": lambda: subclass(popctrl.PolicyWrapper)(popctrl.Planner(SIR, T)),
    "best response": lambda: subclass(popctrl.BestResponse)(SIR),
    "guard": lambda: popctrl.Guarded(SIR, T, [rule(lambda x: x[..., 1]), GPCSimplex(SIR, T)]),
}


@pytest.mark.parametrize("name", APART)
def test_a_sound_policy_raises_no_alarm(name):
    popctrl.check_policy(policy := APART[name](), scenario())
    assert policy.first_state is None
    assert simulate(scenario(2), policy).steps == T


def test_the_trial_of_a_policy_leaves_no_trace():
    seen, rng = [], np.random.default_rng(0)

    class Drawing(popctrl.Policy):
        def forward(self, x):
            seen.append(rng.random() * torch.rand(len(x)).double())
            return prevention(seen[-1])

    torch.manual_seed(0)
    played = simulate(scenario(2), Drawing()).controls[..., 0]
    torch.manual_seed(0)
    expected = [share * torch.rand(2).double() for share in np.random.default_rng(0).random(T)]
    assert len(seen) == T and played.equal(torch.stack(expected, 1))


class Tiring(popctrl.Policy):
    def __init__(self):
        super().__init__()
        self.effort, self.log, self.level = 1.0, [], 1.0

    def forward(self, x):
        self.last = prevention(tensor(self.level * self.effort).expand(len(x)))
        self.log.append(self.last)
        return self.last

    def observe(self, step):
        self.effort *= 0.9


class Rested(Tiring):
    def reset(self, x):
        super().reset(x)
        self.effort = 1.0


def test_memory_that_no_reset_makes_anew_is_named_when_a_second_run_begins():
    simulate(scenario(), policy := Tiring())
    for _ in range(2):
        with pytest.warns(popctrl.PopctrlWarning, match="Tiring begins with the effort.* that its last run left"):
            simulate(scenario(), policy)
    with pytest.raises(popctrl.PopctrlError, match="policy reset: a second run of Tiring differs"):
        popctrl.check_policy(Tiring(), scenario())


def test_a_log_and_a_setting_that_the_user_changes_are_not_taken_for_memory():
    first = simulate(scenario(), policy := Rested()).controls
    policy.level = 0.5
    assert simulate(scenario(), policy).controls[..., 0].equal(first[..., 0] / 2) and len(policy.log) == 2 * T


def test_a_reset_without_super_is_not_called_again_at_every_step():
    class Careless(Tiring):
        def reset(self, x):
            self.effort = 1.0

    assert simulate(scenario(), Careless()).controls.equal(simulate(scenario(), Rested()).controls)


@pytest.mark.parametrize(
    ("base", "arguments", "is_needed"),
    [
        (GPCSimplex, (SIR, T), True),
        (popctrl.PolicyWrapper, (GPCSimplex(SIR, T),), True),
        (popctrl.PolicyWrapper, (popctrl.ConstantPolicy(SIR),), False),
        (popctrl.ConstantPolicy, (SIR,), False),
    ],
)
def test_an_observe_without_super_gets_a_warning_where_it_stops_the_learning(base, arguments, is_needed):
    with warnings.catch_warnings(record=True, action="always") as said:
        simulate(scenario(), subclass(base, observe=lambda self, step: None)(*arguments))
    assert any("Mine.observe does not call super()" in str(each.message) for each in said) == is_needed


@pytest.mark.parametrize(("base", "name"), [(popctrl.MirrorDescent, "Step"), (torch.optim.SGD, "setp")])
def test_a_misspelt_step_of_an_optimizer_gets_a_warning(base, name):
    with pytest.warns(popctrl.PopctrlWarning, match=f"never calls Mine.{name}. Did you mean step"):
        GPCSimplex(SIR, T, optimizer=subclass(base, **{name: lambda self: None}))


def test_only_an_optimizer_that_lacks_lr_is_told_to_name_it():
    hiding = subclass(Normalised, __init__=lambda self, params, **more: Normalised.__init__(self, params, **more))
    with pytest.raises(popctrl.PopctrlError, match="given lr only if"):
        GPCSimplex(SIR, T, optimizer=hiding)
    with pytest.raises(popctrl.PopctrlError, match=r"unsupported operand .*'str'\.$"):
        GPCSimplex(SIR, T, optimizer=subclass(Normalised, __init__=lambda self, params, lr: lr - "1"))


@pytest.mark.parametrize("rollout", ["auto", "loop"])
def test_a_gpc_whose_model_loses_mass_is_stopped_on_every_rollout_method(rollout):
    leaky = subclass(popctrl.SIR, forward=lambda self, x, u: 0.9 * popctrl.SIR.forward(self, x, u))()
    shocked = scenario(disturbance=popctrl.UniformDisturbance(SIR, 0.1))
    with pytest.raises(popctrl.SimulationError, match=r"Step 1: .* Mine, gives shares that do not sum to 1"):
        simulate(shocked, GPCSimplex(leaky, T, rollout=rollout))
