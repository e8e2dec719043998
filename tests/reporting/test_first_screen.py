"""The sentences of advice's first screen, from summaries that are made by hand, and the page that holds them."""

import html
import re
import shutil
from pathlib import Path

import pytest
from msgspec.structs import replace
from support import ROOT, rows, summary

from popctrl.core.notes import Note, Severity
from popctrl.reporting import terminal
from popctrl.reporting.advice.first_screen import FirstScreen
from popctrl.storage.results.advice import Decision, LatestReports, StoredAdvice
from popctrl.storage.results.run import Results
from popctrl.storage.results.totals import BrokenLimit, PolicyTotals

CEILING = "the ceiling of 1,200 people on infectious (I)"


def decision(week, tier=None, **control):
    return Decision(f"2031-03-{1 + 7 * week:02}", control, tier, f"2031-03-{2 + 7 * week:02}")


def sir(week, prevention):
    return decision(week, prevention=prevention, contact=1 - prevention)


def course(cost, chance=None, peak=4e-5, breaks=()):
    broken = [BrokenLimit(limit, 0, 0, 1, 0, 1, "") for limit in breaks]
    found = PolicyTotals(cost, None, 21, 0, broken, {}, peak={"S": 0.99, "I": peak})
    if chance is None:
        return found
    bands = [peak * factor for factor in (0.5, 0.9, 1, 1.1, 2)]
    return replace(found, passing={"I": chance}, expected_cost=cost, peak_bands={"I": bands})


ADVICE = StoredAdvice(
    "2031-03-01",
    sir(0, 0.6).control,
    {"S": 0.99, "I": 4.06e-5},
    "1d",
    [sir(0, 0.6), sir(1, 0.601), sir(2, 0.2)],
    now_bands={"I": [3e-5, 3.8e-5, 4.06e-5, 4.4e-5, 5e-5]},
    parameter_bands={"reproduction number": [0.9, 1.1, 1.2, 1.3, 1.5]},
    risk=0.1,
    population=1e7,
    in_people=["S", "I"],
    shares=["S", "I"],
    bounds={"I": 1.2e-4},
    focus=["I"],
    end="2031-03-23",
    today=sir(0, 0.3),
    idle={"prevention": 0, "contact": 1},
    complement="contact",
    latest=LatestReports("cases", "2031-03-01", 7, 1500, 1200),
)
COURSES = {"advised": course(9, 0.08), "keeping_measures": course(3, 0.57), "doing_nothing": course(0, 1)}


def screen(courses=(), notes=(), **changes):
    results = Results(["S", "I"], [], 21, 1, "advised", COURSES | dict(courses), {}, advice=replace(ADVICE, **changes))
    return FirstScreen.of(results, notes)


def said(*arguments, **changes):
    return terminal.as_text(screen(*arguments, **changes).tables())


def test_the_usual_case():
    found = screen()
    assert (found.action, found.period) == ("Raise prevention to 0.6", "from 2 March until 15 March 2031")
    assert "Today: prevention at 0.3. Then, as it looks now: prevention at 0.2 from 16 March." in found.afterwards
    assert found.why == [
        f"The advice cuts the chance of passing {CEILING} from 57% (keeping today's measures) to 8%, within the 10% "
        "accepted.",
        'Reported "cases": 1,500 in the week to 1 March, up 25% on the week before.',
        "Infectious now (I): about 406 people (95% range 300 to 500).",
        "Each case infects about 1.20 others (0.90 to 1.50), so infections are probably rising.",
    ]
    assert [[cell.text for cell in row] for row in found.outcomes.rows] == [
        ["Advised", "8%", "400", "9"],
        ["Keeping today's measures", "57%", "400", "3"],
        ["Doing nothing", "over 99%", "400", "0"],
    ]
    assert not found.flags and [row[1].is_bad for row in found.outcomes.rows] == [False, True, True]


