"""Every search says how it ended, and no failed one passes for an answer."""

import io
import math

import pytest
import torch
from support import close, summary, tensor, write

import popctrl
from popctrl.core.notes import taking_notes
from popctrl.reporting.tables.summary import results_tables
from popctrl.solvers.feasible_set import FeasibleSet
from popctrl.solvers.lbfgs import minimize

SIR = popctrl.SIR()
SMOOTH = "50 * I^2 + prevention^2"


def ended(objective, start, evaluations=200):
    start = tensor([start])
    box = popctrl.Dials([0] * start.shape[-1], [2] * start.shape[-1])
    return minimize(lambda z: objective(*z[0]), start, FeasibleSet.of(box, start), evaluations)


def rosenbrock(a, b):
    return 1 + (1 - a) ** 2 + 100 * (b - a**2) ** 2


@pytest.mark.parametrize(
    ("objective", "start", "evaluations", "status"),
    [
        (rosenbrock, [0.1, 1.5], 200, "converged"),
        (lambda a, b: (a - 1) ** 2 + b, [0.1, 1.5], 200, "converged"),
        (lambda a, b: a.sqrt() + (b - 1) ** 2, [0, 1.5], 200, "converged"),
        (rosenbrock, [0.1, 1.5], 5, "out_of_iterations"),
        (lambda a, b: 9 + 2 * (a + b).detach() - (a + b), [1, 1], 200, "stalled"),
        (lambda a, b: (b - 1) ** 2 - a.sqrt(), [0, 1.5], 200, "not_finite"),
        (lambda a, b: a + b + torch.where(a > 5, (a - 5) ** 1.5, 0), [1, 1], 200, "not_finite"),
        (lambda a, b: a + b + math.inf, [1, 1], 200, "not_finite"),
    ],
)
def test_a_search_says_how_it_ended(objective, start, evaluations, status):
    assert ended(objective, start, evaluations).worst_status() == status


def played(cost, make, comparators=("constant",), horizon=12, model=SIR):
    """The run, its warnings, and the text of its tables."""
    with taking_notes(notes := []):
        scenario = popctrl.Scenario(model, cost, horizon)
        run = popctrl.Experiment(scenario, {"main": make(scenario)}, comparators, starts=0).play()
    tables = " ".join(str(part) for table in results_tables(run.results) for part in (table.rows, table.remarks))
    return run, " ".join(note.text for note in notes if note.severity != "info"), tables


def mpc(scenario, **settings):
    return popctrl.Planner(scenario.dynamics, scenario.horizon, nominal_cost=scenario.cost, **settings)


def test_a_branch_that_is_never_taken_changes_no_plan():
    cost = popctrl.FormulaCost(SIR, f"{SMOOTH} + where(I > 0.9, (I - 0.9)^1.5, 0)")
    run, warnings, tables = played(cost, mpc, ["open_loop"], 40)
    close([run.trajectories["main"].total_cost, run.comparators["open_loop"].total_cost], [43.2907] * 2, 5e-5)
    assert not warnings and "there is no regret" in tables
    assert run.summary["policies"]["main"]["search"] == run.summary["comparators"]["open_loop"]["search"] == "converged"


def test_a_root_of_a_state_that_starts_at_zero_is_planned_for():
    model = popctrl.Equations(
        {"S": 0.95, "E": 0.05, "I": 0, "R": 0, "D": 0},
        {"a": [0, 0.8]},
        {"S": "-n", "E": "n - 0.3 * E", "I": "0.3 * E - 0.1 * I", "R": "0.099 * I", "D": "0.001 * I"},
        definitions={"n": "0.5 * (1 - a) * (1 - sqrt(D)) * S * I"},
    )
    limits = popctrl.Limits(model, hold=7)
    scenario = popctrl.Scenario(model, popctrl.FormulaCost(model, "50 * I^2 + a^2"), 42, limits=limits)
    run = popctrl.Experiment(scenario, {"mpc": mpc(scenario, limits=limits)}).play()
    totals = [each.total_cost for each in (*run.trajectories.values(), *run.comparators.values())]
    close(totals, [22.5803, 26.5538, 25.1869], 5e-5)


class Spoilt(popctrl.Cost):
    """Its value is that of SMOOTH. Its gradient is NaN where prevention is exactly 1, as at the best constant."""

    def forward(self, x, u):
        never = torch.where(u[..., 0] > 2, (1 - u[..., 0]).sqrt(), 0)
        return 50 * x[..., 1] ** 2 + u[..., 0] ** 2 + never


@pytest.mark.parametrize("make", [mpc, lambda scenario: popctrl.BestResponse(SIR)], ids=["mpc", "best_response"])
def test_a_gradient_that_is_not_finite_is_reported_with_its_place(make):
    run, warnings, tables = played(Spoilt(), make, horizon=40)
    assert run.summary["policies"]["main"]["search"] == run.summary["comparators"]["constant"]["search"] == "not_finite"
    assert warnings.count("The cost has no finite gradient in step") == 2 and "prevention=1," in warnings
    assert "main: the search met a gradient that is not finite" in tables and "'not finite'" in tables
    assert "the regret may be greater" in tables and "no regret" not in tables


def test_a_resumed_run_remembers_how_its_searches_ended():
    scenario, kept = popctrl.Scenario(SIR, popctrl.FormulaCost(SIR, SMOOTH), 12), {}
    policy, copy = mpc(scenario, iterations=2), mpc(scenario, iterations=2)
    whole = popctrl.simulate(scenario, policy, [lambda run: kept.setdefault(run.steps, (run, saved(policy)))])
    copy.load_state_dict(torch.load(kept[11][1]))
    assert copy.search_status is None and whole.search == "converged"
    assert popctrl.simulate(scenario, copy, resume=kept[11][0]).search == whole.search


