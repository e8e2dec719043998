import numpy as np
import pytest
import torch
from support import close
from torch import nn

import popctrl
from popctrl import ConstantPolicy, GPCSimplex, Scenario, simulate
from popctrl.core.components import build
from popctrl.core.notes import taking_notes

SIR = popctrl.SIR()
pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


class Strains(popctrl.Dynamics):
    state_names, control_names, initial_state = ("a", "b", "c"), ("drug", "none"), (0.5, 0.3, 0.2)

    def __init__(self, fitness=lambda self, x: 0.1 * x, **attributes):
        super().__init__()
        self.fitness = fitness
        for name, value in attributes.items():
            setattr(self, name, value)

    def forward(self, x, u):
        y = x * (self.fitness(self, x) - u[..., :1] * x).exp()
        return y / y.sum(-1, keepdim=True)


def scenario(model, horizon=6, cost=None, **settings):
    return Scenario(model, cost or popctrl.FormulaCost(model, "3 * a^2 + drug^2"), horizon, **settings)


def fixed(run):
    return simulate(run, ConstantPolicy(run.dynamics))


def test_a_batch_normalisation_is_refused_until_it_is_in_eval_mode():
    model = Strains(lambda self, x: self.norm(x), norm=nn.BatchNorm1d(3).double())
    with pytest.raises(popctrl.PopctrlError, match=r"alone, but .* in a batch.* Call eval\(\)"):
        fixed(scenario(model, replicates=3))
    with pytest.raises(popctrl.PopctrlError, match=r"a batch of one row.* call eval\(\)"):
        fixed(scenario(model))
    close(fixed(scenario(model.eval(), replicates=3)).states[:1], fixed(scenario(model)).states, 1e-12)


def test_a_model_that_only_takes_no_single_row_runs_with_several():
    model = Strains(lambda self, x: 0.1 * x.squeeze()[:, [0, 1, 2]])
    close(fixed(scenario(model, replicates=2)).states, fixed(scenario(Strains(), replicates=2)).states, 1e-12)


def clock(threshold):
    def fitness(self, x):
        self.calls += 1
        return (0.1 if self.calls < threshold else 0.5) * x

    return Strains(fitness, calls=0)


@pytest.mark.parametrize("play", [lambda run: simulate(run, GPCSimplex(run.dynamics, 30)), popctrl.best_in_hindsight])
def test_a_count_of_calls_that_changes_the_model_late_is_refused(play):
    with pytest.raises(popctrl.PopctrlError, match=r"Strains .* after the run, but gave .* must not remember"):
        play(scenario(clock(365), 30))


def test_a_mere_counter_gets_a_warning_and_the_right_numbers():
    model, plain = clock(torch.inf), Strains()
    with pytest.warns(popctrl.PopctrlWarning, match="Strains changes an attribute or a global at each call"):
        run = simulate(scenario(model), GPCSimplex(model, 6, rollout="loop"))
    with taking_notes(notes := []):
        close(run.costs, simulate(scenario(plain), GPCSimplex(plain, 6, rollout="loop")).costs, 1e-12)
    assert not [each for each in notes if "each call" in each.text]


class Stock(popctrl.Dynamics):
    state_names, control_names, initial_state = ("n",), ("h",), (1.0,)
    on_simplex, control_set = False, popctrl.Dials([0], [0.1])

    def __init__(self, is_large=lambda x: x > 500):
        super().__init__()
        self.is_large = is_large

    def forward(self, x, u):
        return x * (2 - 1.0 * self.is_large(x) - u)


class Fine(popctrl.Cost):
    def forward(self, x, u):
        return u[..., 0] + (x > 500).any()


def test_rows_that_mix_only_far_from_the_start_are_refused():
    def run(model, cost=None):
        return simulate(
            scenario(model, 12, cost or popctrl.TrackingCost(model), replicates=2), ConstantPolicy(model, [0])
        )

    with pytest.raises(popctrl.PopctrlError, match=r"dynamics: Stock cannot be run: .* in a batch"):
        run(Stock(lambda x: (x > 500).any()))
    with pytest.raises(popctrl.PopctrlError, match=r"cost: Fine cannot be run: .* in a batch"):
        run(Stock(), Fine())
    assert run(Stock()).states[0, :, 0].tolist() == [min(2**t, 512) for t in range(12)]


def converting(self, x):
    return self.net(x.float()).double()


