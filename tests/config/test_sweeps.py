"""Sweeps that are run again, widened, or driven by Optuna."""

import hashlib
import json
import re
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest
from support import QUICK, ROOT, rows, separately

import popctrl

pytestmark = pytest.mark.usefixtures("blank_figures")
FAST = f"{QUICK} baselines=[] tensorboard=false"


def test_a_wider_sweep_runs_only_what_is_new(cli):
    cli(f"-m {FAST} cost.c3=1,5 hydra.sweep.dir=sweep")
    assert cli(f"-m {FAST} cost.c3=9,5,1 hydra.sweep.dir=sweep").out.count("skipped") == 2
    assert "skipped" not in cli(f"-m {FAST} cost.c3=1,5 cost.c2=2 hydra.sweep.dir=sweep").out
    assert len({row["job"] for row in rows("sweep/results.csv")}) == 5


def test_optuna_minimises_the_total_cost(cli):
    cli(
        f"-m {QUICK} baselines=[] hydra/sweeper=optuna hydra.sweeper.n_trials=3 hydra.sweeper.n_jobs=1 "
        "optimizer.lr=interval(0.01,1) hydra.sweep.dir=sweep"
    )
    best = min(float(row["total_cost"]) for row in rows("sweep/results.csv"))
    assert f"best_value: {best!r}" in Path("sweep/optimization_results.yaml").read_text()


@pytest.mark.slow
def test_optuna_keeps_its_study_and_equal_trials_share_a_result(cli):
    line = f"-m {QUICK} baselines=[] hydra/sweeper=optuna hydra/launcher=cores hydra.launcher.n_jobs=2 horizon=300"
    study = "hydra.sweeper.storage=sqlite:///x.db hydra.sweeper.study_name=s hydra.sweeper.n_trials=2"
    outcome = separately(f"{line} {study} optimizer.lr=choice(0.3) hydra.sweep.dir=sweep")
    assert outcome.returncode == 0, outcome.stderr
    (row,) = rows("sweep/results.csv")
    with closing(sqlite3.connect("x.db")) as stored:
        assert stored.execute("select value from trial_values").fetchall() == [(float(row["total_cost"]),)] * 2


def test_a_sweep_of_the_first_release_is_gone_on_with(cli):
    """Jobs are found by their config's digest, which must therefore stay what it was."""
    shutil.copytree(ROOT / "tests" / "format_1" / "finished", job := Path("sweep", "old"))
    digest = hashlib.sha256(json.dumps(popctrl.load_run(job).config).encode()).hexdigest()
    job.rename(f"sweep/old-{digest[:8]}")
    line = "horizon=12 replicates=2 disturbance=uniform figures=false tensorboard=false comparators=[constant]"
    said = cli(f"-m {line} baselines=[planner] seed=0,1 hydra.sweep.dir=sweep").out
    assert said.count("skipped") == 1 and "2 of 2 jobs" in said and re.search(r"^gpc_simplex +2 ", said, re.MULTILINE)
