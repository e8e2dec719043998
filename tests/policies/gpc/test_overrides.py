"""A subclass's features, loss and gradient are the ones that it learns from."""

from functools import partial

import numpy as np
import pytest
import torch
from support import close, tensor

import popctrl

SIR, T = popctrl.SIR(), 12
ROLLOUTS = ["auto", "native", "parallel", "loop"]


def noisy(model, replicates=2):
    cost = popctrl.TrackingCost(model, np.eye(len(model.state_names))[0])
    shocks = popctrl.DirichletDisturbance(model, 0.1)
    return popctrl.Scenario(model, cost, T, disturbance=shocks, replicates=replicates)


def two_features(gamma, inflow, step):
    share = inflow[..., 0, 0] / step
    return torch.stack([share, 1 - share], -1)


def penalty(z):
    return 3 * z[..., 0].square().sum(-1)


class Variant(popctrl.GPCSimplex):
    def features(self, gamma, inflow, step):
        return two_features(gamma, inflow, step)

    def loss(self, z, cost):
        return super().loss(z, cost) + penalty(z)

    def gradient(self, z, cost):
        return super().gradient(z, cost).tanh()


def by_hand(scenario, step_size):
    """The variant as exponential weights in a plain loop, with the true shocks."""
    model, gamma, inflow = scenario.dynamics, scenario.gamma, scenario.inflow
    phis = [two_features(None, scenario.initial_state[:, None], 1)]
    phis += [two_features(None, inflow[:, t, None], t + 2) for t in range(T)]
    scores, played = torch.zeros(len(gamma), 2, len(model.control_names), dtype=torch.float64), []
    for t in range(T):
        z, x = scores.softmax(-1).requires_grad_(), scenario.initial_state
        controls = [torch.einsum("br,brm->bm", phi, z) for phi in phis[: t + 1]]
        for s in range(t):
            x = (1 - gamma[:, s, None]) * model(x, controls[s]) + inflow[:, s]
        loss = scenario.cost_at(t + 1)(x, controls[t]) + penalty(z)
        scores = scores - step_size * torch.autograd.grad(loss.sum(), z)[0].tanh()
        played.append(controls[t].detach())
    return torch.stack(played, 1)


@pytest.mark.parametrize(
    ("model", "rollout"),
    [
        *((SIR, rollout) for rollout in ROLLOUTS),
        *((popctrl.SimplexLDS("random", "random", 1, 1, size=size), "auto") for size in (3, 40)),
    ],
)
def test_all_three_overrides_equal_a_plain_loop(model, rollout):
    scenario, policy = noisy(model), Variant(model, T, rollout=rollout)
    close(popctrl.simulate(scenario, policy).controls, by_hand(scenario, policy.step_size), 1e-12)


class Penalised(popctrl.GPCSimplex):
    def loss(self, z, cost):
        return super().loss(z, cost) + 10 * z[..., 0].square().sum(-1)


@pytest.mark.parametrize("rollout", ROLLOUTS)
def test_a_subclass_learns_from_its_own_loss(rollout):
    run = popctrl.simulate(popctrl.Scenario(SIR, popctrl.InfectionCost(SIR), 50), Penalised(SIR, 50, rollout=rollout))
    assert round(run.total_cost, 4) == 145.2922


DIALS = popctrl.Equations({"a": 0.5, "b": 0.5}, {"d": [0.2, 2]}, {"a": "b - d * a", "b": "d * a - b"}, dt=0.1)
LDS = popctrl.LDS([[0.9]], [[1.0]])
GPCS = {
    "simplex": (popctrl.GPCSimplex, noisy(SIR)),
    "dials": (popctrl.GPCSimplex, noisy(DIALS)),
    "classic": (
        popctrl.GPC,
        popctrl.Scenario(LDS, popctrl.TrackingCost(LDS, [1.0]), T, disturbance=popctrl.SinusoidDisturbance(LDS)),
    ),
}