TIERS = {"complement": None, "idle": {"red": 0, "open": 1}, "today": decision(0, "open", red=0, open=1)}
DIALS = {"complement": None, "idle": {"masks": 0, "doses": 0}, "today": decision(0, masks=0.5, doses=0)}
MANY = {"complement": None, "idle": dict.fromkeys("abcde", 0), "today": decision(0, **dict.fromkeys("abcde", 1))}
UNDATED = [Decision("12", sir(0, 0.6).control, None, "12"), Decision("15", sir(0, 0).control, None, "15")]


@pytest.mark.parametrize(
    ("changes", "headline"),
    [
        ({"plan": [sir(0, 0.3)]}, "Keep prevention at 0.3, from 2 March until 22 March 2031, when the plan ends."),
        ({"plan": [sir(0, 0.1), sir(1, 0)]}, "Lower prevention to 0.1, from 2 March until 8 March 2031."),
        ({"plan": [sir(0, 1e-9), sir(1, 1)]}, "Lower prevention to 0, from 2 March until 8 March 2031."),
        ({"plan": [sir(0, 0), sir(1, 1)], "today": sir(0, 0)}, "Keep prevention at 0, from 2 March until 8 March"),
        ({"plan": [sir(0, 0.6)], "end": "2032-01-05"}, "from 2 March 2031 until 4 January 2032, when the plan ends."),
        ({"plan": [sir(0, 0.6), replace(sir(0, 0), start="2031-03-03")]}, "to 0.6, on 2 March 2031."),
        ({"plan": UNDATED, "after": "12", "step": "1"}, "Raise prevention to 0.6, from time 12 until time 15."),
        (TIERS | {"plan": [decision(0, "red", red=1, open=0)]}, "Move to the tier red, from 2 March"),
        (TIERS | {"plan": [TIERS["today"]]}, "Stay at the tier open, from 2 March"),
        (DIALS | {"plan": [decision(0, masks=0.2, doses=0.004)]}, "Set masks at 0.2 and doses at 0.004, from"),
        (DIALS | {"plan": [decision(0, masks=0, doses=1500)]}, "Set doses at 1,500, and masks at 0, from"),
        (DIALS | {"plan": [decision(0, masks=0, doses=0)]}, "Set masks at 0 and doses at 0, from"),
        (MANY | {"plan": [decision(0, **MANY["idle"])]}, "Set every control at 0, from"),
    ],
)
def test_the_headline(changes, headline):
    assert headline in said(**changes)


def test_without_a_population_a_share_has_no_exponent():
    text = said(population=None, in_people=[])
    assert "the ceiling of 12 per 100,000" in text and "about 4.06 per 100,000" in text and "e-0" not in text
    assert "the ceiling of 2.5%" in said(population=None, in_people=[], bounds={"I": 0.025})


def test_without_a_ceiling_or_an_estimator_no_chance_is_claimed():
    plain = {"advised": course(2), "keeping_measures": course(3), "doing_nothing": course(7)}
    text = said(plain, bounds={}, risk=None, now_bands={}, parameter_bands={})
    assert "costs less than keeping today's measures (2 against 3)." in text and "No ceiling was set." in text
    assert "one projection, with no ranges" in text and "hance" not in text and "95%" not in text
    text = said(plain | {"keeping_measures": course(1, breaks=["ceiling.I"])}, risk=None, now_bands={})
    assert f"Keeping today's measures passes {CEILING}, and the advice keeps it." in text and "Caution" not in text


@pytest.mark.parametrize(
    ("chance", "changes", "cause"),
    [
        (0.104, {}, f"10.4% of passing {CEILING}. No plan was found that keeps the accepted 10%."),
        (0.45, {"risk": None}, "No accepted risk (limits.risk) was set"),
        (0.45, {"unplanned_ceilings": ["I"], "policy": "constant"}, "This policy does not steer for it."),
    ],
)
def test_a_plan_that_misses_the_risk_is_flagged(chance, changes, cause):
    found = screen({"advised": course(9, chance)}, **changes)
    assert len(found.flags) == 1 and cause in found.flags[0] and "within" not in found.why[0]
    assert ("what the policy constant does" in found.sureness[-1]) == ("policy" in changes)


