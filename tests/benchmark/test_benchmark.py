"""`popctrl benchmark`, on a suite of short problems, and the suite that ships."""

import shutil
import subprocess
import sys
from pathlib import Path

import msgspec
import numpy as np
import pytest
from scipy import stats
from support import ROOT, close, played, rows, write

import popctrl
from popctrl.benchmark.planning import JobPlanner
from popctrl.benchmark.request import Request
from popctrl.benchmark.scores import Outcome, Score
from popctrl.benchmark.suite import Suite, load_suite

SMALL = """
draws: 4
quick_draws: 2
shared_marks: {the best fixed rule: [uniform, idle]}
groups:
  Epidemics:
    policies: [gpc_simplex, uniform, idle]
    problems:
      sir noisy: {overrides: experiment=sir horizon=5 disturbance=uniform, quick: true}
      sir calm: {overrides: experiment=sir horizon=5, random: false}
  On R^n:
    policies: [lqr, idle]
    problems:
      lds: {overrides: experiment=lds horizon=5, random: false}
"""
PLUGIN = """
import torch, popctrl

class Mine(popctrl.Policy):
    def __init__(self, dynamics, share=0.3, fault=None):
        super().__init__()
        if not dynamics.on_simplex:
            if fault == "constructor":
                len(None)
            try:
                dynamics.state_names.index("I")
            except ValueError:
                raise popctrl.PopctrlError("Mine needs a state I.")
        self.share, self.fault = share, fault

    def forward(self, x):
        share = self.share * (torch.rand_like(x[..., 0]) if self.fault == "random" else torch.ones_like(x[..., 0]))
        return torch.stack([share, 1 - share], -1)

    def observe(self, step):
        if self.fault == "step" and step.gamma.any():
            raise popctrl.PopctrlError("Mine lost its way.")
"""
MINE = "benchmark --config-dir mine policy=mine hydra.sweep.dir=b"


@pytest.fixture(autouse=True)
def small_suite(monkeypatch, cli, blank_figures):
    monkeypatch.setattr("popctrl.cli.benchmark.load_suite", lambda: msgspec.yaml.decode(SMALL, type=Suite))
    write("mine/own_policy.py", PLUGIN)
    write("mine/policy/mine.yaml", "_target_: own_policy.Mine")


def gaps(folder="b"):
    return {(row["problem"], row["policy"]): row for row in rows(f"{folder}/gaps.csv")}


def test_a_plugin_is_ranked_on_the_same_draws_and_its_refusal_is_listed(cli):
    said = cli(f"{MINE} policy.share=0.5 seed=3 figure_format=pdf").out
    label, found = "mine policy.share=0.5", gaps()
    run = played("horizon=5 disturbance=uniform replicates=4 seed=3 baselines=[uniform,idle] comparators=[open_loop]")
    offline = run.comparators["open_loop"].costs.sum(1)
    for name, same in ((label, "uniform"), ("gpc_simplex", "gpc_simplex"), ("idle", "idle")):
        gap = (run.trajectories[same].costs.sum(1) - offline).numpy()
        ends = stats.t.interval(0.95, 3, gap.mean(), stats.sem(gap))
        close(
            [float(found["sir noisy", name][key]) for key in ("gap", "gap_low", "gap_high")], [gap.mean(), *ends], 1e-6
        )
    assert found["lds", label]["status"] == "cannot play" and "Mine needs a state I." in found["lds", label]["reason"]
    assert "cannot play: policy: Mine needs a state I. (1 problem: lds.)" in said and not list(Path("b").glob("lds*"))
    # By brute force: it ties with `uniform`, and each of the two problems has three comparisons.
    totals = {key: float(row["total_cost"]) for key, row in found.items() if row["total_cost"]}
    signs = [
        np.sign(round(value - totals[problem, label], 9)) for (problem, name), value in totals.items() if name != label
    ]
    ranking = {row["policy"]: row for row in rows("b/ranking.csv")}
    assert [int(ranking[label][key]) for key in ("wins", "ties", "losses")] == [signs.count(k) for k in (1, 0, -1)]
    assert float(ranking[label]["score"]) == pytest.approx(100 * (np.mean(signs) + 1) / 2)
    assert ranking[label]["rank"] == ranking["uniform"]["rank"]
    assert Path("b/figures/gaps.pdf").exists() and r"mine policy.share=0.5 (yours)" in Path("b/ranking.tex").read_text()