@pytest.mark.parametrize("method", ["loss", "gradient"])
@pytest.mark.parametrize("kind", GPCS)
def test_doubling_either_method_on_an_instance_doubles_the_step(kind, method):
    make, scenario = GPCS[kind]
    plain, doubled = make(scenario.dynamics, T), make(scenario.dynamics, T)
    plain.step_size *= 2
    own = getattr(doubled, method)
    setattr(doubled, method, lambda z, cost: 2 * own(z, cost))
    close(popctrl.simulate(scenario, doubled).controls, popctrl.simulate(scenario, plain).controls, 1e-12)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_gradient_may_call_autograd_in_any_mode(mode):
    class ByAutograd(popctrl.GPCSimplex):
        def gradient(self, z, cost):
            return torch.autograd.grad(self.loss(z, cost).sum(), z)[0]

    scenario = popctrl.Scenario(SIR, popctrl.InfectionCost(SIR), T)
    with mode():
        run = popctrl.simulate(scenario, ByAutograd(SIR, T))
    close(run.controls, popctrl.simulate(scenario, popctrl.GPCSimplex(SIR, T)).controls, 1e-12)


def test_a_scheduler_reads_the_loss_beside_an_own_gradient():
    def losses_seen(kind):
        seen = []

        class Spy(torch.optim.lr_scheduler.ReduceLROnPlateau):
            def step(self, metrics):
                seen.append(metrics)

        popctrl.simulate(noisy(SIR), kind(SIR, T, scheduler=Spy))
        return seen

    same = variant(gradient=lambda self, z, cost: popctrl.GPCSimplex.gradient(self, z, cost))
    close(losses_seen(same), losses_seen(popctrl.GPCSimplex), 1e-12)


def variant(**methods):
    return type("Mine", (popctrl.GPCSimplex,), methods)


def usual_loss(policy, z, cost):
    return popctrl.GPCSimplex.loss(policy, z, cost)


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"loss": lambda *a: usual_loss(*a).mean()}, r"Mine.loss returned the shape \(\).*each replicate"),
        ({"loss": lambda *a: usual_loss(*a).detach()}, "Mine.loss has no gradient"),
        ({"loss": lambda *a: usual_loss(*a) + (0 * a[1]).sqrt().sum((-2, -1))}, "not finite.*own loss"),
        ({"gradient": lambda self, z, cost: z[0]}, "Mine.gradient returned the shape"),
        ({"gradient": lambda self, z, cost: None}, "Mine.gradient returned a NoneType"),
        ({"features": lambda self, gamma, inflow, step: 2 * inflow[..., 0, :]}, "must be at least 0 and sum to 1"),
        ({"features": lambda self, gamma, inflow, step: torch.ones(2, 3) / 3}, "Use float64"),
        ({"reset": lambda self, x: None}, r"have Mine.reset call super"),
        ({"__init__": lambda self, *_: None}, r"Mine.__init__ must call super"),
        ({"features": lambda self, gamma, inflow, step: torch.ones(1)}, r"must return .* shape \(2, 1\)"),
        ({"features": lambda self, gamma, inflow, step: torch.ones(2, step) / step}, "same number of features"),
    ],
)
def test_a_wrong_result_names_its_method(methods, message):
    with pytest.raises(popctrl.PopctrlError, match=message):
        popctrl.simulate(noisy(SIR), variant(**methods)(SIR, T))


def test_own_features_resume_and_name_their_rows():
    scenario, first, second, saved = noisy(SIR), Variant(SIR, T), Variant(SIR, T), {}

    def keep(so_far):
        if so_far.steps == 5:
            second.load_state_dict(first.state_dict())
            saved.update(first.diagnostics())

    whole = popctrl.simulate(scenario, first, [keep])
    close(popctrl.simulate(scenario, second, resume=whole[:5]).controls, whole.controls, 0)
    assert {tag.split("/")[1] for tag in saved} == {"gradient_norm", "row1", "row2"}


def test_the_base_class_with_a_gain_is_classic_gpc():
    scenario, K = GPCS["classic"][1], [[-0.5]]
    base, classic = popctrl.DisturbanceAction(LDS, T, K=K), popctrl.GPC(LDS, T, K=K)
    close(popctrl.simulate(scenario, base).controls, popctrl.simulate(scenario, classic).controls, 0)


