"""The definition of a cost with a stopping condition, in runs, comparators and plans, against plain loops."""

import math

import pytest
import torch
from sample_stops import cliff, therapy, weeks_to_progression
from support import close

import popctrl
from popctrl import ConstantPolicy, FormulaCost, Planner, Scenario, SettingError, simulate
from popctrl.hindsight.open_loop import BestOpenLoop


class Rule(popctrl.Policy):
    """Doses until the tumour falls under `low`, and again from 0.5."""

    def __init__(self, model, low):
        super().__init__(model)
        self.low = low

    def reset(self, x):
        super().reset(x)
        self.register_buffer("doses", torch.ones_like(x[..., :1]))

    def forward(self, x):
        size = x.sum(-1, keepdim=True)
        self.doses = ((size >= 0.5) | ((self.doses > 0) & (size >= self.low))).to(x)
        return self.doses


def test_the_full_dose_stops_where_a_plain_loop_does():
    scenario = therapy()
    run = simulate(scenario, ConstantPolicy(scenario.dynamics, [1.0]))
    assert run.total_cost == -weeks_to_progression(lambda size: 1) == -57
    assert run.stopping_step.tolist() == [58]
    assert run.states[0, 56].sum() <= 0.6 < run.states[0, 57].sum()
    assert (run.states[0, 57:] == run.states[0, 57]).all()
    assert (run.controls == 1).all()
    assert not run.costs[0, 57:].any()
    assert [run[:56].stopping_step.item(), run[:57].stopping_step.item()] == [math.inf, 58]
    assert [run[50:].stopping_step.item(), run[70:].stopping_step.item()] == [8, 1]


@pytest.mark.parametrize(("low", "weeks"), [(0.25, 85), (0.45, 112)])
def test_the_usual_rules_of_therapy(low, weeks):
    doses = [True]

    def dose(size):
        doses[0] = size >= 0.5 or (doses[0] and size >= low)
        return doses[0]

    scenario = therapy()
    assert simulate(scenario, Rule(scenario.dynamics, low)).total_cost == -weeks_to_progression(dose) == -weeks


def falling_cost(model):
    """Return a cost of which every part reads the time, and whose running part is NaN at the stop."""
    parts = {"running": "sqrt(x) + u^2 + 0.1 * time", "terminal": "3 * x + time", "peak": "u * x + 0.01 * time"}
    return FormulaCost(model, **parts, discount=0.9, until="x < 0")


def plain_total(controls):
    """Return the total of `falling_cost` on the cliff, by a loop that ends at the stop."""
    x, total, peaks = torch.tensor(1.0, dtype=torch.float64), 0, []
    for t, u in enumerate(controls):
        total = total + 0.9**t * (x.sqrt() + u**2 + 0.1 * t)
        peaks.append(u * x + 0.01 * t)
        x = x - 0.2 + 0.1 * u + 0.05 * (1 + x.sqrt()).log()
        if x < 0:
            break
    return total + 0.9 ** (t + 1) * (3 * x + t + 1) + max(peaks)