def test_a_ceiling_that_is_passed_already_is_said_to_be():
    courses = {"advised": course(9, 1), "keeping_measures": course(3, 1, peak=9e-5)}
    found = screen(courses, bounds={"I": 2e-5}, back_within={"I": "2031-03-11"})
    (flag,) = found.flags
    assert "above the ceiling of 200 people already" in flag and "back within it from 11 March" in flag
    assert "but lowers the peak of infectious (I) from 900 people to 400 people" in found.why[0]
    assert "still above it when the plan ends" in screen(courses, bounds={"I": 2e-5}).flags[0]


def beyond(cost, steps, peak=4e-5, final=3e-5, limit="ceiling.I", worst=0):
    broken = [BrokenLimit(limit, 0, worst, 1, 0, steps, "")]
    return replace(course(cost, 1, peak), violations=broken, final={"I": final})


@pytest.mark.parametrize(
    ("advised", "keeping", "gain"),
    [
        (beyond(9, 10), beyond(3, 16), "above the ceiling of 200 people from 16 days (keeping today's measures) to 10"),
        (beyond(9, 10), beyond(9, 10), "above the ceiling of 200 people from 21 days (doing nothing) to 10 days."),
        (beyond(9, 20), beyond(3, 20, 9e-5), "lowers the peak of infectious (I) from 900 people (keeping"),
        (beyond(9, 20), beyond(3, 20, final=4e-5), "plan's end from 400 people (keeping today's measures) to 300"),
        (beyond(2, 16), beyond(3, 10), "The advice costs less than keeping today's measures (2 against 3)."),
    ],
)
def test_where_every_course_passes_the_ceiling_the_reason_is_what_the_advice_gains(advised, keeping, gain):
    courses = {"advised": advised, "keeping_measures": keeping, "doing_nothing": beyond(0, 21)}
    found = screen(courses, bounds={"I": 2e-5})
    assert gain in found.why[0]
    times = [f"for {each.violations[0].steps} days" for each in (advised, keeping)]
    assert [row[1].detail for row in found.outcomes.rows] == [*times, "throughout"]


def test_where_every_course_falls_below_a_floor_the_reason_is_its_lowest_value():
    lows = zip(COURSES, (9, 3, 0), (3e-5, 1e-5, 0), strict=True)
    courses = {name: replace(beyond(cost, 20, limit="floor.I", worst=low), passing={}) for name, cost, low in lows}
    gain = "but raises the lowest value of infectious (I) from 100 people (keeping today's measures) to 300 people."
    assert screen(courses, bounds={}).why[0].endswith(gain)


@pytest.mark.parametrize(
    ("weeks", "when"), [((0, 1, 2), "on Sundays"), ((0, 2, 4), "on 2 March, on 16 March and so on")]
)
def test_a_plan_that_breaks_the_hold_is_told_when_decisions_fall(weeks, when):
    found = screen({"late": course(5, 0.2, breaks=["hold", "budget"])}, plan=[sir(week, 0.6) for week in weeks])
    assert found.outcomes.rows[-1][0].detail == f"changes between decisions, which fall {when}; breaks limits.budget"


@pytest.mark.parametrize(
    ("advised", "other", "flag"),
    [
        (course(9, 0.08), course(7, 0.02), "is expected to cost less than the advice, with no more risk."),
        (course(9, 0.08), course(7, 0.1), "is expected to cost less than the advice, and keeps the accepted risk."),
        (course(9, 0.3), course(20, 0.05), "is safer than the advice."),
        (course(9, 0.08), course(7, 0.2), None),
        (course(9, 0.08), course(7, 0.02, breaks=["budget"]), None),
    ],
)
def test_an_alternative_that_beats_the_advice_is_named(advised, other, flag):
    found = screen({"advised": advised, "plan_b": other}, alternatives={"plan_b": [sir(0, 0.3), sir(1, 0.9)]})
    assert [each for each in found.flags if "plan b" in each] == [
        f'The alternative "plan b" {flag} Consider it.'
    ] * bool(flag)
    assert found.outcomes.rows[-1][0].detail == "prevention at 0.9 from 9 March" + "; breaks limits.budget" * bool(
        other.violations
    )


