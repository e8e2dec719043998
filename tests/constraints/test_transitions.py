"""Which plans keep levels, one_of and dwell, against a definition in plain Python and against enumeration."""

import itertools

import numpy as np
import pytest
import torch

from popctrl import Equations, Limits, PopctrlWarning, SettingError
from popctrl.constraints.rate_limiter import RateLimiter
from popctrl.constraints.rounding import rounded_plan
from popctrl.constraints.transitions import Past, after, keeps_hard_limits, may_follow

pytestmark = pytest.mark.filterwarnings("ignore:limits.change is smaller")


def model(controls):
    return Equations({"x": 1.0}, controls, {"x": "-0.1 * x"}, on_simplex=False)


DIAL, DIALS, TIERS = model({"a": [-1, 1]}), model({"a": [0, 1], "b": [0, 1]}), model(["high", "low", "none"])
EFFORT = {"high": 3, "low": 1}
CASES = [
    (DIAL, {"levels": {"a": [-0.4, 0.1, 0.3, 0.6]}, "dwell": 2, "change": {"a": 0.3}, "budget": 1.9}, 5),
    (DIAL, {"levels": {"a": [0, 0.3, 0.6]}, "dwell": 2, "hold": 3, "budget": 3.7}, 14),
    (DIAL, {"levels": {"a": [0, 0.3, 0.6, 1]}, "upper": {"a": 0.7}, "change": {"a": 0.3}, "budget": 1.3}, 5),
    (DIALS, {"levels": {"a": [0, 1], "b": [0.2, 0.5]}, "dwell": 3, "budget": 3.9}, 5),
    (TIERS, {"one_of": True, "dwell": 3, "budget": 7.0, "effort": EFFORT}, 6),
    (TIERS, {"one_of": True, "hold": 2, "change": {"high": 0.5}, "budget": 28.0, "effort": EFFORT}, 9),
    (TIERS, {"levels": {"high": [0, 0.5], "low": [0, 0.5, 1]}, "dwell": 2, "lower": {"none": 0.2}}, 5),
]