@pytest.mark.slow
def test_it_resumes_and_an_edit_runs_only_the_plugins_jobs_again(cli):
    cli(f"{MINE} --quick")
    first = gaps()
    assert cli(f"{MINE} --quick").out.count("skipped") == 2 and gaps() == first
    write("mine/own_policy.py", PLUGIN.replace("share=0.3", "share=0.9"))
    del sys.modules["own_policy"]
    said = cli(f"{MINE} --quick").out
    assert said.count("skipped") == 1 and "popctrl benchmark --config-dir mine policy=mine hydra.sweep.dir=b" in said
    assert [key for key, row in gaps().items() if row["gap"] != first[key]["gap"]] == [("sir noisy", "mine")]
    shutil.rmtree(next(Path("b").glob("*reference*")))
    assert "leaves out these problems, whose jobs have not all finished: sir noisy" in cli("report b").out
    assert not gaps() and not Path("b/figures/gaps.png").exists()


@pytest.mark.parametrize(
    ("fault", "problem", "error"), [("constructor", "lds", "has no len()"), ("step", "sir noisy", "lost its way")]
)
@pytest.mark.slow
def test_a_crash_is_a_failure_and_no_refusal(fault, problem, error, cli):
    said = cli(f"{MINE} policy.fault={fault} --only", problem, "--only", "sir calm", fails=True).out
    row = gaps()[problem, f"mine policy.fault={fault}"]
    assert row["status"] == "failed" and error in row["reason"] and "cannot play" not in said
    assert Path("b", row["job"], "error.log").exists() and f"{row['job']}/error.log" in said
    assert int(row["place"]) == sum(name == problem for name, _ in gaps())


@pytest.mark.slow
def test_a_policys_own_draws_give_an_interval_where_the_problem_has_none(cli):
    cli(f"{MINE} policy.fault=random --only", "sir calm")
    found = gaps()
    assert found["sir calm", "mine policy.fault=random"]["gap_low"] and not found["sir calm", "idle"]["gap_low"]


@pytest.mark.slow
def test_an_optimizer_alone_is_swept_and_leaves_our_policies_as_they_are(cli):
    cli("benchmark --quick optimizer=gradient_descent optimizer.lr=0.01,0.5 hydra.sweep.dir=b")
    for name, words in [
        ("gpc_simplex", ""),
        *[(label := f"optimizer=gradient_descent optimizer.lr={lr}", label) for lr in (0.01, 0.5)],
    ]:
        run = played(f"horizon=5 disturbance=uniform replicates=2 baselines=[] comparators=[] {words}")
        assert float(gaps()["sir noisy", name]["total_cost"]) == pytest.approx(
            run.trajectories["gpc_simplex"].total_cost
        )


@pytest.mark.slow
def test_without_a_policy_it_ranks_ours_and_one_of_ours_is_listed_once(cli):
    cli("benchmark --only lds hydra.sweep.dir=b")
    ours = {key: row["gap"] for key, row in gaps().items()}
    assert cli("benchmark --only lds policy=idle hydra.sweep.dir=b").out.count("skipped") == 1
    assert len(rows("b/gaps.csv")) == 2 and gaps().keys() == ours.keys() == {("lds", "lqr"), ("lds", "idle")}
    assert float(gaps()["lds", "idle"]["gap"]) == pytest.approx(float(ours["lds", "idle"]))


@pytest.mark.parametrize(
    ("words", "message"),
    [
        *[(word, "the suite sets this") for word in ("horizon=9", "experiment=rps", "cost.c3=1", "baselines=[]")],
        ("~limits.hold", "the suite sets this"),
        ("polcy=idle", "Did you mean 'policy'"),
        ("idle", "policy=NAME"),
        ("policy=gpc_simplx", "Did you mean 'gpc_simplex'"),
        ("policy=gpc_simplex policy.memroy=2", "can play none of these problems.\npolicy.memroy"),
        ("policy.memory=interval(1,3)", "List its values"),
        ("seed=0,1", "takes one value"),
        ("replicates=1", "replicates"),
        ("hydra/sweeper=optuna", "takes no such key"),
        ("--only lds hydra.run.dir=x", "Use hydra.sweep.dir"),
        ("--only sri", "Did you mean 'sir'"),
        ("--cfg job", "The flags of"),
    ],
)
def test_a_mistake_is_refused_before_any_job(words, message, cli):
    assert message in cli(f"benchmark {words}", fails=True).err
    assert not list(Path().glob("outputs/*"))


