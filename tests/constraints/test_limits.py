"""Held decisions, limited changes and final targets, and regret that is fair under limits."""

import io
from functools import partial

import pytest
import torch
from support import close, drive, played, rows, summary, tensor, write

import popctrl
from popctrl import SIR, Equations, FormulaCost, Limits, Planner, Scenario, simulate

ALL = "comparators=[constant,linear,disturbance_action,open_loop] hindsight.starts=0"


def is_held(controls, hold):
    return controls.equal(controls[:, ::hold].repeat_interleave(hold, 1)[:, : controls.shape[1]])


@pytest.mark.parametrize(
    "line",
    [
        "disturbance=uniform baselines=[best_response,planner,mpc]",
        "experiment=lds baselines=[lqr,planner]",
        "experiment=season policy=gpc_simplex",
    ],
)
def test_every_policy_and_comparator_keeps_a_hold(line):
    run = played(f"{line} limits.hold=4 horizon=18 {ALL}")
    for name, found in (*run.trajectories.items(), *run.comparators.items()):
        assert is_held(found.controls, 4), name
    main = next(iter(run.trajectories.values())).controls
    assert not is_held(main, 8)


def held_run(policy, scenario, steps):
    """The policy after so many steps of the online loop."""

    def stop(run):
        if run.steps == steps:
            raise StopIteration

    with pytest.raises(StopIteration):
        simulate(scenario, policy, [stop])


@pytest.mark.parametrize("rollout", ["auto", "loop"])
@pytest.mark.parametrize("steps", [9, 11])
@pytest.mark.parametrize("system", ["sir", "dials", "lds"])
def test_under_a_hold_gpcs_gradient_equals_finite_differences(system, steps, rollout):
    """The differences are of whole runs with z frozen, which share no code with the replay."""
    line = {"sir": "disturbance=uniform", "dials": "experiment=season disturbance=uniform", "lds": "experiment=lds"}
    scenario = popctrl.compose([*line[system].split(), "limits.hold=4", "horizon=12", "comparators=[]"]).scenario
    make = partial(popctrl.GPC if system == "lds" else popctrl.GPCSimplex, scenario.dynamics, 12, rollout=rollout)
    learner = make(memory=2)
    held_run(learner, scenario, steps)
    z = learner.z.detach().clone()
    gradient = learner.gradient(z, scenario.cost_at(steps + 1))

    def cost_had_it_played(z):
        class Frozen(type(learner)):
            def forward(self, x):
                self.z.detach().copy_(z)
                return super().forward(x)

        return simulate(scenario, Frozen(*make.args, memory=2)).costs[0, steps]

    direction = torch.randn(z.shape, dtype=z.dtype, generator=torch.Generator().manual_seed(0))
    if system != "lds":
        direction = direction - direction.mean(-1, keepdim=True)
    slope = (cost_had_it_played(z + 1e-6 * direction) - cost_had_it_played(z - 1e-6 * direction)) / 2e-6
    assert abs(slope) > 1e-4
    close((gradient * direction).sum(), slope, 1e-7, 1e-6)


def test_a_ceiling_holds_within_a_held_period():
    run = played("experiment=flatten_curve limits.hold=14 baselines=[] comparators=[open_loop]")
    for found in (run.trajectories["mpc"], run.comparators["open_loop"]):
        infected = found.states[0, :, 1]
        assert 0.0999 < infected.max() <= 0.1 and infected[::14].max() < infected.max() - 1e-4


@pytest.mark.parametrize("policy", ["planner", "mpc"])
@pytest.mark.parametrize("hold", [1, 3])
def test_a_change_and_a_budget_are_kept_exactly_under_noise(policy, hold):
    limits = f"limits.hold={hold} limits.change.prevention=0.15 limits.budget=9 limits.upper.prevention=0.8"
    run = played(f"policy={policy} {limits} disturbance=uniform horizon=25 replicates=3 comparators=[] baselines=[]")
    prevention = run.trajectories[policy].controls[..., 0]
    assert 0.1 < prevention.diff().abs().max() <= 0.15 + 1e-12 and prevention.max() <= 0.8 + 1e-12
    assert (prevention.sum(1) <= 9 + 1e-9).all() and (prevention.sum(1) > 8).all()


