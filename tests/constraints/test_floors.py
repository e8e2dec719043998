"""A budget is kept together with the floors of later steps."""

import pytest
from support import close, tensor

import popctrl
from popctrl.policies.replay import ReplayPolicy

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


@pytest.mark.parametrize(
    "policy",
    [
        "policy=mpc",
        pytest.param("policy=guarded", marks=pytest.mark.slow),
        pytest.param("policy=planner policy.lookahead=5 limits.hold=3", marks=pytest.mark.slow),
    ],
)
def test_a_ceiling_that_is_near_does_not_spend_what_later_floors_need(policy):
    limits = "limits.lower.prevention=0.1 limits.budget=4 limits.ceiling.I=0.16"
    run = popctrl.compose(
        f"{policy} horizon=22 observation=reports {limits} baselines=[] comparators=[]".split()
    ).play()
    prevention = run.trajectories[run.results.policy].controls[0, :, 0].tolist()
    assert min(prevention) >= 0.1 - 1e-9 and 3.9 < sum(prevention) <= 4 + 1e-9


def test_a_record_that_has_spent_what_the_floors_need_gets_a_warning():
    model = popctrl.SIR()
    limits, cost = popctrl.Limits(model, lower={"prevention": 0.1}, budget=2.2), popctrl.InfectionCost(model)
    planner = popctrl.Planner(model, 6, nominal_cost=cost, limits=limits)
    policy = ReplayPolicy(tensor([[1, 0], [1, 0]]), planner)
    with pytest.warns(popctrl.PopctrlWarning, match="limits.budget cannot be kept"):
        run = popctrl.simulate(popctrl.Scenario(model, cost, 6, limits=limits), policy)
    close(run.controls[0, 2:, 0], [0.1] * 4, 1e-9)
