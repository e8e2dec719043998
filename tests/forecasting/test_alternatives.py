from datetime import date

import pandas as pd
import pytest
import torch

import popctrl
from popctrl.core.notes import taking_notes
from popctrl.forecasting.advice.alternatives import planned_controls

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
SIR = popctrl.SIR(beta=0.3, theta=0.1, xi=0)
FLOWS = {"S": "-0.3 * S * I * (1 - masks / 3 - closures / 2)", "I": "0.3 * S * I * (1 - masks / 3 - closures / 2)"}
DIALS = popctrl.Equations({"S": 0.9, "I": 0.1}, {"masks": [0, 1], "closures": [0, 2]}, FLOWS)
TIERS = popctrl.Equations({"S": 0.9, "I": 0.1}, ["open", "masks", "closures"], FLOWS)
DAYS = pd.date_range("2031-02-20", periods=10)  # up to 1 March


def table(times=DAYS):
    return pd.DataFrame({"date": times, "ill": [round(100 * 1.15**t) for t in range(len(times))], "masks": 0.25})


def records(model=SIR, role="columns", times=DAYS, **more):
    controls = {"controls": {"prevention": "masks"}} if model is SIR else {}
    return popctrl.read_records(model, table(times), **{role: {"I": "ill"}}, population=50_000, **controls, **more)


def prevention(plan, of=None, horizon=6):
    with taking_notes(said := []):
        controls = planned_controls(SIR, of or records(), horizon, {"a": plan})["a"]
    return controls[:, 0].tolist(), " ".join(str(note) for note in said if "alternatives" in note.text)


def test_todays_measures_hold_until_the_first_date():
    plan = [{"from": "2031-03-03", "control": "prevention"}, {"from": date(2031, 3, 5), "control": 0.5}]
    assert prevention(plan) == ([0.25, 0.25, 1, 1, 0.5, 0.5], "")
    assert prevention({"control": "idle"}) == ([0] * 6, "")


@pytest.mark.parametrize("role", ["columns", "new"])
@pytest.mark.parametrize(
    ("times", "step"),
    [(DAYS, None), (pd.date_range("2031-01-04", periods=10, freq="7D"), "1d"), (list(range(2001, 2011)), None)],
)
def test_a_date_acts_on_the_step_on_which_a_table_of_measures_would_have_it_act(role, times, step):
    measures = pd.DataFrame({"date": [times[0] - 2 * (times[1] - times[0]), times[7]], "masks": [0.25, 0.75]})
    reading = {role: {"I": "ill"}, "population": 50_000, "step": step, "time": "date"}
    reading["join"] = {"path": measures, "time": "date", "controls": {"prevention": "masks"}}
    whole = popctrl.read_records(SIR, table(times), **reading)
    early = popctrl.read_records(SIR, table(times)[:6], **reading)
    recorded = whole.controls[len(early.times) - 1 : -1, 0].tolist()
    assert {0.25, 0.75} == set(recorded)
    assert prevention([{"from": str(times[7]), "control": 0.75}], early, len(recorded)) == (recorded, "")


def test_dates_that_cannot_be_taken_as_they_are_get_a_note():
    past = [{"from": "2031-01-01", "control": 0.9}, {"from": "2031-02-01", "control": 0.5}]
    found, said = prevention(past)
    assert found == [0.5] * 6 and "from 2031-02-01, which is past" in said and "projected from 2031-03-01" in said
    found, said = prevention([{"from": "2031-03-07", "control": 1}])
    assert found == [0.25] * 6 and said.startswith("Warning") and "has no effect" in said
    found, said = prevention([{"from": "2031-03-02T12:00", "control": 1}])
    assert found == [0.25, 0.25, 1, 1, 1, 1] and "between two steps. It is projected from 2031-03-03" in said