def saved(policy):
    torch.save(policy.state_dict(), file := io.BytesIO())
    file.seek(0)
    return file


def test_a_comparator_that_runs_out_of_iterations_does_not_vouch_for_a_policy():
    class Hurried(popctrl.BestOpenLoop):
        evaluations = 1

    scenario = popctrl.Scenario(SIR, popctrl.FormulaCost(SIR, SMOOTH), 20)
    run = popctrl.Experiment(scenario, {"mpc": mpc(scenario)}, [Hurried(scenario)]).play()
    hindsight, policies = results_tables(run.results)
    assert hindsight.rows[0][-1] == "out of iterations"
    assert "would have paid the same" in policies.remarks[-1] and "may be greater" in policies.remarks[-1]


def test_a_few_warm_started_iterations_are_no_alarm():
    run, warnings, tables = played(popctrl.FormulaCost(SIR, SMOOTH), lambda _: popctrl.Planner(SIR, 12, iterations=2))
    assert run.trajectories["main"].search == "warm_started" and "as designed" in tables and not warnings


def test_a_cost_without_a_gradient_is_not_reported_as_minimised():
    run, warnings, tables = played(popctrl.FormulaCost(SIR, "I > 0.3"), mpc)
    assert "the cost jumps by 1 at" in warnings and "I=0.3," in warnings
    assert (
        run.summary["policies"]["main"]["search"] == run.summary["comparators"]["constant"]["search"] == "no_gradient"
    )
    assert "no regret" not in tables and "main: the search had no gradient" in tables


class Detached(popctrl.Cost):
    def forward(self, x, u):
        return 5 * x[..., 1].detach() + u[..., 0] ** 2


class Single(popctrl.Cost):
    def forward(self, x, u):
        return (x[..., 1].float().exp() + u[..., 0].float() ** 2).to(x)


def warnings_on(cost, model=SIR, horizon=4):
    with taking_notes(notes := []):
        popctrl.simulate(popctrl.Scenario(model, cost, horizon), popctrl.GPCSimplex(model, horizon, rollout="loop"))
    return [note.text for note in notes if "its gradient does not show" in note.text]


@pytest.mark.parametrize(
    "cost",
    [
        popctrl.FormulaCost(SIR, f"{SMOOTH} + 0.1 * (I > 0.3)"),
        popctrl.FormulaCost(SIR, "I + prevention * where(I > 0.001, 1, 2)"),
        popctrl.FormulaCost(SIR, "I + (prevention > 0)"),
        popctrl.FormulaCost(SIR, "I + (time > 2) * (R > 0.5)"),
        popctrl.FormulaCost(SIR, SMOOTH, terminal="-(S > 0.5)"),
        popctrl.FormulaCost(SIR, SMOOTH, peak="I > 0.3"),
        popctrl.CostSum([popctrl.InfectionCost(SIR), popctrl.FormulaCost(SIR, "I > 0.3")]),
        Detached(),
    ],
)
def test_one_term_without_a_gradient_is_found(cost):
    assert len(warnings_on(cost)) == 1


@pytest.mark.parametrize(
    "text",
    [
        "0",
        "abs(I - 0.3) + max(prevention - 0.5, 0)",
        "where(I > 0.3, I - 0.3, 0) + (time > 2) * prevention",
        "sigmoid(1000 * (I - 0.3))",
        "sqrt(I) + prevention^0.1",
        "log(I + 1e-12) + 1 / (S + 1e-6)",
        "sin(200 * I)",
        None,
    ],
)
def test_kinks_and_steep_slopes_are_no_alarm(text):
    assert not warnings_on(Single() if text is None else popctrl.FormulaCost(SIR, text))


def test_a_threshold_on_counts_is_found():
    model = popctrl.Equations({"N": 4000}, {"h": [0, 0.5]}, {"N": "(0.1 - h) * N"}, on_simplex=False)
    assert len(warnings_on(popctrl.FormulaCost(model, "500 * (N < 1000) - h * N"), model)) == 1


def test_a_smooth_nominal_cost_clears_the_planner_and_not_the_comparators():
    smooth = popctrl.FormulaCost(SIR, "sigmoid(100 * (I - 0.3)) + prevention^2")
    cost = popctrl.FormulaCost(SIR, "(I > 0.3) + prevention^2")
    run, warnings, _ = played(cost, lambda scenario: popctrl.Planner(SIR, 12, nominal_cost=smooth))
    assert run.trajectories["main"].search == "converged" and run.comparators["constant"].search == "no_gradient"
    assert "jumps" in warnings


def test_advice_says_how_its_search_ended(cli):
    write("shares.csv", "day,S,I,R\n1,0.9,0.1,0\n2,0.86,0.137,0.003\n3,0.87,0.12,0.01\n")
    said = cli(
        "advise data.path=shares.csv horizon=8 cost=formula figures=false hydra.run.dir=a", "cost.running='I>0.3'"
    )
    assert summary("a")["policies"]["advised"]["search"] == "no_gradient"
    assert "advised: the search had no gradient" in said.out


@pytest.mark.parametrize(
    "make", [popctrl.MirrorDescent, popctrl.AdaptiveMirrorDescent, popctrl.ProjectedGradientDescent]
)
def test_an_optimizer_refuses_a_gradient_that_is_not_finite(make):
    optimizer = make([z := torch.nn.Parameter(tensor([[0.5, 0.5]]))], lr=0.1)
    z.grad = tensor([[math.nan, 1]])
    with pytest.raises(popctrl.PopctrlError, match="not finite"):
        optimizer.step()