@pytest.mark.parametrize(("ends", "reached"), [([3, 4], 3), ([None, -2], -2), ([2, 2], 2), ([0, None], 1)])
def test_a_final_target_is_reached_by_the_cheapest_way(ends, reached):
    model = Equations({"x": 1}, {"u": [-1, 1]}, {"x": "u"}, on_simplex=False)
    cost, limits = FormulaCost(model, "u^2"), Limits(model, final={"x": ends})
    scenario = Scenario(model, cost, 10, limits=limits)
    best = popctrl.best_in_hindsight(scenario, ["constant"])["constant"]
    for run in (simulate(scenario, Planner(model, 10, nominal_cost=cost, limits=limits)), best.trajectory):
        close(run.controls[0, :, 0], [(reached - 1) / 10] * 10, 1e-4)
        assert not limits.violations(run.states, run.controls, scenario.state_after(run))
    assert best.feasible.all()


def test_comparators_keep_all_the_limits():
    """The cost asks for as much lockdown as there is."""
    limits = "limits.budget=7 limits.change.lockdown=0.1 limits.final.R=[0.3,null] limits.ceiling.I=0.09"
    run = played(f"experiment=flatten_curve cost.running=I baselines=[] horizon=30 {limits} {ALL}")
    for name, found in run.comparators.items():
        lockdown, (_, infected, removed) = found.controls[0, :, 0], found.states[0].T
        assert not run.summary["comparators"][name]["violations"], name
        assert lockdown.sum() <= 7 + 1e-9 and lockdown.diff().abs().max() <= 0.1 + 1e-12, name
        assert infected.max() <= 0.09 and removed[-1] + 0.25 * infected[-1] >= 0.3, name
    assert abs(run.summary["policies"]["mpc"]["regret"]["open_loop"]) < 1e-3 * run.trajectories["mpc"].total_cost


def test_a_policy_that_breaks_a_limit_is_marked_and_never_called_better(cli):
    said = cli("experiment=final_size baselines=[constant] figures=false comparators=[] hydra.run.dir=run").out
    totals = {name: entry["total_cost"] for name, entry in summary("run")["policies"].items()}
    assert totals["constant"] != totals["mpc"]
    assert "constant (breaks limits)" in said and "loses to" not in said and "limits.budget = 10 is broken" in said
    said = cli("experiment=flatten_curve figures=false comparators=[] hydra.run.dir=idle").out
    assert summary("idle")["policies"]["idle"]["total_cost"] == 0
    assert "idle (breaks limits)" in said and "loses to" not in said


def test_a_sweep_gives_no_regret_to_a_policy_that_breaks_a_limit(cli):
    line = "-m seed=0,1 limits.ceiling.I=0.15 horizon=6 comparators=[constant] figures=false hydra.sweep.dir=sweep"
    (shown,) = (row for row in cli(line).out.splitlines() if row.startswith("no_prevention (breaks limits)"))
    assert shown.split()[-1] == "-"
    found = {row["policy"]: (row["limits_broken"], bool(row["regret_constant"])) for row in rows("sweep/results.csv")}
    assert found["no_prevention"] == ("1", False) and found["full_prevention"] == ("", True)


@pytest.mark.slow
def test_limits_that_cannot_be_met_are_reported(cli):
    outcome = cli("experiment=flatten_curve limits.budget=0.5 horizon=40 figures=false hydra.run.dir=run")
    said = " ".join((outcome.out + outcome.err).split())
    assert "no plan was found that keeps limits.ceiling.I" in said and "may be impossible to meet" in said
    assert "open_loop (infeasible)" in said and "mpc (breaks limits)" in said
    assert summary("run")["policies"]["mpc"]["regret"] == {"constant": None, "open_loop": None}
    assert popctrl.load_run("run").trajectories["mpc"].controls.sum() == pytest.approx(0.5)


@pytest.mark.slow
def test_a_plan_that_chatters_gets_a_note_and_a_held_one_none(cli):
    line = "policy=mpc baselines=[] comparators=[] figures=false"
    said = cli(line).out.partition("\nNext, ")[0]
    assert "raise limits.hold, the number of steps" in said
    assert "limits.hold=" not in said  # a step may be a day or a year, so no number suits every model
    # The next command repeats the user's own words.
    assert "limits.hold" not in cli(f"{line} limits.hold=7").out.partition("\nNext, ")[0]
    assert "limits.hold" not in cli("experiment=simplex_lds horizon=1000 comparators=[] figures=false").out


