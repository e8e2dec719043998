"""A run that version 0.2.0 stopped goes on from its checkpoint. The fixtures are never made again."""

import shlex
import shutil

import pytest
from support import ROOT, close

import popctrl
from popctrl.config.catalog import Catalog

STORED = ROOT / "tests" / "format_1_checkpoints"
STOPPED_AFTER = 7
# These are algorithms, which keep their numbers. The others are heuristics, which may get better.
EXACT = ("gpc", "gpc_bandit", "gpc_partial", "gpc_sysid", "rule_on_reports")
# These learn nothing, but for the last, whose state is that of GPCSimplex.
WITHOUT_A_FIXTURE = {"LinearPolicy", "LQR", "ReplayPolicy", "GPCSimplexTheory"}


def resumed(name, cli):
    before = popctrl.load_run(shutil.copytree(STORED / name, name))
    cli("resume", name)
    after, main = popctrl.load_run(name), before.results.policy
    kept, whole = before.trajectories[main], after.trajectories[main]
    assert after.summary["status"] == "finished" and (kept.steps, whole.steps) == (STOPPED_AFTER, 12)
    for part in ("states", "controls", "gamma", "costs"):
        assert getattr(whole, part)[:, :STOPPED_AFTER].equal(getattr(kept, part))
    return after


@pytest.mark.filterwarnings("ignore:The adversary chose")
@pytest.mark.parametrize("name", sorted(path.parent.name for path in STORED.glob("*/checkpoint.pt")))
def test_a_stopped_run_goes_on(name, cli):
    """A heuristic that still begins as the stored one did must also end as its unbroken run does."""
    run = resumed(name, cli)
    whole = run.trajectories[run.results.policy]
    unbroken = popctrl.compose(shlex.split(run.summary["command"])[1:]).play().trajectories[run.results.policy]
    if name in EXACT or unbroken.controls[:, :STOPPED_AFTER].equal(whole.controls[:, :STOPPED_AFTER]):
        close(whole.controls, unbroken.controls, 1e-8)
    assert whole.costs.isfinite().all() and whole.total_cost == pytest.approx(unbroken.total_cost, rel=0.1)


def test_a_stopped_rule_goes_on_with_the_value_that_it_was_tuned_to(cli):
    run = resumed("tuned_rule", cli)
    (whole,), (totals,) = run.trajectories.values(), run.summary["policies"].values()
    close(whole.controls, (1 - totals["parameters"]["e"] / whole.states).clamp(min=0), 1e-12)


def test_every_policy_with_a_state_has_a_stopped_fixture():
    folders = [path.parent for path in ROOT.glob("tests/format_*/**/checkpoint.pt")]
    stored = {popctrl.load_run(folder).config.get("policy", {}).get("_target_") for folder in folders}
    shipped = {Catalog().load("policy", option).get("_target_") for option in Catalog().options("policy")}
    assert {target.removeprefix("popctrl.") for target in shipped - stored - {None}} == WITHOUT_A_FIXTURE