def test_an_optimizer_that_hides_the_strength_gets_a_warning():
    class Hiding(popctrl.MirrorDescent):
        def __init__(self, params, lr, **settings):
            super().__init__(params, lr, **settings)

    with pytest.warns(popctrl.PopctrlWarning, match="Hiding steps at another strength"):
        popctrl.GPCSimplex(popctrl.SimplexLDS(np.eye(2), np.eye(2), 0.3, 0.3), T, optimizer=Hiding)


def test_an_optimizers_own_step_runs_with_each_hook_once():
    class Twice(popctrl.MirrorDescent):
        def step(self):
            super().step()
            super().step()

    scenario, calls = noisy(SIR), []
    policy = popctrl.GPCSimplex(SIR, T, optimizer=partial(Twice, lr=0.5))
    policy.reset(scenario.initial_state)
    policy.optimizer.register_step_post_hook(lambda *_: calls.append(1))
    policy.observe(popctrl.Step(x := scenario.initial_state, tensor([0.5, 0.5]), scenario.cost_at(1), x))
    assert len(calls) == 1
    plain = popctrl.GPCSimplex(SIR, T, optimizer=partial(popctrl.MirrorDescent, lr=1))
    close(popctrl.simulate(scenario, policy).controls, popctrl.simulate(scenario, plain).controls, 1e-12)


def warm_start(policy, x):
    popctrl.GPCSimplex.reset(policy, x)
    policy.z.detach().copy_(tensor([0.9, 0.1]))


@pytest.mark.parametrize(
    ("methods", "message"),
    [
        ({"loss": lambda *a: usual_loss(*a) + a[1].square().sum()}, "Mine.loss mixes the replicates"),
        ({"loss": lambda *a: usual_loss(*a) + a[1][0].square().sum()}, "Mine.loss mixes the replicates"),
        ({"loss": lambda *a: usual_loss(*a) + penalty(a[0].z)}, "Mine.loss reads self.z"),
        ({"Loss": usual_loss}, "never calls Mine.Loss. Did you mean loss"),
        ({"gradients": usual_loss}, "Did you mean gradient"),
        ({"counterfactual_loss": usual_loss}, "Override features, loss or gradient"),
        ({"reset": warm_start}, "set by hand is lost"),
    ],
)
def test_a_variant_that_would_not_do_what_it_says_gets_a_warning(methods, message):
    with pytest.warns(popctrl.PopctrlWarning, match=message):
        popctrl.simulate(noisy(SIR), variant(**methods)(SIR, T))


@pytest.mark.filterwarnings("error::popctrl.PopctrlWarning")
def test_a_sound_variant_with_a_helper_and_a_buffer_gets_no_warning():
    class Sound(popctrl.GPCSimplex):
        def reset(self, x):
            super().reset(x)
            self.register_buffer("anchor", self.z.detach().clone())

        def losses(self, z, cost):
            self.anchor = 0.9 * self.anchor + 0.1 * self.z.detach()
            return super().loss(z, cost), penalty(z - self.anchor)

        def loss(self, z, cost):
            return sum(self.losses(z, cost))

    popctrl.simulate(noisy(SIR), policy := Sound(SIR, T))
    Sound(SIR, T).load_state_dict(policy.state_dict())


def test_memory_that_a_state_dict_lacks_is_named_on_loading():
    class Counting(popctrl.GPCSimplex):
        def features(self, gamma, inflow, step):
            self.last_step = step
            return super().features(gamma, inflow, step)

    class Replacing(Counting):
        def get_extra_state(self):
            return self.last_step

        def set_extra_state(self, state):
            self.last_step = state

    for kind, check in (
        (Counting, pytest.warns(popctrl.PopctrlWarning, match="keeps last_step outside its state_dict")),
        (Replacing, pytest.raises(popctrl.PopctrlError, match="must call super")),
    ):
        popctrl.simulate(noisy(SIR), policy := kind(SIR, T))
        with check:
            kind(SIR, T).load_state_dict(policy.state_dict())


def test_an_optimizer_that_hides_its_step_size_is_told_to_name_it():
    with pytest.raises(popctrl.PopctrlError, match="optimizer: .*given lr only if its constructor names it"):
        popctrl.GPCSimplex(SIR, T, optimizer=lambda params, **settings: popctrl.MirrorDescent(params, **settings))