def is_kept(limits, plan, steps):
    """Return whether a plan of allowed values keeps change, dwell and the budget, by their definitions."""
    columns = list(zip(*plan, strict=True))
    for values in [plan] if limits.control_set.is_bounded else columns:
        if any(len(list(run)) < limits.dwell for run in [list(r) for _, r in itertools.groupby(values)][:-1]):
            return False
    for values, most in zip(columns, limits.greatest_change.tolist(), strict=True):
        if any(abs(a - b) > most + 1e-12 for a, b in itertools.pairwise(values)):
            return False
    spent = sum(np.abs(plan[t // limits.hold]) @ limits.effort.numpy() for t in range(steps))
    return limits.budget is None or spent <= limits.budget + 1e-12


def all_plans(limits, steps):
    values = [torch.cat(parts).tolist() for parts in itertools.product(*(choice.values for choice in limits.choices))]
    plans = list(itertools.product(map(tuple, values), repeat=limits.decisions(steps)))
    return torch.tensor(plans, dtype=torch.float64), torch.tensor([is_kept(limits, plan, steps) for plan in plans])


@pytest.mark.parametrize(("dynamics", "settings", "steps"), CASES)
def test_a_decision_may_follow_just_if_some_whole_plan_goes_on_from_it(dynamics, settings, steps):
    limits = Limits(dynamics, **settings)
    plans, expected = all_plans(limits, steps)
    assert 0 < expected.sum() < len(plans)
    first = past = Past.empty(plans[0, 0])
    broken = [check.broken().any(-1) for check in limits.checks(plans[..., :1], limits.held(plans, steps))]
    assert (~torch.stack(broken).any(0)).equal(expected)
    alive = torch.ones_like(expected)
    for j, u in enumerate(plans.unbind(1)):
        left = steps - j * limits.hold
        alive, past = alive & may_follow(limits, past, u, left), after(limits, past, u, left)
        goes_on = {str(plan[: j + 1].tolist()) for plan in plans[expected]}
        assert alive.tolist() == [str(plan[: j + 1]) in goes_on for plan in plans.tolist()]
        assert keeps_hard_limits(limits, first, plans[:, : j + 1], steps).equal(alive)
        if j + 1 < plans.shape[1]:
            rest = keeps_hard_limits(limits, past, plans[:, j + 1 :], left - limits.hold)
            assert (alive & rest).equal(expected)


@pytest.mark.parametrize(("dynamics", "settings", "steps"), CASES)
def test_rounding_keeps_all_limits_and_leaves_an_allowed_plan_alone(dynamics, settings, steps):
    limits = Limits(dynamics, **settings)
    plans, expected = all_plans(limits, steps)
    first = Past.empty(plans[0, 0])
    assert rounded_plan(limits, first, plans[expected], steps).equal(plans[expected])
    relaxed = dynamics.control_set.sample([2, 50, plans.shape[1]], np.random.default_rng(0))
    allowed = set(map(str, plans[expected].tolist()))
    assert set(map(str, rounded_plan(limits, first, relaxed, steps).flatten(0, 1).tolist())) <= allowed


@pytest.mark.parametrize(
    ("dynamics", "settings"),
    [
        (DIALS, {"levels": {"a": [0, 0.5, 1]}, "dwell": 3, "budget": 9.0, "change": {"a": 0.5, "b": 0.1}, "hold": 2}),
        (DIALS, {"dwell": 4, "budget": 6.0, "lower": {"b": 0.1}}),
        (TIERS, {"dwell": 2, "budget": 11.0, "effort": EFFORT, "change": {"high": 0.2}}),
    ],
)
def test_rounding_keeps_the_limits_of_continuous_controls_too(dynamics, settings):
    limits, steps = Limits(dynamics, **settings), 31
    relaxed = dynamics.control_set.sample([40, limits.decisions(steps)], np.random.default_rng(1))
    plans = rounded_plan(limits, Past.empty(relaxed[0, 0]), relaxed, steps)
    assert limits.violations(plans[..., :1], limits.held(plans, steps)) == []
    assert keeps_hard_limits(limits, Past.empty(relaxed[0, 0]), plans, steps).all()
    assert limits.spending(limits.held(plans, steps)).sum(-1).min() > 0.9 * limits.budget


@pytest.mark.parametrize("dwell", [1, 4])
def test_sum_up_rounding_keeps_the_running_sum(dwell):
    limits = Limits(DIALS, levels={"a": [0, 0.5, 1]}, dwell=dwell)
    relaxed = 0.3 * DIALS.control_set.sample([5, 200], np.random.default_rng(2))  # the nearest level is mostly 0
    plans = rounded_plan(limits, Past.empty(relaxed[0, 0]), relaxed, 200)
    assert (plans - relaxed)[..., 0].cumsum(-1).abs().max() <= (0.25 if dwell == 1 else 0.5 * dwell)
    assert dwell > 1 or plans[..., 1].equal(relaxed[..., 1])


def test_a_record_counts_for_dwell_unless_its_value_is_not_allowed():
    limits = Limits(DIAL, levels={"a": [0, 0.5, 1]}, dwell=2, hold=7)

    def next_after(record):
        limiter = RateLimiter(limits, torch.zeros(1, dtype=torch.float64))
        for value in record:
            limiter.record(torch.tensor([value], dtype=torch.float64))
        return float(limiter(torch.zeros(1, dtype=torch.float64), 70))

    assert [next_after([1.0] * 20 + [0.5] * days) for days in (1, 13, 14)] == [0.5, 0.5, 0]
    assert next_after([0.6]) == 0


def test_a_level_that_no_change_can_reach_gets_a_warning():
    with pytest.warns(PopctrlWarning, match=r"every move to or from the value \(1\) of limits.levels.a"):
        Limits(DIAL, levels={"a": [0, 0.3, 1]}, change={"a": 0.3})


def test_a_limiter_without_dwell_stores_what_it_always_did():
    assert list(RateLimiter(Limits(DIAL, budget=1), torch.zeros(1)).state_dict()) == ["before", "spent"]


@pytest.mark.parametrize(
    ("dynamics", "settings", "message"),
    [
        (DIAL, {"levels": {"a": [0, 2]}}, "levels.a: got 2"),
        (DIAL, {"levels": {"a": 0.5}}, "give a list"),
        (DIAL, {"levels": {"a": [0, 0.5, 0.5]}}, "0.5 twice"),
        (DIAL, {"levels": {"c": [0]}}, "'c' is unknown"),
        (DIAL, {"levels": {"a": [0, 1]}, "lower": {"a": 0.2}, "upper": {"a": 0.8}}, "levels.a: leaves no control"),
        (DIAL, {"one_of": True}, "this model has dials"),
        (DIAL, {"dwell": 0}, "dwell: got 0"),
        (TIERS, {"levels": {"high": [0, 1]}}, "low, none could still take any value"),
        (TIERS, {"levels": {"high": [0.8], "low": [0.8]}}, "leaves no control"),
        (TIERS, {"one_of": True, "lower": {"high": 0.1, "low": 0.1}}, "one_of: leaves no control"),
        (TIERS, {"one_of": True, "lower": {"low": 0.1}, "budget": 5, "effort": EFFORT}, "cheapest run spends 10"),
    ],
)
def test_limits_that_leave_no_control_are_refused(dynamics, settings, message):
    with pytest.raises(SettingError, match=message):
        Limits(dynamics, **settings).require_affordable(10)
