"""Tables that record a tier by its name, and advice that names one."""

from functools import partial

import pytest
import torch
from support import ROOT, rows, write

import popctrl
from popctrl import PopctrlError, PopctrlWarning
from popctrl.estimators.kalman.ensemble import _EnsembleEstimate
from popctrl.experiments.results.advice import AdviceResults
from popctrl.reporting.tables.advice import advice_tables

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
CONTACT = "0.4 * (1 - 0.3 * masks - 0.7 * stay_home) * S * I"
RATES = {"S": f"-{CONTACT}", "I": f"{CONTACT} - 0.2 * I", "R": "0.2 * I"}
MODEL = popctrl.Equations({"S": 0.99, "I": 0.01, "R": 0}, ["stay_home", "masks", "none"], RATES)
TIERS = ["none"] * 5 + ["masks"] * 5 + ["stay_home"] * 3


def table(tiers=TIERS):
    x, lines = torch.tensor([0.99, 0.01, 0], dtype=torch.float64), ["day,S,I,R,tier"]
    for day, (true, written) in enumerate(zip(TIERS, tiers, strict=True)):
        lines.append(",".join(map(str, [f"2031-01-{day + 1:02}", *x.tolist(), written])))
        x = MODEL(x, x.new_tensor([name == true for name in MODEL.control_names]))
    return "\n".join(lines)


def read(tmp_path, text, **settings):
    (tmp_path / "a.csv").write_text(text)
    return popctrl.read_records(MODEL, tmp_path / "a.csv", **{"controls": "tier"} | settings)


def names(controls):
    assert ((controls == 0) | (controls == 1)).all()
    return [MODEL.control_names[k] for k in controls.argmax(-1)]


def test_a_column_may_name_the_control_in_force(tmp_path):
    written = ["None", "", "none", "NA", "none", "MASKS", *TIERS[6:10], "Stay home", "stay-home", "stay_home"]
    with pytest.warns(PopctrlWarning, match="'tier' is missing in 2 row"):
        records = read(tmp_path, table(written))
    assert names(records.controls) == TIERS
    assert "names the control masks for 5 of the steps" in records.account


def test_evenly_spaced_changes_of_tier_are_a_list_whose_last_stays(tmp_path):
    (tmp_path / "b.csv").write_text("from,level\n2031-01-01,none\n2031-01-03,masks\n2031-01-05,stay_home\n")
    for settings in ({"controls": "level", "join": {}}, {"controls": None, "join": {"controls": "level"}}):
        settings["join"]["path"] = tmp_path / "b.csv"
        assert names(read(tmp_path, table(), **settings).controls) == ["none"] * 2 + ["masks"] * 2 + ["stay_home"] * 9


def test_the_groups_of_one_time_must_name_the_same_tier(tmp_path):
    text = "day,age,S,I,R,tier\n" + "".join(f"{t},{a},90,{t},1,masks\n" for t in (1, 2, 3) for a in ("old", "young"))
    assert names(read(tmp_path, text, sum_over="age").controls) == ["masks"] * 3
    with pytest.raises(PopctrlError, match="it differs by 'age'"):
        read(tmp_path, text.replace("masks", "none", 1), sum_over="age")


@pytest.mark.parametrize(
    ("cell", "message"),
    [
        ("maks", "row 8, column 'tier', 'maks': not the name of a control. Did you mean 'masks'"),
        ("1", "need a mapping"),
    ],
)
def test_an_unknown_name_is_refused_with_its_row(tmp_path, cell, message):
    with pytest.raises(PopctrlError, match=message):
        read(tmp_path, table([*TIERS[:6], cell, *TIERS[7:]]))


def test_only_a_plain_column_can_name_controls_and_only_those_of_a_simplex(tmp_path):
    with pytest.raises(PopctrlError, match="controls: got 'I / 100'; give a column of names"):
        read(tmp_path, table(), controls="I / 100")
    dials = popctrl.Equations({"S": 0.99, "I": 0.01, "R": 0}, {"stay_home": [0, 1], "masks": [0, 1]}, RATES)
    with pytest.raises(PopctrlError, match="this model has dials"):
        popctrl.read_records(dials, tmp_path / "a.csv", controls="tier")


def advice_after(tmp_path, **limits):
    cost = popctrl.FormulaCost(MODEL, "I + masks + 10 * stay_home")
    return popctrl.advise(MODEL, read(tmp_path, table()), cost, 10, limits=popctrl.Limits(MODEL, **limits))


