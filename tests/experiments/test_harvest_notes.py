"""What a run tells the author of a harvest model: of its end, its discount, its signs, its noise and its limits."""

import re
import shlex
import shutil

import pytest
from matplotlib.figure import Figure
from support import ROOT, summary

import popctrl
from popctrl.core.intervals import MeanEstimate
from popctrl.core.notes import taking_notes
from popctrl.reporting.figures.run import cost_panel, cumulative_panel
from popctrl.reporting.tables.cells import Table, with_interval
from popctrl.reporting.tables.latex import as_latex
from popctrl.storage.run import load_run

STOCK = (
    "dynamics=equations dynamics.states={x:1} dynamics.controls={h:[0,1]} dynamics.parameters={z:1} "
    "dynamics.definitions.left=x-h*x dynamics.next.x=2*z*left/\\(1+left\\) dynamics.on_simplex=false "
    "cost=formula cost.running=-h*x horizon=3 policy=mpc baselines=[] comparators=[] figures=false tensorboard=false"
)
pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


def notes_of(line):
    with taking_notes(said := []):
        popctrl.compose(f"{STOCK} {line}".split()).play()
    return "\n".join(map(str, said))


def notes_of_steps(steps, until=None, **limits):
    """The notes of a run in which x starts at 1, and the steps are added to it."""
    model = popctrl.Equations({"x": 1}, {"u": [-9, 9]}, {"x": "u"}, on_simplex=False, non_negative=False)
    cost = popctrl.FormulaCost(model, "u", until=until)
    scenario = popctrl.Scenario(model, cost, len(steps), limits=popctrl.Limits(model, **limits))
    formula = " + ".join(f"({step}) * (time == {t})" for t, step in enumerate(steps))
    with taking_notes(said := []):
        popctrl.simulate(scenario, popctrl.Rule(model, {"u": formula}))
    return "\n".join(str(each) for each in said if "until its last step" in each.text)


def test_a_plan_that_empties_the_stock_behind_a_floor_is_warned_of_and_the_way_out_works():
    said = notes_of("limits.floor.x=0.6")
    assert said.startswith("Warning: mpc keeps limits.floor.x=0.6 until its last step, but ends beyond it, at x = 0.")
    (override,) = shlex.split(said.rpartition("add ")[2].removesuffix("."))
    assert override == "limits.final.x=[0.6,null]" and notes_of(f"limits.floor.x=0.6 {override}") == ""


def test_only_a_bound_that_had_held_is_noted_and_only_a_far_end_is_a_warning():
    assert notes_of_steps([0, 3], ceiling={"x": 2}).startswith("Warning: Rule keeps limits.ceiling.x=2 ")
    assert notes_of_steps([0, 1.1], ceiling={"x": 2}).startswith("Rule keeps")
    assert notes_of_steps([0, 1], ceiling={"x": 2}) == notes_of_steps([2, 0], ceiling={"x": 2}) == ""
    assert "limits.final.x=[0.5,2]" in notes_of_steps([0, 2], ceiling={"x": 2}, final={"x": [0.5, None]})
    assert notes_of_steps([0, 2], ceiling={"x": 2}, final={"x": [2.5, None]}) == ""


def test_the_state_at_a_stop_is_a_final_state():
    assert "at x = 0." in notes_of_steps([0, -1, 1, 0], until="x < 0.1", floor={"x": 0.6})


def test_advice_that_ends_below_its_floor_says_so(cli):
    with open("counts.csv", "w") as file:
        file.write("time,x,h\n0,1,0\n1,1,0\n")
    said = cli(f"advise {STOCK.replace(' baselines=[] comparators=[]', '')} data.path=counts.csv limits.floor.x=0.6")
    assert "the advice keeps limits.floor.x=0.6 until its last step" in " ".join((said.out + said.err).split())


def test_a_rate_in_the_place_of_a_discount_factor_is_warned_of():
    assert "For a discount rate of 5% a step, write 0.952381." in notes_of("cost.discount=0.05")
    assert notes_of("cost.discount=0.5") == ""


def test_a_plan_that_never_acts_points_to_the_sign():
    assert notes_of("cost.running=h*x").startswith("mpc never acts")
    assert notes_of("cost.running=h*x policy=idle") == ""