@pytest.mark.parametrize(
    ("model", "given", "control"),
    [
        (TIERS, "closures", [0, 0, 1]),
        (TIERS, {"masks": 0.5, "closures": 0.5}, [0, 0.5, 0.5]),
        (TIERS, {"masks": 0.5, "closures": 0.25}, [0.25, 0.5, 0.25]),
        (DIALS, "closures", [0, 2]),
        (DIALS, {"masks": 0.5}, [0.5, 0]),
        (DIALS, [0.5, 1], [0.5, 1]),
        (SIR, {"contact": 0.75}, [0.25, 0.75]),
    ],
)
def test_a_control_is_a_name_or_values(model, given, control):
    assert planned_controls(model, records(model), 1, {"a": [{"control": given}]})["a"].tolist() == [control]


@pytest.mark.parametrize(
    ("plans", "message"),
    [
        ({"Advised": [{"control": 1}]}, "too like the name of a course"),
        ({"plan a": [{"control": 1}], "Plan/A": [{"control": 1}]}, "too like the name of the plan 'plan a'"),
        ({"a": []}, "alternatives.a: got .*give a list"),
        ({"a": ["prevention"]}, "give a date and a control, as in {from:2031-03-01,control:idle}"),
        ({"a": [{"form": "2031-03-02", "control": 1}]}, "Did you mean 'from'"),
        ({"a": [{"control": "prevension"}]}, "Did you mean 'prevention'"),
        ({"a": [{"control": 1.5}]}, "a control of this model has"),
        ({"a": [{"control": True}]}, "give a finite number"),
        ({"a": [{"from": 3, "control": 1}]}, "like the table's next time, 2031-03-02"),
        ({"a": [{"control": 1}, {"control": 0}]}, "alternatives.a.1: has no date"),
        ({"a": [{"from": "2031-03-04", "control": 1}, {"from": "2031-03-03", "control": 0}]}, "in order"),
        ({"a": [{"from": "2031-03-02T08:00", "control": 1}, {"from": "2031-03-03", "control": 0}]}, "the same step"),
    ],
)
def test_a_plan_that_cannot_be_meant_is_refused(plans, message):
    with pytest.raises(popctrl.PopctrlError, match=message):
        planned_controls(SIR, records(), 6, plans)


def test_alternatives_are_projected_on_the_draws_of_the_advice():
    limits = popctrl.Limits(SIR, ceiling={"I": "1500 people"}, population=50_000, hold=3, upper={"prevention": 0.8})
    given = SIR, records(role="new"), popctrl.InfectionCost(SIR), 9
    first = popctrl.advise(*given, limits=limits)
    copy = [{"after": row.after, "control": row.prevention} for row in first.to_frame("plan").itertuples()]
    plans = {"copy": copy, "stay": {"control": 0.25}, "all": [{"from": "2031-03-03", "control": "prevention"}]}
    advice = popctrl.advise(*given, limits=limits, alternatives=plans)
    assert list(advice.courses) == ["advised", *plans, "keeping_measures", "doing_nothing"]
    for own, same in (("copy", "advised"), ("stay", "keeping_measures")):
        torch.testing.assert_close(advice.prospects[own].states, first.prospects[same].states, rtol=1e-9, atol=1e-12)
        assert advice.prospects[own].passing == first.prospects[same].passing
    assert advice.alternatives["all"].controls[0, :, 0].tolist() == [0.25] + [1] * 8  # neither held nor clipped
    assert set(advice.to_frame("bands").course) == {"so_far", *advice.courses}


@pytest.mark.parametrize(
    ("order", "warns"), [(["open", "masks", "closures"], True), (["closures", "masks", "open"], False)]
)
def test_tiers_that_are_listed_upward_get_a_warning(order, warns):
    model = popctrl.Equations({"S": 0.9, "I": 0.1}, order, FLOWS)
    cost, limits = popctrl.FormulaCost(model, running="masks + 3 * closures"), popctrl.Limits(model, one_of=True)
    with taking_notes(said := []):
        popctrl.advise(model, records(model), cost, 2, limits=limits)
    found = [note for note in said if "the dearest tier, closures, is taken to mean no intervention" in note.text]
    assert [note.severity for note in found] == ["critical"] * warns