@pytest.mark.parametrize("searcher", ["comparator", "planner"])
def test_outcomes_and_gradients_are_those_of_a_loop_that_ends_at_the_stop(searcher):
    model, horizon = cliff(), 10
    plans = torch.rand(6, 1, horizon, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    plans = (plans * 0.3 + torch.linspace(0, 0.7, 6)[:, None, None, None]).requires_grad_()
    scenario = Scenario(model, falling_cost(model), horizon)
    if searcher == "comparator":
        outcome = BestOpenLoop(scenario).outcome
    else:
        planner = Planner(model, horizon, nominal_cost=scenario.cost)
        planner.reset(scenario.initial_state)
        outcome = planner._problem(scenario.initial_state)[0].outcome
    found, expected = outcome(plans).cost()[:, 0], torch.stack([plain_total(plan.flatten()) for plan in plans])
    stop = scenario.terminal_and_peak.stop(*BestOpenLoop(scenario).play(plans)[::2])
    assert len(stop.steps.unique()) > 2
    assert 0 < stop.stopped.sum() < len(plans)
    close(found, expected, atol=1e-12)
    close(outcome(plans.detach()).cost()[:, 0], expected, atol=1e-12)
    close(*(torch.autograd.grad(total.sum(), plans)[0] for total in (found, expected)), atol=1e-12)


def test_the_parts_for_a_search_take_any_slice_of_steps():
    model = cliff()
    ends = Scenario(model, FormulaCost(model, 1, "x + time", "u + time", 0.5, until="x < time"), 9).terminal_and_peak
    x, u = torch.full((2, 3, 2, 1), 4.5, dtype=torch.float64), torch.ones(2, 3, 2, 1, dtype=torch.float64)
    assert ends.meets(x, slice(3, 5))[1, 2].tolist() == [False, True]
    assert ends.terminal_after(x, u, slice(3, 5))[1, 2].tolist() == [8.5 / 16, 9.5 / 32]
    assert ends.peaks_at(x, u, slice(3, 5))[1, 2].tolist() == [[4], [5]]


class Outbreak(popctrl.Cost):
    def __init__(self, until):
        super().__init__()
        self.until = until

    def forward(self, x, u):
        return x[..., 1]

    def endings(self):
        return [popctrl.Ending(lambda x, u: 10 * x[..., 2], until=self.until)]


def idle_run(model, cost, horizon=30):
    return simulate(Scenario(model, cost, horizon), ConstantPolicy(model, "idle"))


def test_a_stop_is_a_shorter_horizon_for_a_plugin_and_a_sum():
    model = popctrl.SIR()
    own = Outbreak(lambda x: x[..., 1] > 0.3)
    parts = [own, FormulaCost(model, "S", peak="I", until="I > 0.9")]
    run = idle_run(model, popctrl.CostSum(parts, [2, 3]))
    steps = int(run.stopping_step) - 1
    assert run.states[0, steps - 1, 1] <= 0.3 < run.states[0, steps, 1]
    shorter = idle_run(model, FormulaCost(model, "2 * I + 3 * S", "20 * R", "3 * I"), steps)
    close(run.costs[:, :steps], shorter.costs, atol=1e-12)


@pytest.mark.parametrize(("time", "step"), [(1, 2), (5, 6), (6, math.inf)])
def test_a_condition_reads_the_time_of_its_state_up_to_the_final_one(time, step):
    model = popctrl.SIR()
    run = idle_run(model, FormulaCost(model, 1, "100 * time", until="time >= T", parameters={"T": time}), 5)
    assert (run.stopping_step.item(), run.total_cost) == (step, 101 * min(time, 5))


def test_what_has_no_meaning_is_refused():
    model = popctrl.SIR()
    for mixture in (popctrl.RandomCost, popctrl.CostSchedule):
        with pytest.raises(SettingError, match="has the stopping condition, which belongs to no single step"):
            mixture([FormulaCost(model, 1, until="I > 0.3"), FormulaCost(model, 2)])
    for wrong in (lambda x: x[..., 1] - 0.3, lambda x: x.sum() > 2):
        with pytest.raises(SettingError, match="expected True or False for each"):
            idle_run(model, Outbreak(wrong))
    with pytest.raises(SettingError, match="holds already"):
        idle_run(model, FormulaCost(model, 1, until="time <= 0"))


def test_a_state_that_is_not_finite_earns_nothing():
    model = cliff()
    family = BestOpenLoop(Scenario(model, FormulaCost(model, -1, until="x < -1"), 12))
    assert family.outcome(torch.zeros(1, 1, 12, 1, dtype=torch.float64)).total.isnan()


@pytest.mark.parametrize("hold", [1, 2])
def test_the_gradient_in_a_feedback_gain_passes_over_what_follows_the_stop(hold):
    model = cliff()
    family = popctrl.BestLinear(Scenario(model, falling_cost(model), 12, limits=popctrl.Limits(model, hold=hold)))
    gains = torch.tensor([0.03, 0.4, 0.7], dtype=torch.float64).reshape(-1, 1, 1, 1).requires_grad_()
    assert (family.play(gains)[0][..., -2, 0] < 0).all()
    (gradient,) = torch.autograd.grad(family.outcome(gains).cost().sum(), gains)
    above, below = (family.outcome(gains.detach() + move).cost() for move in (1e-6, -1e-6))
    close(gradient.flatten(), ((above - below) / 2e-6).flatten(), atol=1e-6)