@pytest.mark.parametrize("stop", [5, 8])
@pytest.mark.parametrize(
    "line",
    [
        "experiment=season policy=gpc_simplex",
        "experiment=season",
        "experiment=lds",
        "experiment=least_peak limits.budget=4 limits.change.lockdown=0.3",
    ],
)
def test_a_held_run_resumes_exactly(line, stop):
    noise = [] if "lds" in line else ["disturbance=uniform"]
    first, second = (popctrl.compose([*line.split(), *noise, "limits.hold=4", "horizon=18"]) for _ in range(2))
    (policy, *_), (fresh, *_), saved, stopped = first.policies.values(), second.policies.values(), io.BytesIO(), []

    def checkpoint(run):
        if run.steps == stop:
            torch.save(policy.state_dict(), saved)
            stopped.append(run)

    whole = simulate(first.scenario, policy, [checkpoint])
    fresh.load_state_dict(torch.load(io.BytesIO(saved.getvalue())))
    resumed = simulate(second.scenario, fresh, resume=stopped[0])
    assert resumed.controls.equal(whole.controls) and resumed.costs.equal(whole.costs)


def test_a_planner_in_a_users_own_loop_holds_by_itself():
    model = SIR()
    limits, cost = Limits(model, hold=5), popctrl.InfectionCost(model)
    scenario = Scenario(model, cost, 20, disturbance=popctrl.UniformDisturbance(model), limits=limits)
    own, played_by_us = (Planner(model, 20, nominal_cost=cost, limits=limits) for _ in range(2))
    x = drive(own, scenario, 12)
    close(own.act(x), simulate(scenario, played_by_us).controls[:, 10], 1e-6)


def test_advice_knows_its_cost_and_holds_from_today(tmp_path):
    model = SIR(0.32, 0.11, 0)
    past = popctrl.roll_out(model, tensor([0.99, 0.01, 0]), tensor([[0, 1]] * 10)).tolist()
    table = write(tmp_path / "shares.csv", "S,I,R\n" + "".join(",".join(map(str, row)) + "\n" for row in past))
    with pytest.warns(popctrl.PopctrlWarning, match="No control column"):
        records = popctrl.read_records(model, table)
    cost = FormulaCost(model, "100 * I^2 + prevention^2", terminal="20 * R")
    advice = popctrl.advise(model, records, cost, 21, limits=Limits(model, hold=7))
    from_today = Scenario(model, cost, 21, initial_state=advice.projection.states[0, 0], limits=Limits(model, hold=7))
    best = popctrl.best_in_hindsight(from_today, ["open_loop"])["open_loop"].trajectory
    assert is_held(advice.projection.controls, 7)
    assert advice.projection.total_cost == pytest.approx(best.total_cost, rel=1e-5)
    close(advice.control, tensor(best.controls[0, 0]), 1e-3)


def test_simulate_warns_of_a_limit_that_the_policy_was_not_given(recwarn):
    model = SIR()
    limits = Limits(model, upper={"prevention": 0.2}, budget=100)
    scenario = Scenario(model, popctrl.InfectionCost(model), 6, limits=limits)
    assert simulate(scenario, Planner(model, 6, limits=limits)).controls[..., 0].max() <= 0.2 and not recwarn
    simulate(scenario, Planner(model, 6))
    (said,) = (str(each.message) for each in recwarn)
    assert "limits.upper.prevention = 0.2 is broken" in said and "limits=scenario.limits" in said


@pytest.mark.parametrize(
    "limit, warning",
    [
        ("ceiling.I=0.05", "Warning: I starts at 0.1, which breaks limits.ceiling.I = 0.05 already."),
        ("floor.S=0.95", "Warning: S starts at 0.9, which breaks limits.floor.S = 0.95 already."),
        ("ceiling.I=0.1", None),  # it is passed only later
    ],
)
def test_a_start_that_breaks_a_limit_is_the_first_thing_said(limit, warning, cli):
    said = cli(f"policy=idle baselines=[] comparators=[] horizon=3 figures=false limits.{limit}").out
    assert said.startswith(warning) if warning else "starts at" not in said