@pytest.mark.parametrize("declared", ["", "dynamics.non_negative=true"])
def test_a_count_that_a_draw_takes_below_zero_names_the_noise(declared):
    said = notes_of(f"policy=idle noise.z=z+normal replicates=20 {declared}")
    assert re.search(r"the noise, which drew z = -[\d.]+ at step 1 ", said) and "bound the formula of noise.z" in said
    assert "min(harvest" not in said and "non_negative=true" not in said


def test_a_count_that_the_model_takes_below_zero_is_not_blamed_on_shocks_or_noise():
    said = notes_of("policy=uniform dynamics.next.x=z*x*exp\\(0.1-0.1*x\\)-2*h noise.z=z+0.01*uniform")
    assert "The model's own step does that, first in step 2" in said


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("limits.floor.left=0.4", r"'left' is a definition that reads 'h'.* max\(LEVEL - left, 0\).* add a state"),
        ("limits.final.left=[0.4,null]", "'left' is a definition that reads 'h'"),
        ("limits.ceiling.h=0.4", "'h' is a control. Bound it with limits.lower or limits.upper"),
        ("policy=dp noise.z=z*uniform limits.floor.x=0.4", r"max\(0.4 - x, 0\) in cost.running"),
        ("policy=dp noise.z=z*uniform limits.final.x=[null,2]", r"max\(x - 2, 0\) in cost.terminal"),
    ],
)
def test_a_refused_limit_comes_with_a_way_out_in_the_users_names(line, message):
    with pytest.raises(popctrl.PopctrlError, match=message):
        notes_of(line)


def test_overrides_are_offered_for_the_main_rule_alone(cli):
    rule = "policy=rule policy.controls.h=s policy.tune={s:[0,1]}"
    cli(f"{STOCK} {rule} baselines=[{{rule:{{label:other,controls:{{h:k}},tune:{{k:[0,1]}}}}}}] hydra.run.dir=a")
    main, other = (" ".join(each["sections"][-1]["remarks"]) for each in summary("a")["policies"].values())
    assert "add policy.tune=null policy.parameters.s=0." in main
    assert "parameters: {k: 0." in other and "policy." not in other


def test_a_tuned_rule_tells_the_share_that_broke_its_floor_from_the_share_allowed(cli):
    rule = "policy=rule policy.controls.h=s policy.tune={s:[0,1]} baselines=[idle]"
    line = f"{STOCK.replace('policy=mpc baselines=[]', rule)} noise.z=z+0.2*uniform limits.floor.x=0.6 limits.risk=0.1"
    cli(f"{line} hydra.run.dir=a")
    tuned = summary("a")["policies"]["rule"]["sections"][-1]
    share = tuned["facts"]["chance_of_breaking_a_limit"]
    assert f"Of those, {share:.1%} break limits.floor.x. Any share up to " in tuned["remarks"][-1]
    assert "idle does not steer for limits.floor.x; any violation is reported." in summary("a")["notes"]


def test_under_noise_the_hint_and_the_verdict_say_what_hindsight_knows(cli):
    line = f"{STOCK} noise.z=z*2*uniform replicates=2"
    assert "a plan that knows the random draws in advance" in cli(line).out
    said = " ".join(cli(f"{line} comparators=[open_loop]").out.split())
    assert "It includes the value of knowing the draws of z in advance" in said


def test_a_stored_run_under_a_discount_opens_and_its_figures_say_so(cli):
    shutil.copytree(ROOT / "tests" / "format_1_discount" / "run", "run")
    for panel in (cost_panel, cumulative_panel):
        panel(load_run("run"), ax := Figure().subplots())
        assert "discounted cost" in ax.get_ylabel()


@pytest.mark.parametrize(
    ("mean", "half", "cell", "latex"),
    [
        (-194125253.7049, 4876543.2, "-194,125,254 ± 4,880,000", r"$-194100000 \pm 4900000$"),
        (54321.1234, 0.012, "54,321.1234 ± 0.012", r"$54321.123 \pm 0.012$"),
        (220724.4966, None, "220,724.5", "$220724.5$"),
    ],
)
def test_large_numbers_are_written_out(mean, half, cell, latex):
    assert with_interval(MeanEstimate(mean, half, 8)) == cell
    assert f"a & {latex} \\\\" in as_latex(Table("", ["", ""], [["a", cell]]))