def test_a_config_keeps_the_float32_layer_of_a_model_that_converts_for_it():
    def built(fitness):
        torch.manual_seed(0)
        return build({"_target_": f"{__name__}.Layered", "fitness": fitness}, popctrl.Dynamics)

    with pytest.warns(popctrl.PopctrlWarning, match="Layered computes in float32"):
        single = built(converting)
    double = built(lambda self, x: self.net(x))
    run = scenario(single).double()
    assert (single.net.weight.dtype, double.net.weight.dtype) == (torch.float32, torch.float64)
    close(fixed(run).states, fixed(scenario(double)).states, 1e-6)


class Layered(Strains):
    def __init__(self, fitness):
        super().__init__(fitness, net=nn.Linear(3, 3))


def test_a_network_that_was_left_in_float32_is_refused_with_the_way_out():
    with pytest.raises(popctrl.PopctrlError, match=r"mixes float32 with float64 .* Call \.double\(\) on it"):
        fixed(scenario(Layered(lambda self, x: self.net(x))))


def test_shares_that_were_rounded_to_float32_are_stopped_with_the_gap_and_a_remedy_that_works():
    class Single(Strains):
        def forward(self, x, u):
            return super().forward(x.float(), u.float()).double()

    class Mended(Single):
        def forward(self, x, u):
            y = super().forward(x, u).double()
            return y / y.sum(-1, True)

    with pytest.raises(popctrl.SimulationError, match=r"sum to 1 [+-] [\d.]+e-0[78]\. .* y / y.sum\(-1, True\)"):
        fixed(scenario(Single()))
    close(fixed(scenario(Mended())).states, fixed(scenario(Strains())).states, 1e-6)


def penalised(penalty):
    class Variant(GPCSimplex):
        def loss(self, z, cost):
            return super().loss(z, cost) + penalty(self, z)

    return Variant(SIR, 6, rollout="loop"), Scenario(SIR, popctrl.InfectionCost(SIR), 6)


def test_a_penalty_that_autograd_misses_gets_a_warning_and_fails_the_check():
    policy, run = penalised(lambda _, z: torch.tensor(np.square(z.detach().numpy()[..., 0]).sum(-1)))
    with pytest.warns(popctrl.PopctrlWarning, match=r"a part of Variant\.loss has no gradient"):
        simulate(run, policy)
    with pytest.raises(popctrl.PopctrlError, match="policy loss: a part of"):
        popctrl.check_policy(policy, run)


@pytest.mark.parametrize(
    "penalty",
    [
        lambda self, z: (z - self.z.detach()).abs().sum((-2, -1)),
        lambda _, z: (z * torch.randn_like(z)).sum((-2, -1)),
        lambda _, z: z.float().square().sum((-2, -1)).double(),
    ],
)
def test_a_penalty_with_a_kink_or_noise_or_in_float32_raises_no_alarm(penalty):
    policy, run = penalised(penalty)
    with taking_notes(notes := []):
        simulate(run, policy)
    assert not notes


def test_a_start_in_counts_points_to_on_simplex():
    with pytest.raises(popctrl.PopctrlError, match=r"sums to 460.* give the model on_simplex = False"):
        scenario(Strains(initial_state=(400, 50, 10)))


def test_a_shock_of_strength_zero_off_the_simplex_gets_a_warning():
    class Added(popctrl.Disturbance):
        def forward(self, horizon, rng):
            return torch.zeros(horizon), torch.ones(horizon, 1)

    with pytest.warns(popctrl.PopctrlWarning, match="Added gives gamma = 0 at every step, so its w has no effect"):
        scenario(Stock(), cost=Fine(), disturbance=Added())


def test_a_cost_that_takes_one_batch_axis_runs_but_is_refused_by_the_comparators():
    cost = type("Columns", (popctrl.Cost,), {"forward": lambda _, x, u: 3 * x[:, 0] ** 2 + u[:, 0] ** 2})()
    close(fixed(scenario(Strains(), cost=cost)).costs, fixed(scenario(Strains())).costs, 1e-12)
    model = Strains()
    learnt = [simulate(scenario(model, cost=each), GPCSimplex(model, 6)).costs for each in (cost, None)]
    close(*learnt, 1e-12)
    with pytest.raises(popctrl.PopctrlError, match=r"cost: Columns cannot be run: .* \(not x\[:, 1\]\)"):
        popctrl.best_in_hindsight(scenario(Strains(), cost=cost))
