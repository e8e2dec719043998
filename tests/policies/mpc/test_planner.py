import pytest
import torch
from support import Given, close, drive, played, tensor, totals

import popctrl
from popctrl.solvers.lbfgs import minimize

SIR = popctrl.SIR()


def planned(cost, horizon=40, **options):
    return popctrl.simulate(popctrl.Scenario(SIR, cost, horizon), popctrl.Planner(SIR, horizon, **options))


def test_it_ignores_the_scale_of_the_cost():
    small, plain, large = (planned(popctrl.InfectionCost(SIR, s, 10 * s), 80).total_cost / s for s in (1e-6, 1, 1e6))
    assert small == pytest.approx(plain, rel=0.01) and large == pytest.approx(plain, rel=0.01)


def test_it_forecasts_no_cost_that_it_is_told():
    cost = popctrl.InfectionCost(SIR)
    policy = popctrl.Planner(SIR, 5, nominal_cost=cost)
    popctrl.simulate(popctrl.Scenario(SIR, cost, 5), policy)
    assert not policy.forecast.terms and policy.forecast.count == 5


def test_it_leaves_a_bound_when_the_cost_turns():
    turning = popctrl.CostSchedule([popctrl.WeightedCost(SIR, {name: 1}) for name in SIR.control_names], [1, 11])
    # The second cost is expected to stay once it has come three times.
    prevention = planned(turning).controls[0, :, 0]
    assert prevention[1:11].max() < 1e-9 and prevention[13:].min() > 1 - 1e-9
    assert planned(turning, forgetting=1).controls[0, 11:, 0].min() > 1 - 1e-9
    close(planned(turning, nominal_cost=turning).total_cost, 0, 1e-9)


def test_a_lookahead_bounds_the_plan_and_new_costs_do_not_pile_up():
    policy, x = popctrl.Planner(SIR, 1000, lookahead=4, iterations=2), tensor([0.9, 0.1, 0])
    for t in range(50):
        u = policy.act(x)
        policy.observe(popctrl.Step(x, u, lambda x, u, t=t: t * u[..., 0], SIR(x, u)))
    assert len(policy.plan) <= 4 and len(policy.forecast.terms) <= 33


def test_it_forecasts_the_mean_shock():
    scenario = popctrl.Scenario(SIR, popctrl.InfectionCost(SIR), 12, disturbance=popctrl.UniformDisturbance(SIR))
    policy = popctrl.Planner(SIR, 12, iterations=2)
    with torch.no_grad():
        drive(policy, scenario, 10)
    close(policy.forecast.inflow, scenario.inflow[:, :10].mean(1), 1e-14)


@pytest.mark.filterwarnings("ignore:.*cannot honour")
def test_it_keeps_bounds_and_spends_a_budget_well():
    run = played(
        "policy=planner horizon=60 limits.upper.prevention=0.8 limits.budget=12 baselines=[] comparators=[open_loop]"
    )
    ours = run.trajectories["planner"]
    assert ours.controls[..., 0].max() <= 0.8 + 1e-12
    assert 11.9 < ours.controls[..., 0].sum() <= 12 + 1e-9
    assert ours.total_cost <= 1.01 * run.comparators["open_loop"].total_cost + 0.5
    assert run.summary["policies"]["planner"]["violations"] == []


@pytest.mark.filterwarnings("ignore:.*cannot honour")
def test_it_keeps_a_ceiling_and_others_are_reported():
    run = played("policy=planner horizon=60 cost.c3=1 limits.ceiling.I=0.15 baselines=[no_prevention] comparators=[]")
    assert 0.14 < run.trajectories["planner"].states[..., 1].max() <= 0.15
    (breach,) = run.summary["policies"]["no_prevention"]["violations"]
    assert (breach["limit"], breach["first_step"]) == ("ceiling.I", 3)


@pytest.mark.parametrize("preset", ["rps_random_cost", pytest.param("sir_imports", marks=pytest.mark.slow)])
def test_it_wins_under_noise(preset):
    costs = totals(f"experiment={preset} replicates=2 horizon=100 comparators=[]")
    assert min(costs, key=costs.get) == "planner"


def test_a_wrong_model_reaches_the_policy_alone():
    right, wrong = (played(f"horizon=30 comparators=[] {model}").trajectories for model in ("", "model.beta=0.65"))
    assert wrong["no_prevention"].states.equal(right["no_prevention"].states)
    assert not wrong["gpc_simplex"].controls.allclose(right["gpc_simplex"].controls)


def test_a_converged_plan_stands_until_a_surprise(monkeypatch):
    descents = []
    monkeypatch.setattr(
        "popctrl.policies.mpc.shooting.minimize", lambda *a, **k: descents.append(a) or minimize(*a, **k)
    )

    def steps_that_descend(gamma):
        scenario = popctrl.Scenario(SIR, cost, 60, disturbance=Given(gamma, [[0, 1, 0]] * 60))
        descents.clear()
        popctrl.simulate(scenario, popctrl.Planner(SIR, 60))
        return {60 - start.shape[-2] for _, start, *_ in descents}

    cost, late = popctrl.WeightedCost(SIR, quadratic={"I": 10, "prevention": 1}), set(range(40, 60))
    assert not steps_that_descend([0] * 60) & late
    assert steps_that_descend([0] * 45 + [0.1] + [0] * 14) & late == {46}  # no second shock is expected
    assert steps_that_descend([0] * 40 + [0.1, 0, 0, 0, 0] * 2 + [0] * 10) & late >= set(range(46, 60))


def test_it_takes_no_noise_for_shocks():
    model = "dynamics.beta=0.25 dynamics.theta=0.1 initial_state=[0.99,0.01,0] population=1000 horizon=80"
    cost = "cost=weighted cost.quadratic={I:100,prevention:1} baselines=[] comparators=[]"
    assert totals(f"{model} {cost} policy=planner replicates=50")["planner"] <= 21.5


def expected_shock(residuals):
    policy, x, cost = popctrl.Planner(SIR, 100), tensor([0.9, 0.001, 0.099]), popctrl.InfectionCost(SIR)
    predicted = SIR(x, u := tensor([0, 1]))
    for size in residuals:
        policy.observe(popctrl.Step(x, u, cost, predicted + size * predicted[1] * tensor([1, -1, 0])))
    (gamma,), (inflow,) = policy.forecast.shocks(1, with_residuals=True)
    return gamma, ((1 - gamma) * predicted + inflow - predicted)[0] / predicted[1]


def test_a_sampled_zero_is_no_shock_and_a_steady_miss_is():
    for residuals in ([1], [0, 0, 1], [0.5, -0.5, 1, -0.6]):
        assert expected_shock(residuals)[0] == 0
    close(expected_shock([0.2] * 3)[1], 0.2, 1e-9)


def test_under_noise_too_it_says_when_a_ceiling_cannot_be_kept():
    line = "policy=mpc population=1e4 observation=reports horizon=8 limits.ceiling.I=0.12 baselines=[] comparators=[]"
    for most, is_said in ((0.2, True), (1, False)):
        with pytest.warns(popctrl.PopctrlWarning) as said:
            played(f"{line} limits.upper.prevention={most}")
        assert any("no plan was found" in str(note.message) for note in said) == is_said