def test_the_record_counts_for_dwell(tmp_path):
    with pytest.warns(PopctrlWarning, match="has stood for 2 steps, so limits.dwell=3 keeps it for the first 2 dec"):
        advice = advice_after(tmp_path, one_of=True, hold=2, dwell=3)
    assert list(advice.to_frame("plan")["tier"]) == ["stay_home"] * 2 + ["none"] * 3
    assert names(advice.doing_nothing.controls[0]) == ["none"] * 10
    results = AdviceResults(advice).results()
    assert not results.policies["advised"].violations
    assert [(each.limit, each.first_step) for each in results.policies["doing_nothing"].violations] == [("dwell", 1)]
    now, plan, _ = advice_tables(results, results.advice)
    assert now.rows == [["stay_home"]] and [row[1] for row in plan.rows] == ["stay_home"] * 2 + ["none"] * 3


def test_a_record_need_not_have_kept_the_levels(tmp_path):
    advice = advice_after(tmp_path, levels={"stay_home": [0, 0.5], "masks": [0.125, 0.5]}, dwell=3)
    results = AdviceResults(advice).results()
    assert not results.policies["advised"].violations
    assert next(advice_tables(results, results.advice)).rows == [
        ["stay_home", "0"],
        ["masks", "0.125"],
        ["none", "0.875"],
    ]


@pytest.mark.slow
def test_advice_under_a_risk_names_a_tier_for_each_week(cli):
    write("ill.csv", (ROOT / "tests/format_1_backtest/ill.csv").read_text())
    data = "data.path=ill.csv data.columns={I:I} data.unit=shares data.controls={prevention:measures}"
    limits = "limits.one_of=true limits.hold=7 limits.dwell=2 limits.ceiling.I=0.3 limits.risk=0.1"
    cli(f"advise {data} {limits} horizon=42 hydra.run.dir=run")
    plan = rows("run/plan.csv")
    assert len(plan) == 6 and all(float(row[row["tier"]]) == 1 for row in plan)


def test_no_tier_is_advised_for_longer_than_the_risk_needs(tmp_path):
    records, cost = read(tmp_path, table()), popctrl.FormulaCost(MODEL, "masks + 10 * stay_home")
    limits = popctrl.Limits(MODEL, one_of=True, hold=5, ceiling={"I": 0.09}, risk=0.1)
    estimator = partial(popctrl.KalmanFilter, members=200)
    reports = popctrl.Reports(error=0.005)
    advice = popctrl.advise(MODEL, records, cost, 30, limits=limits, observation=reports, estimator=estimator)
    controls, estimate = advice.projection.controls, advice.retrospect.today

    def chance(controls):
        return float((estimate.futures(controls)[..., :-1, 1] > 0.09).any(-1).double().mean())

    assert chance(controls) <= 0.1 and set(names(controls[0])) != {"none"}
    for first in range(0, 30, 5):  # the tiers are in the order of their costs, so a roll gives the next cheaper one
        eased = controls.clone()
        eased[:, first : first + 5] = controls[:, first : first + 5].roll(1, -1)
        assert controls[0, first, -1] == 1 or chance(eased) > 0.1


def test_stored_advice_keeps_its_tiers():
    advice = popctrl.load_run(ROOT / "tests/format_1_levels/advice").results.advice
    assert [each.tier for each in advice.plan] == ["prevention"] * 3 and advice.levelled == ["prevention", "contact"]


def test_plans_that_share_a_run_of_the_ensemble_have_the_futures_that_each_has_alone(tmp_path, monkeypatch):
    together, checked = _EnsembleEstimate.futures_of_each, []

    def compared(estimate, plans):
        futures = together(estimate, plans)
        for index, plan in enumerate(plans):
            torch.testing.assert_close(futures(index), estimate.futures(plan), rtol=1e-12, atol=0)
        checked.append((len(plans), futures.__name__))
        return futures

    monkeypatch.setattr(_EnsembleEstimate, "futures_of_each", compared)
    records = read(tmp_path, table(TIERS))
    limits = popctrl.Limits(MODEL, one_of=True, hold=2, ceiling={"I": 0.04}, risk=0.1)
    cost = popctrl.FormulaCost(MODEL, "masks + 3 * stay_home")
    popctrl.advise(
        MODEL, records, cost, 8, limits=limits, estimator=partial(popctrl.KalmanFilter, drift=[], members=20)
    )
    assert any(count > 1 and how == "__getitem__" for count, how in checked)
