from pathlib import Path

import pytest
from scipy import stats
from support import QUICK, rows, summary, write

from popctrl.reporting.sweep import interval


def test_intervals_are_students():
    values = [1.0, 2.5, 2.0, 4.0]
    mean, half, _ = interval(values)
    assert (mean - half, mean + half) == pytest.approx(tuple(stats.ttest_1samp(values, 0).confidence_interval()))


def test_a_report_is_rebuilt_from_a_partial_sweep(cli):
    cli(f"-m {QUICK} cost.c3=1,5 seed=0,1 disturbance=uniform baselines=[] hydra.sweep.dir=sweep")
    jobs = sorted(Path("sweep").glob("*/summary.json"))
    write(jobs[0], jobs[0].read_text().replace('"finished"', '"running"'))
    write(jobs[1], "{")
    said = cli("report sweep").out
    mean = sum(summary(job.parent)["policies"]["gpc_simplex"]["total_cost"] for job in jobs[2:]) / 2
    assert "2 of 3 jobs finished" in said and "damaged" in said
    assert f"{mean:.4f} ±" in Path("sweep/report.html").read_text(encoding="utf-8")
    found = [(row["cost.c3"], row["seed"], row["status"]) for row in rows("sweep/results.csv")]
    assert found == [("1", "0", "running"), ("5", "0", "finished"), ("5", "1", "finished")]


def test_a_wider_sweep_runs_only_what_is_new(cli):
    cli(f"-m {QUICK} cost.c3=1,5 hydra.sweep.dir=sweep")
    assert cli(f"-m {QUICK} cost.c3=9,5,1 hydra.sweep.dir=sweep").out.count("skipped") == 2
    assert "skipped" not in cli(f"-m {QUICK} cost.c3=1,5 cost.c2=2 hydra.sweep.dir=sweep").out
    assert len({row["job"] for row in rows("sweep/results.csv")}) == 5


def test_optuna_minimises_the_total_cost(cli):
    cli(
        f"-m {QUICK} baselines=[] hydra/sweeper=optuna hydra.sweeper.n_trials=3 hydra.sweeper.n_jobs=1 "
        "optimizer.lr=interval(0.01,1) hydra.sweep.dir=sweep"
    )
    best = min(float(row["total_cost"]) for row in rows("sweep/results.csv"))
    assert f"best_value: {best!r}" in Path("sweep/optimization_results.yaml").read_text()
