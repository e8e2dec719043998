"""How a run's breaches are set against `limits.risk`."""

import math
import shutil
import warnings

import pytest
from support import ROOT, rows, summary

import popctrl
from popctrl.core.notes import taking_notes
from popctrl.simulation.checks.risk import Breaches

# The second state is a uniform draw, so a floor of p is broken with the chance p.
LOTTERY = (
    "dynamics=equations dynamics.states={x:0.5} dynamics.controls={u:[0,1]} dynamics.parameters={z:1} "
    "dynamics.next.x=z+u dynamics.on_simplex=false noise.z=z*uniform cost=formula cost.running=u horizon=2 policy=idle "
    "baselines=[] comparators=[] figures=false"
)
pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")


@pytest.mark.parametrize(("replicates", "risk"), [(10, 0.1), (60, 0.01), (600, 0.05)])
def test_too_many_breaches_are_those_beyond_the_binomial_tail_of_one_percent(replicates, risk):
    masses = [math.comb(replicates, k) * risk**k * (1 - risk) ** (replicates - k) for k in range(replicates + 1)]
    for count in range(min(replicates, 70) + 1):
        assert Breaches(count, replicates, risk).are_too_many == (sum(masses[count:]) < 0.01)


@pytest.mark.parametrize(
    ("risk", "verdict", "mark"),
    [(0.2, "within", "within the risk"), (0.1, "unclear", "may exceed the risk"), (0.002, "above", "breaks limits")],
)
def test_the_tables_and_the_warning_follow_the_share_of_breaches(cli, risk, verdict, mark):
    line = f"{LOTTERY} limits.floor.x=0.4 limits.risk={risk} replicates=10 comparators=[constant] hydra.run.dir=a"
    said, stored = " ".join(cli(line).out.split()), summary("a")
    idle = stored["policies"]["idle"]
    count = sum(float(row["x_x"]) < 0.4 for row in rows("a/trajectories/idle.csv"))
    assert idle["risk"] == {"accepted": risk, "breaches": count, "verdict": verdict} and idle["violations"]
    assert f"idle ({mark})" in said and f"fell below the floor on x in {count} of 10" in said
    assert ("Chosen in hindsight" in said) == ("stayed within the accepted risk" in said) == (verdict == "within")
    assert any("misses limits.risk" in note for note in stored["notes"]) == (verdict == "above")


def test_the_risk_is_for_all_bounds_together_in_python_too():
    words = f"{LOTTERY} limits.floor.x=0.2 limits.ceiling.x=0.8 limits.risk=0.27 replicates=400"
    experiment = popctrl.compose(words.split())
    for play in (experiment.play, lambda: popctrl.simulate(experiment.scenario, experiment.policies["idle"])):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            play()
        assert any("rose above the ceiling on x or fell below the floor on x" in str(w.message) for w in caught)


def test_the_risk_excuses_no_other_limit(cli):
    said = cli(f"{LOTTERY} limits.floor.x=0.4 limits.risk=0.5 limits.final.x=[2,3] replicates=10").out
    assert "idle (breaks limits)" in said


def test_a_sweep_marks_only_the_jobs_beyond_their_risk(cli):
    said = cli(f"{LOTTERY} -m limits.floor.x=0.4 limits.risk=0.002,0.5 replicates=10 hydra.sweep.dir=s").out
    assert said.count("(breaks limits)") == 1 and "That is within limits.risk" in " ".join(said.split())
    assert [row["limits_broken"] for row in rows("s/results.csv")] == ["1", "1"]


def test_a_stored_run_within_its_risk_opens(cli, blank_figures):
    shutil.copytree(ROOT / "tests" / "format_1_risk" / "run", "run")
    assert "idle (within the risk)" in cli("report run").out


@pytest.mark.parametrize("replicates", [1, 2])
def test_the_risk_of_a_fixed_policy_has_an_effect_only_where_it_judges_replicates(replicates):
    line = f"experiment=reed policy=idle limits.floor.stock=0.3 limits.risk=0.1 replicates={replicates}"
    with taking_notes(said := []):
        popctrl.compose(line.split())
    assert any("limits.risk has no effect" in note.text for note in said) == (replicates == 1)
