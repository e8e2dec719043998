"""Intervals, paired differences and slopes, as runs and sweeps show them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import ROOT, played, rows, summary, write

import popctrl
from popctrl.core.intervals import MeanEstimate
from popctrl.reporting.figures import growth
from popctrl.reporting.growth import RegretCurve
from popctrl.reporting.tables.cells import with_interval

pytestmark = pytest.mark.usefixtures("blank_figures")
NOISY = "experiment=simplex_lds figures=false tensorboard=false hindsight.starts=0"
SWEEP = f"-m {NOISY} horizon=8 baselines=[] comparators=[] hydra.sweep.dir=sweep"


def ends(values):
    return pytest.approx(stats.ttest_1samp(np.ravel(values), 0).confidence_interval())


def each(trajectory):
    return trajectory.costs.sum(1).numpy()


def stored_totals(pattern):
    return [each(popctrl.load_run(job).trajectories["gpc_simplex"]) for job in sorted(Path("sweep").glob(pattern))]


def forget_replicates(folder):
    """Make a summary as the releases before `replicate_totals` wrote it."""
    stored = summary(folder)
    for entry in (*stored["policies"].values(), *stored["comparators"].values()):
        del entry["replicate_totals"]
    write(Path(folder, "summary.json"), json.dumps(stored))


def test_a_run_pairs_its_regrets_and_differences_and_so_does_an_old_folder(cli):
    said = cli(f"{NOISY} horizon=8 replicates=5 baselines=[uniform] comparators=[constant] hydra.run.dir=run").out
    forget_replicates("run")
    assert cli("report run").out.split("Report:")[0] in said
    run = popctrl.load_run("run")
    ours, theirs, best = map(each, (*run.trajectories.values(), run.comparators["constant"]))
    total, gap = run.to_frame("totals").iloc[0], run.to_frame("differences").iloc[0]
    assert (total.total_cost_low, total.total_cost_high) == ends(ours)
    assert (total.regret_constant_low, total.regret_constant_high) == ends(ours - best)
    assert (gap.difference_low, gap.difference_high) == ends(ours - theirs)
    cell = f"{gap.difference:.4f} ± {gap.difference_high - gap.difference:.3g}"
    assert cell in said and cell in Path("run/report.html").read_text("utf-8") and cell in run._repr_html_()
    shutil.rmtree("run/comparators")
    shutil.rmtree("run/figures")
    write("run/figures/cost.png", "")
    without = cli("report run").out
    assert "have no intervals, as" in without and f"{total.total_cost:.4f} ±" in without


def test_a_stored_variant_opens_with_its_intervals():
    gap = popctrl.load_run(ROOT / "tests/format_1_draws/variants").to_frame("differences").iloc[0]
    assert gap.against == "gpc_simplex(memory=2)" and gap.difference_high == pytest.approx(0.00073, abs=1e-5)


def test_a_run_without_randomness_has_no_interval(cli):
    said = cli("horizon=8 replicates=3 comparators=[constant] figures=false").out
    assert "±" not in said and "the same in every draw" in said


def test_rare_shocks_get_a_warning(cli):
    line = "horizon=8 replicates=8 comparators=[] policy=idle baselines=[] figures=false disturbance=bernoulli"
    assert "may be far too narrow" in cli(f"{line} disturbance.probability=0.03").out
    assert "may be far too narrow" not in cli(f"{line} disturbance.probability=0.5").out


def test_the_verdict_calls_no_winner_within_the_interval(cli):
    shutil.copytree(ROOT / "tests/format_1_draws/variants", "run")
    assert "do not tell gpc_simplex from gpc_simplex(memory=2)" in cli("report run").out


def test_a_sweep_pools_seeds_and_replicates_and_pairs_its_jobs(cli):
    said = cli(f"{SWEEP} optimizer=adaptive,mirror_descent seed=0,1 replicates=3").out
    assert "every replicate of each of its seeds" in said
    first, second = np.array(stored_totals("*adaptive*")), np.array(stored_totals("*mirror*"))
    for job in Path("sweep").glob("*adaptive*"):
        forget_replicates(job)
    sweep = popctrl.load_sweep("sweep")
    mean, (gap,) = sweep.means.iloc[0], sweep.differences.itertuples()
    assert (mean.seeds, mean.draws) == (2, 6) and (mean.total_cost_low, mean.total_cost_high) == ends(first)
    assert (gap.optimizer, gap.against, gap.draws) == ("mirror_descent", "optimizer=adaptive", 6)
    assert (gap.difference_low, gap.difference_high) == ends(second - first)
    assert f"{gap.difference:.4f} ±" in said and f"{gap.difference:.4f} ±" in repr(sweep)
    assert float(rows("sweep/differences.csv")[0]["difference_low"]) == pytest.approx(gap.difference_low)
    assert sweep.draws.total_cost.tolist() == pytest.approx([*first.ravel(), *second.ravel()])
    assert sweep.results.seed.tolist() == [0, 1, 0, 1] and sweep.to_frame("slopes").empty


def test_a_replicate_never_counts_twice(cli):
    cli(f"{SWEEP} replicates=2,4")
    assert popctrl.load_sweep("sweep").means.draws.tolist() == [2, 4] and not Path("sweep/differences.csv").exists()
    said = cli(f"{SWEEP} replicates=3 optimizer=adaptive").out
    (gap,) = popctrl.load_sweep("sweep").differences.itertuples()
    assert gap.draws == 3 and "only the draws that both sides share" in said


def test_replicates_of_one_random_system_count_as_one(cli):
    said = cli(f"{SWEEP} dynamics.A=random dynamics.seed=${{seed}} seed=0,1,2 replicates=2").out
    mean = popctrl.load_sweep("sweep").means.iloc[0]
    assert (mean.total_cost_low, mean.total_cost_high) == ends(np.mean(stored_totals("seed*"), 1))
    assert "over the seeds' means" in said


@pytest.mark.slow
def test_jobs_that_cannot_be_paired_are_named(cli):
    cli(f"{SWEEP} optimizer=adaptive seed=0,1")
    assert "cannot be paired, as they share no seed" in cli(f"{SWEEP} optimizer=mirror_descent seed=2,3").out
    line = SWEEP.replace("=sweep", "=other")
    said = cli(f"{line} policy.memory=1,2 dynamics.A=random dynamics.seed=${{policy.memory}} replicates=2").out
    assert "policy.memory=2 and policy.memory=1 cannot be paired, as their models, costs or shocks differ" in said
    said = cli(f"{SWEEP.replace('=sweep', '=third')} disturbance.gamma=0.1,0.2 replicates=2").out
    assert "are not paired" in said and all(
        popctrl.load_sweep(f).differences.empty for f in ("sweep", "other", "third")
    )


@pytest.mark.slow
def test_an_adversarys_shocks_are_shared_only_if_it_aims_at_one_policy(cli):
    line = f"{SWEEP} policy=uniform,idle disturbance=adversary disturbance.rehearsals=2 replicates=2"
    assert "cannot be paired, as their models, costs or shocks differ" in cli(line).out
    cli(f"{line.replace('=sweep', '=same')} disturbance.against=uniform")
    assert popctrl.load_sweep("same").differences.draws.tolist() == [2]


def test_load_sweep_names_what_is_no_sweep_and_what_it_leaves_out():
    with pytest.raises(popctrl.PopctrlError, match="load_run"):
        popctrl.load_sweep(ROOT / "tests/format_1/finished")
    with pytest.warns(popctrl.PopctrlWarning, match="leave out 2 jobs"):
        old = popctrl.load_sweep(ROOT / "tests/format_1_additions/sweep")
    assert old.means.total_cost_high.notna().tolist() == [True] and len(old.results) == 4


def test_a_sweep_over_the_horizon_gives_slopes_and_draws_them(cli, monkeypatch):
    drawn, render = [], growth.render
    monkeypatch.setattr(growth, "render", lambda draw, *a, **k: render(lambda x: (draw(x), drawn.extend(x)), *a, **k))
    line = f"{NOISY} baselines=[] comparators=[constant] replicates=4"
    cli(f"-m {line} horizon=5,10,40 hydra.sweep.dir=sweep")
    means = [played(f"{line} horizon={t}").results.policies["gpc_simplex"].regret["constant"] for t in (5, 10, 40)]
    (slope,), (ax,) = popctrl.load_sweep("sweep").slopes.itertuples(), drawn
    assert slope.slope_low < slope.slope == pytest.approx(np.polyfit(np.log([5, 10, 40]), np.log(means), 1)[0])
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "log") and list(ax.lines[0].get_ydata()) == pytest.approx(
        means
    )
    assert Path("sweep/figures/regret_constant.png").exists() and "\\pm" in Path("sweep/slopes.tex").read_text("utf-8")


def test_a_regret_at_or_below_0_is_said_and_marked(monkeypatch):
    def curve(*regrets):
        return RegretCurve("a", {10**k: r and {(0, 0): r[0], (0, 1): r[1]} for k, r in enumerate(regrets, 1)})

    below, near, broken = curve((1, 1.1), (-2, 1), (3, 3.1)), curve((1, 1.1), (-1, 5)), curve((1, 1.1), None, (3, 3.1))
    assert below.slope is None and below.caveats() == [
        "there is no slope, as the mean regret is at or below 0 at T = 100"
    ]
    assert near.slope and "interval reaches 0 at T = 100" in near.caveats()[0]
    assert broken.slope is None and "a limit is broken" in broken.caveats()[0]
    drawn, render = [], growth.render
    monkeypatch.setattr(growth, "render", lambda draw, *a, **k: render(lambda x: (draw(x), drawn.extend(x)), *a, **k))
    growth.regret_against_horizon({"mixed": [below, broken], "negative": [curve((-1, -2), (-3, -4))]})
    assert [list(line.get_xdata()) for line in drawn[0].lines if line.get_marker() == "v"] == [[100], []]
    assert drawn[1].get_yscale() == "linear" and list(drawn[1].lines[0].get_ydata()) == [-1.5, -3.5]


def test_the_legend_names_the_band_only_where_there_is_one(monkeypatch):
    drawn, render = [], growth.render
    monkeypatch.setattr(growth, "render", lambda draw, *a, **k: render(lambda x: (draw(x), drawn.extend(x)), *a, **k))
    two_draws = RegretCurve("two", {t: {(0, 0): t, (0, 1): 1.1 * t} for t in (10, 100)})
    one_draw = RegretCurve("one", {t: {(0, 0): t} for t in (10, 100)})
    growth.regret_against_horizon({"two": [two_draws], "one": [one_draw]})
    assert ["95% interval of the mean" in [line.get_label() for line in ax.lines] for ax in drawn] == [True, False]


def test_a_mean_keeps_the_digits_that_its_interval_needs():
    assert with_interval(MeanEstimate(16.93001234, 2e-7, 8)) == "16.93001234 ± 2e-07"