@pytest.mark.slow
def test_a_plugin_cannot_change_the_suite(cli):
    write("mine/dynamics/rps.yaml", "_target_: popctrl.SIR")  # which this suite does not use
    write("mine/policy/mine.yaml", "# @package _global_\npolicy: {_target_: own_policy.Mine}\npopulation: 50")
    assert "population: the config of mine sets this" in cli(MINE, fails=True).err
    write("mine/policy/uniform.yaml", "_target_: own_policy.Mine")
    assert "uniform.yaml" in cli(MINE, fails=True).err and not Path("b").exists()


def test_the_folder_of_another_sweep_is_refused(cli):
    cli("-m horizon=2 baselines=[] comparators=[] figures=false tensorboard=false hydra.sweep.dir=b")
    assert "holds other jobs" in cli("benchmark --only lds hydra.sweep.dir=b", fails=True).err


def test_a_run_of_a_plugin_suggests_its_benchmark(cli):
    said = cli("--config-dir mine policy=mine policy.share=0.1 horizon=3 comparators=[] figures=false").out
    assert said.rstrip().endswith("benchmark --quick --config-dir mine policy=mine policy.share=0.1")


def test_a_win_needs_a_paired_interval_without_0():
    def score(*totals):
        return Score(None, {(0, k): total for k, total in enumerate(totals)})

    base = score(10, 50, 90)
    assert score(9, 48.9, 89).against(base) is Outcome.WIN and base.against(score(9, 48.9, 89)) is Outcome.LOSS
    assert score(0, 45, 91).against(base) is score(10.001, 50.001, 90.001).against(base) is Outcome.TIE
    assert score(2e-5, 2e-5).against(score(6e-5, 6e-5)) is Outcome.TIE


def test_a_stored_benchmark_opens_without_torch():
    shutil.copytree(ROOT / "tests" / "format_1_benchmark" / "benchmark", "old")
    code = "import sys; from popctrl.cli.main import main; sys.exit(main(['report', 'old']) or 'torch' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0
    assert {key: row["status"] for key, row in gaps("old").items() if key[1] == "lqr"} == {
        ("lds calm", "lqr"): "finished",
        ("rps calm", "lqr"): "cannot play",
    }


@pytest.mark.slow
def test_a_launcher_gives_the_same_numbers(cli):
    line = "benchmark --quick --config-dir mine policy=mine"
    cli(f"{line} hydra.sweep.dir=one")
    cli(f"{line} hydra/launcher=cores hydra.launcher.n_jobs=2 hydra.sweep.dir=two")
    assert [row["gap"] for row in gaps("one").values()] == [row["gap"] for row in gaps("two").values()] != []


@pytest.mark.slow
def test_our_policies_can_play_the_shipped_suite_and_it_says_truly_what_is_random():
    suite = load_suite()
    assert len(set(suite.names)) == len(suite.names)
    assert all(group.problems for group in suite.part([], quick=True).groups.values())
    planner = JobPlanner(suite, Request.parse([]), [])
    problems = [problem for group in suite.groups.values() for problem in group.problems.values()]
    for problem, words in zip(problems, planner.jobs.values(), strict=True):
        scenario = popctrl.compose([*words, "replicates=20"]).scenario
        differ = any((drawn != drawn[:1]).any() for drawn in (scenario.inflow, scenario.cost_weights, scenario.noise))
        assert problem.random == (differ or scenario.population is not None), problem


@pytest.mark.slow
def test_a_policys_mixing_time_is_no_reason_for_a_refusal():
    suite = load_suite().part(["lower_bound_simplex calm", "rps calm"], quick=True)
    planned = JobPlanner(suite, Request.parse(["policy=gpc_simplex_theory"]), []).problems
    assert {each.name: bool(each.jobs) for each in planned} == {"rps calm": False, "lower_bound_simplex calm": True}