def test_advice_that_is_far_safer_than_asked_is_explained_by_its_cost():
    assert screen({"advised": course(2, 0.02)}).why[0].startswith("The advice costs less than keeping today's")
    for advised in (course(2, 0.09), course(9, 0.02)):
        assert screen({"advised": advised}).why[0].startswith("The advice cuts the chance")


@pytest.mark.parametrize(("strongest", "is_flagged"), [(0.3, True), (0.45, False), (0, False)])
def test_advice_far_beyond_anything_tried_is_flagged(strongest, is_flagged):
    flags = screen(strongest={"prevention": strongest, "contact": 1}).flags
    assert ["the most that has been tried, prevention at 0.3." in flag for flag in flags] == [True] * is_flagged


def test_a_stored_folder_knows_the_strongest_measures_tried(cli):
    shutil.copytree(ROOT / "tests" / "format_1_strongest" / "advice", "old")
    assert (
        "Caution: The advice goes far beyond the most that has been tried, prevention at 0.45" in cli("report old").out
    )


def test_the_report_explains_its_cost_its_assumptions_and_its_tables(cli):
    printed = cli(
        f"advise dynamics=seir data.path={ROOT}/examples/reports.csv data.where={{district:North}} data.end=2025-W06 "
        "data.new={I:cases} data.population=2e5 data.step=1d observation.reporting=0.3 estimator.members=50 "
        "cost=formula cost.running=I+prevention^2 policy=idle horizon=3 figures=false hydra.run.dir=out"
    ).out
    for words in (
        "over the 3 days, as measured by I+prevention^2 at each step",
        "drift in the transmission rate (beta)",
        "assumed to count 30% of the true number. The ranges take that as exact",
        "E to I (rate = sigma)",
        "contact is what remains: 1 minus prevention",
        "A decision that repeats the one before it has no row",
    ):
        assert words in printed
    median = summary("out")["policies"]["advised"]["peak_bands"]["I"][2]
    assert re.search(rf"peak of I +{round(2e5 * median)} ", printed) and "flows.0" not in printed


def test_only_grave_warnings_are_flagged():
    notes = [Note("Read a.csv."), Note("beta drifts."), Note("seed has no effect.", Severity.WARNING)]
    found = screen(notes=[*notes, Note("the curve misses the data. Fit it.", Severity.CRITICAL)])
    assert found.flags == ["The curve misses the data."] and found.sureness[-1] == "See 2 warnings below."
    assert (found.notes.log, found.notes.assumed) == (notes[:1], notes[1:2])


def test_the_page_and_the_terminal_have_one_order_and_take_names_as_text(cli):
    counts = [40, 55, 80, 110, 150, 210, 290, 400, 40]
    lines = "".join(f"2031-03-{day:02},06,{count},{0.2 * (day > 3)}\n" for day, count in enumerate(counts, 1))
    Path("cases.csv").write_text(f"date,location,cases,masks\n{lines}")
    Path("plans/experiment").mkdir(parents=True)
    name = "=<b>$x$[red]../a"
    Path("plans/experiment/p.yaml").write_text(f"# @package _global_\nalternatives: {{'{name}': [{{control: 1}}]}}\n")
    printed = cli(
        "advise --config-dir plans experiment=p data.path=cases.csv data.where={location:06} data.new={I:cases} "
        "data.controls={prevention:masks} data.population=2e7 limits.ceiling.I=9000people policy=idle horizon=5 "
        "estimator.members=50 hydra.run.dir=out"
    ).out
    page = Path("out/report.html").read_text("utf-8")
    assert name in printed and name in html.unescape(page) and name not in page
    assert Path("out/figures/first_screen.png").exists()
    for text in (printed, html.unescape(re.sub('<title>.*|base64,[^"]*', "", page))):
        flag = "The last counts of new I may be incomplete."
        parts = ["Advice for location 06", flag, "Why", "Advised", "How sure", "Assumptions", "Reading log", "Read "]
        places = [text.index(part) for part in parts]
        assert places == sorted(places) and "peak of S" not in text
    assert [line.split()[:2] for line in printed.splitlines() if re.search(r"\de-0", line)] == [["expected", "cost"]]
    assert summary("out")["policies"][name]["passing"].keys() == {"I"}
    assert f"'{name}" in {row["course"] for row in rows("out/bands.csv")}
    assert {(row["location"], row["target"]) for row in rows("out/forecasts.csv")} == {("06", "cases")}
    assert cli("report out").out == printed


