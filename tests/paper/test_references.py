"""Against numbers that were computed outside this project."""

import numpy as np
import pytest
from support import REFERENCE, close, played, rows, totals

LDS = "experiment=simplex_lds horizon=120 optimizer.lr=1 disturbance=file disturbance.path={}/shocks_mixed.csv"
TRAJECTORIES = {
    "sir": "",
    "sir_imports": "cost.c3=5 disturbance=file disturbance.path={}/shocks_imports.csv",
    "hospital": "experiment=hospital",
    "rps": "experiment=rps",
    "lds_fixed_strength": LDS,
    "lds_free_strength": f"{LDS} dynamics.min_strength=0.05 dynamics.max_strength=0.9",
}
# GPC-Simplex, full prevention, none, best constant, offline optimum
SETTINGS = {
    ("sir", 20): (230.7297, 188.8562, 376.7951, 161.22, 157.079),
    ("sir", 10): (151.5585, 187.1642, 188.3975, 134.67, 129.124),
    ("sir", 5): (87.9928, 186.3182, 94.1988, 93.09, 81.651),
    ("sir", 1): (23.5967, 185.6414, 18.8398, 18.84, 18.840),
    ("sir_slow", 20): (88.9342, 183.5869, 145.9023, 96.19, 81.992),
    ("sir_slow", 10): (56.6456, 182.5612, 72.9511, 64.55, 52.223),
    ("sir_slow", 5): (36.5300, 182.0484, 36.4756, 36.48, 31.784),
    ("sir_slow", 1): (12.8205, 181.6382, 7.2951, 7.30, 7.295),
}
OFFLINE = {f"dynamics={model} cost.c3={c3}": row[4] for (model, c3), row in SETTINGS.items()} | {
    "experiment=hospital": -30.935,
    "experiment=hospital cost.final_size=last_step": -19.225,
    "experiment=rps": 0.560,
}


@pytest.mark.parametrize("name", TRAJECTORIES)
@pytest.mark.parametrize("rollout", ["auto", "loop"])
def test_trajectory(name, rollout, monkeypatch):
    monkeypatch.chdir(REFERENCE)
    line = f"{TRAJECTORIES[name].format('.')} policy.rollout={rollout} baselines=[] comparators=[]"
    run = played(line).trajectories["gpc_simplex"]
    ours = np.column_stack([run.states[0], run.controls[0], run.costs[0]])
    close(ours, np.loadtxt(f"{name}.csv", delimiter=",", skiprows=1)[:, 1:], 1e-8)


@pytest.mark.slow
def test_the_eight_settings_are_one_sweep(cli):
    cli("-m dynamics=sir,sir_slow cost.c3=20,10,5,1 figures=false comparators=[constant] hydra.sweep.dir=eight")
    results = rows("eight/results.csv")
    assert len(results) == 24
    for row in results:
        expected = SETTINGS[row["dynamics"], int(row["cost.c3"])]
        total = float(row["total_cost"])
        assert round(total, 4) == expected[["gpc_simplex", "full_prevention", "no_prevention"].index(row["policy"])]
        assert total - float(row["regret_constant"]) <= expected[3] + 0.01


EVERY_TIME = ("dynamics=sir cost.c3=10", "experiment=hospital", "experiment=rps")


@pytest.mark.parametrize(
    "setting", [s if s in EVERY_TIME else pytest.param(s, marks=pytest.mark.slow) for s in OFFLINE]
)
def test_open_loop_comparator_and_planner_reach_the_offline_optimum(setting):
    run, offline = played(f"{setting} policy=planner baselines=[] comparators=[open_loop]"), OFFLINE[setting]
    assert run.comparators["open_loop"].total_cost <= offline + 0.002 * abs(offline)
    assert run.trajectories["planner"].total_cost <= offline + 0.01 * abs(offline) + 0.5
    if "hospital" in setting:
        assert run.trajectories["planner"].states[..., 1].max() < 0.1


@pytest.mark.slow
def test_rock_paper_scissors():
    fixed = totals("experiment=rps baselines=[uniform,best_response] comparators=[]")
    assert [round(fixed[name], 3) for name in ("best_response", "gpc_simplex", "uniform")] == [0.671, 3.372, 11.111]
    random = totals("experiment=rps_random_cost replicates=20 baselines=[uniform,best_response] comparators=[]")
    assert random["gpc_simplex"] < random["uniform"] < random["best_response"]


def test_school_outbreak_peaks_near_298(cli):
    cli(
        "dynamics.beta=1.70 dynamics.theta=0.447 dynamics.xi=0 dynamics.substeps=50 horizon=14 figures=false "
        f"initial_state=[{760 / 763},{3 / 763},0] comparators=[] hydra.run.dir=flu"
    )
    peak = 763 * max(float(row["x_I"]) for row in rows("flu/trajectories/no_prevention.csv"))
    assert peak == pytest.approx(298, rel=0.1)
