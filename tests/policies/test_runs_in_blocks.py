"""A user's policy that declares `runs_in_blocks` gives the numbers of single steps, whether or not that is true."""

import random

import numpy as np
import pytest
import torch
from sample_blocks import assert_same_run, cut_at, single_steps, watched
from support import close

import popctrl

T, SIR = 24, popctrl.SIR()
SETTINGS = {"threshold": 0.2}


def scenario_of(replicates=3, hold=1):
    shocks, limits = popctrl.DirichletDisturbance(SIR, 0.1), popctrl.Limits(SIR, hold=hold)
    return popctrl.Scenario(
        SIR, popctrl.InfectionCost(SIR), T, disturbance=shocks, replicates=replicates, limits=limits
    )


def control(prevention):
    return torch.stack([prevention, 1 - prevention], -1)


class Rule(popctrl.Policy):
    runs_in_blocks = True

    def forward(self, x):
        return control(x[..., 1])


class Hysteresis(Rule):
    """It remembers in `forward`, in a buffer of booleans."""

    runs_in_blocks = True

    def __init__(self, close_at=0.25):
        super().__init__(SIR)
        self.close_at = close_at

    def reset(self, x):
        super().reset(x)
        self.register_buffer("is_closed", x[..., 1] > 1)

    def forward(self, x):
        self.is_closed = (x[..., 1] > self.close_at) | (self.is_closed & (x[..., 1] > SETTINGS["threshold"]))
        return control(self.is_closed.double())


class Integral(Rule):
    """It learns in place from the cost, and has a counter and a vector that all replicates share."""

    runs_in_blocks = True

    def reset(self, x):
        super().reset(x)
        self.register_buffer("paid", torch.zeros_like(x[..., 0]))
        self.register_buffer("count", torch.tensor(0))
        self.register_buffer("weights", x.new_ones(3))

    def forward(self, x):
        return control((self.paid / (1 + self.count) + x @ self.weights - 1).sigmoid())

    def observe(self, step):
        self.paid += step.cost(step.next_state, step.control) * (0.5 if step.holds else 1) + step.gamma
        self.count += 1
        self.weights = 0.9 * self.weights

    def diagnostics(self):
        return {"paid": float(self.paid.mean())}


class Settling(Integral):
    """Its memory begins in float32, and the first step makes it float64."""

    runs_in_blocks = True

    def reset(self, x):
        super().reset(x)
        self.paid = self.paid.float()

    def observe(self, step):
        self.paid = self.paid + step.next_state[..., 1]


class Network(Rule):
    runs_in_blocks = True

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = torch.nn.Sequential(torch.nn.Linear(3, 4), torch.nn.Tanh(), torch.nn.Linear(4, 2)).double()

    def forward(self, x):
        return self.layers(x).softmax(-1)


class Timed(Rule):
    """torch compares its integer count with a float in float32, where 9 * 0.1 is at least 0.9."""

    runs_in_blocks = True

    def reset(self, x):
        super().reset(x)
        self.register_buffer("count", torch.tensor(0))

    def forward(self, x):
        self.count += 1
        passed = (self.count * 0.1 >= 0.9).double() + (self.count / 10 > 2.2) + (self.count * 0.1 > 1.3)
        return control(passed / 4 + x[..., 1] / 4)


class TimedByAttributes(Timed):
    runs_in_blocks = True

    def __init__(self):
        super().__init__()
        self.dt, self.start = 0.1, 1.4

    def forward(self, x):
        self.count += 1
        return control((self.count * (self.dt * 1) > self.start).double() / 2 + x[..., 1] / 2)


class Recurrent(Rule):
    runs_in_blocks = True

    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.cell = torch.nn.GRUCell(3, 2).double()

    def reset(self, x):
        super().reset(x)
        self.register_buffer("hidden", x.new_zeros(len(x), 2))

    def forward(self, x):
        self.hidden = self.cell(x, self.hidden)
        return self.hidden.softmax(-1)