@pytest.mark.parametrize(
    "words, is_chosen",
    [("", False), ("cost=infection", True), ("cost.c3=5", True), ("--config-dir mine experiment=p", True)],
)
def test_advice_under_a_cost_that_nobody_chose_says_so_at_the_top(words, is_chosen, cli):
    Path("ill.csv").write_text("day,I,R\n1,0.1,0\n2,0.14,0.01\n3,0.13,0.02\n")
    Path("mine/experiment").mkdir(parents=True)
    Path("mine/experiment/p.yaml").write_text("# @package _global_\ndefaults: [override /cost: infection]\n")
    printed = cli(f"advise {words} data.path=ill.csv data.columns={{I:I,R:R}} horizon=2 figures=false").out
    assert ("Caution: No cost was given" in printed.partition("\nWhy\n")[0]) != is_chosen


@pytest.mark.parametrize("last", [0.25, 0.6])
def test_the_first_screen_says_where_the_record_leaves_the_plan(last, cli):
    lines = "".join(f"2031-03-0{day},{40 + 9 * day},{last if day == 9 else 0.25}\n" for day in range(1, 10))
    Path("cases.csv").write_text(f"date,ill,masks\n{lines}")
    printed = cli(
        "advise data.path=cases.csv data.columns={I:ill} data.controls={prevention:masks} data.population=2e5 "
        "horizon=2 limits.budget=1 limits.effort.prevention=1 estimator.members=50 seed=1 figures=false"
    ).out
    lead, why = printed.partition("\nEach course\n")[0].split("\nWhy\n")
    is_new = last != 0.25
    assert ("Set prevention at 0," if is_new else "Lower prevention to 0,") in lead
    assert ("(prevention at 0.6) and have not acted yet" in lead) == is_new
    assert ("in force until now: prevention at 0.25." if is_new else "Today: prevention at 0.25.") in lead
    assert ("new measures (prevention at 0.6), each case would" in why) == is_new != ("so infections" in why)
    assert why.startswith("The record has spent 2 of limits.budget=1, so nothing is left for the plan.")
    assert "seed has no effect here, as the ensemble's draws are fixed" in printed


OLD = [
    path.parent for path in sorted(ROOT.glob("tests/format_1*/**/summary.json")) if '"advice": {' in path.read_text()
]


@pytest.mark.parametrize("folder", OLD, ids=lambda path: f"{path.parent.name}/{path.name}")
def test_a_stored_folder_gets_a_first_screen(folder, cli):
    shutil.copytree(folder, "old")
    printed = cli("report old").out
    assert re.search(r"^\s*Advice.* from data up to .*\n\w.*, (from|after|on) .*\d", printed)
    assert printed.index("Each course") < printed.index("Assumptions") and "None" not in printed
    assert '<section class="first">' in Path("old/report.html").read_text("utf-8")


def test_the_stored_fields_of_the_first_screen_are_read(cli):
    shutil.copytree(ROOT / "tests" / "format_1_first_screen" / "advice", "old")
    printed = cli("report old").out
    assert "Raise prevention to 1, from 7 March until 10 March 2031" in printed and "795 (645 to 965)" in printed
    assert "above the ceiling of 300 people already" in printed and "late: prevention at 0.9 from 9 March." in printed
