"""The optima are CasADi's and IPOPT's, by multiple shooting with the same Euler steps."""

import pytest
from support import played

SLOW = pytest.mark.slow
WEEKLY, FREE = 130.1039, 129.124


def assert_solved(line, optimum, tolerance=1e-3):
    run = played(f"{line} comparators=[open_loop] baselines=[]")
    found = {**run.summary["policies"], **run.summary["comparators"]}
    assert list(found) == ["mpc", "open_loop"]
    for name, entry in found.items():
        assert entry["total_cost"] == pytest.approx(optimum, rel=tolerance), name
        assert not entry["violations"], name
    return run.trajectories["mpc"]


def test_the_budget_goes_in_one_block():
    lockdown = assert_solved("experiment=final_size", 0.600471).controls[0, :, 0]
    assert (lockdown > 0.25).nonzero().flatten().tolist() == list(range(15, 35))
    assert lockdown.sum() <= 10 + 1e-9


def test_the_curve_is_flattened_to_its_ceiling():
    assert 0.0999 < assert_solved("experiment=flatten_curve", 2.59199).states[0, :, 1].max() <= 0.1


@pytest.mark.slow
def test_a_margin_is_the_planners_alone():
    run = played("experiment=flatten_curve limits.margin=0.01 comparators=[open_loop] baselines=[]")
    assert run.trajectories["mpc"].total_cost == pytest.approx(2.65920, rel=1e-3)
    assert run.trajectories["mpc"].states[0, :, 1].max() == pytest.approx(0.099, rel=1e-4)
    assert run.comparators["open_loop"].total_cost == pytest.approx(2.59199, rel=1e-3)


@pytest.mark.slow
def test_the_least_peak():
    run = assert_solved("experiment=least_peak", 0.147001, 1e-2)
    assert run.total_cost == pytest.approx(float(run.states[0, :, 1].max())) and run.controls.sum() <= 15 + 1e-9


def test_vaccination_in_counts():
    assert_solved("experiment=vaccination", 24.03225)


def test_the_first_doses_go_to_the_oldest():
    assert assert_solved("experiment=doses_by_age", 336.3155).controls[0, :60, 2].mean() > 0.95


def test_cooperation_reaches_its_target():
    run = assert_solved("experiment=cooperation", 6.67462)
    x, reward = run.states[0, -1, 0], run.controls[0, -1, 0]
    assert x + 0.05 * x * (1 - x) * (reward - 1) >= 0.99


@pytest.mark.parametrize(("hold", "optimum"), [(1, 41.7468), (7, 41.77395)])
def test_a_season_and_a_vaccine(hold, optimum):
    assert_solved(f"experiment=season limits.hold={hold}", optimum)


@pytest.mark.parametrize(
    ("hold", "change", "optimum"),
    [
        (7, 1, WEEKLY),
        (14, 1, 130.8339),
        pytest.param(1, 0.1, 129.9321, marks=SLOW),
        pytest.param(7, 0.25, 130.5518, marks=SLOW),
    ],
)
def test_held_and_rate_limited_plans(hold, change, optimum):
    limits = f"limits.hold={hold}" + f" limits.change.prevention={change}" * (change < 1)
    run = assert_solved(f"policy=mpc {limits}", optimum)
    prevention = run.controls[0, :, 0]
    assert prevention.equal(prevention[::hold].repeat_interleave(hold)[:200])
    assert prevention.diff().abs().max() <= change + 1e-12
    assert hold != 7 or change < 1 or run.total_cost < 1.01 * FREE


@pytest.mark.slow
def test_the_free_optimum():
    assert_solved("policy=mpc", FREE)