class OwnAct(Rule):
    runs_in_blocks = True

    def act(self, x):
        return super().act(x).where(x[..., 1:2] < 0.3, 0.5)


Assembled = type(
    "Assembled", (popctrl.Policy,), {"__module__": "other", "runs_in_blocks": True, "forward": Rule.forward}
)


class Smoothed(popctrl.PolicyWrapper):
    runs_in_blocks = True

    def __init__(self):
        super().__init__(Hysteresis())

    def forward(self, x):
        return 0.25 + super().forward(x) / 2


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("replicates", "hold"), [(1, 1), (3, 2), (9, 1)])
@pytest.mark.parametrize(
    "kind",
    [Rule, Hysteresis, Integral, Settling, Network, Timed, TimedByAttributes, Recurrent, OwnAct, Assembled, Smoothed],
)
def test_a_pure_policy_runs_in_blocks(kind, replicates, hold, monkeypatch):
    scenario, stepwise, in_blocks = scenario_of(replicates, hold), kind(), kind()
    single, of_single = single_steps(scenario, stepwise)
    cut_at(monkeypatch, [5] if kind is Settling else [1, 5])
    run, watcher = watched(scenario, in_blocks)
    assert watcher.lengths == [1, 5, T - 7, 1] and run.controls[..., 0].std() > 1e-3
    assert_same_run(run, single, 1e-10)
    assert watcher.diagnostics == [pytest.approx(each, rel=1e-10) for each in of_single.diagnostics]
    for name, value in stepwise.state_dict().items():
        assert in_blocks.state_dict()[name].dtype == value.dtype
        close(in_blocks.state_dict()[name], value, 1e-10)


@pytest.mark.filterwarnings("error")
def test_an_edit_between_two_runs_takes_effect(monkeypatch):
    scenario, policy = scenario_of(), Hysteresis()
    runs = [watched(scenario, policy)[0]]
    for edit in (lambda: setattr(policy, "close_at", 0.3), lambda: monkeypatch.setitem(SETTINGS, "threshold", 0.29)):
        edit()
        runs.append(watched(scenario, policy)[0])
        assert not runs[-1].controls.equal(runs[-2].controls)
        assert_same_run(runs[-1], single_steps(scenario, policy)[0], 0)


class Branching(Rule):
    runs_in_blocks = True

    def forward(self, x):
        return control(x[..., 1] if (x[..., 1] > 0.2).all() else 0 * x[..., 1])


class Counting(Rule):
    runs_in_blocks = True

    def reset(self, x):
        super().reset(x)
        self.steps = 0

    def forward(self, x):
        self.steps += 1
        return control(x[..., 1] * (self.steps > 15))


class Listing(Rule):
    runs_in_blocks = True

    def reset(self, x):
        super().reset(x)
        self.seen = []

    def forward(self, x):
        self.seen.append(1)
        return control(x[..., 1] * (len(self.seen) > 15))


class SeldomRandom(Rule):
    runs_in_blocks = True

    def reset(self, x):
        super().reset(x)
        self.rng = np.random.default_rng(1)

    def forward(self, x):
        return control(x[..., 1] * (self.rng.random() > 0.1))


class GloballyRandom(Rule):
    runs_in_blocks = True

    def reset(self, x):
        super().reset(x)
        random.seed(2)

    def forward(self, x):
        return control(x[..., 1] * (random.random() > 0.1))


class Growing(Rule):
    runs_in_blocks = True

    def reset(self, x):
        super().reset(x)
        self.register_buffer("infected", x[..., 1:2].clone())

    def forward(self, x):
        self.infected = torch.cat([self.infected, x[..., 1:2]], -1)
        return control(self.infected.mean(-1))


class Aliased(Integral):
    runs_in_blocks = True

    def observe(self, step):
        self.first_state[..., 0] += 0.1
        self.paid = self.first_state[..., 0]


