"""A budget is kept together with the floors of later steps."""

import pytest

import popctrl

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
