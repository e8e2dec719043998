"""What the first release stored keeps opening."""

import shutil

import pytest
from support import QUICK, ROOT, close

import popctrl


@pytest.mark.parametrize("policy", ["gpc_simplex", "planner"])
def test_format_1_opens_and_resumes(policy, cli):
    """The fixtures are never made again: a later format must migrate them."""
    shutil.copytree(ROOT / "tests" / "format_1", "old")
    whole, cut = popctrl.load_run("old/finished"), popctrl.load_run(f"old/stopped_{policy}")
    assert whole.summary["policies"][policy]["total_cost"] == pytest.approx(whole.trajectories[policy].total_cost)
    assert cut.trajectories[policy].steps == 7 and list(whole.comparators) == ["constant"]
    cli(f"resume old/stopped_{policy}")
    resumed = popctrl.load_run(f"old/stopped_{policy}").trajectories[policy]
    assert resumed.costs[:, :7].equal(cut.trajectories[policy].costs)
    # Another processor rounds differently, and the planner's line search then takes another path.
    close(resumed.costs, whole.trajectories[policy].costs, 1e-3 if policy == "planner" else 1e-10)
    cli("report old/finished")


def test_a_fitted_model_of_format_1_runs(cli):
    shutil.copytree(ROOT / "tests" / "format_1" / "fit", "fit")
    cli(f"--config-dir fit dynamics=fitted {QUICK} hydra.run.dir=run")
    fitted = popctrl.load_run("fit").summary["fit"]["parameters"]
    assert popctrl.load_run("run").config["dynamics"]["beta"] == fitted["beta"]