class Pooling(Rule):
    runs_in_blocks = True

    def forward(self, x):
        return control(x[..., 1].mean().expand(len(x)))


class LateAlarm(Rule):
    """It mixes the replicates at a single step."""

    runs_in_blocks = True

    def reset(self, x):
        super().reset(x)
        self.register_buffer("count", torch.tensor(0))

    def forward(self, x):
        self.count += 1
        return control(torch.where(self.count == 10, x[..., 1].max(), x[..., 1]))


class Scripted(Rule):
    runs_in_blocks = True

    def reset(self, x):
        super().reset(x)
        self.plan = iter([0.1] * 20 + [0.9] * 4)

    def forward(self, x):
        return control(0 * x[..., 1] + next(self.plan))


class Closure(Integral):
    """Its lambda refers to the policy itself, whichever copy calls it."""

    runs_in_blocks = True

    def __init__(self):
        super().__init__()
        self.level = lambda: self.paid.mean().tanh()

    def forward(self, x):
        return control(self.level() * x[..., 1])


IMPURE = {
    Branching: "single steps.* branches on its data",
    Counting: "single steps.* assigns steps, which is no buffer",
    Listing: "single steps.* changes a list",
    SeldomRandom: "single steps.* draws random numbers",
    GloballyRandom: "single steps.* draws random numbers",
    Growing: "single steps.* changes the shape of its buffer infected",
    Aliased: "single steps.* the same tensor in its buffers first_state and paid",
    Pooling: "single steps.* mixes the replicates",
    LateAlarm: "single steps.* mixes the replicates",
    Scripted: "single steps.* uses a list_iterator",
    Closure: "Closure gave other results in compiled code",
}


@pytest.mark.filterwarnings("ignore:.*mixes the replicates")
@pytest.mark.parametrize("kind", IMPURE)
def test_a_policy_that_is_not_pure_gets_a_note_and_the_right_numbers(kind):
    scenario = scenario_of()
    expected = single_steps(scenario, kind())[0]
    with pytest.warns(popctrl.PopctrlWarning, match=IMPURE[kind]):
        assert_same_run(watched(scenario, kind())[0], expected, 1e-12)


@pytest.mark.filterwarnings("error")
def test_a_subclass_that_overrides_a_method_does_not_inherit_the_declaration():
    class Other(Rule):
        def forward(self, x):
            return control(x[..., 0])

    assert watched(scenario_of(), Other())[1].lengths == [1] * T


def test_a_variant_of_a_gpc_is_told_that_its_declaration_has_no_effect():
    class Halved(popctrl.GPCSimplex):
        runs_in_blocks = True

        def gradient(self, z, cost):
            return super().gradient(z, cost) / 2

    with pytest.warns(popctrl.PopctrlWarning, match="single steps.* is a variant of a GPC"):
        popctrl.simulate(scenario_of(), Halved(SIR, T))


def test_memory_from_the_constructor_gets_its_warning_with_several_replicates():
    class Accumulating(popctrl.Policy):
        def __init__(self):
            super().__init__()
            self.register_buffer("total", torch.tensor(0.0).double())

        def forward(self, x):
            self.total = self.total + 0.01 * x[..., 1]
            return control(self.total)

    popctrl.simulate(scenario_of(), policy := Accumulating())
    with pytest.warns(popctrl.PopctrlWarning, match="begins with the total that its last run left"):
        popctrl.simulate(scenario_of(), policy)


def test_a_control_outside_the_set_is_the_usual_error():
    class Greedy(Rule):
        runs_in_blocks = True

        def forward(self, x):
            return control(4 * x[..., 1] + x[..., 2])

    with pytest.raises(popctrl.SimulationError, match=r"Step \d+: Greedy gave a control outside") as stop:
        popctrl.simulate(scenario_of(), Greedy())
    assert stop.value.trajectory.steps > 0
