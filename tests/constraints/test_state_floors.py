"""`limits.floor`: lower bounds on states, groups and observables."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from support import ROOT, close, played, rows, summary, tensor

import popctrl
from popctrl.constraints.inequalities import Constraints
from popctrl.core.autograd import value_and_gradient

pytestmark = pytest.mark.filterwarnings("ignore::popctrl.PopctrlWarning")
EPIDEMIC = "policy=mpc cost=formula cost.running=prevention^2 horizon=16 baselines=[] comparators=[]"
FISHERY = (
    "dynamics=equations dynamics.states={x:1} dynamics.controls={h:[0,1]} dynamics.on_simplex=false "
    "dynamics.next.x=2*(1-h)*x/(1+(1-h)*x) cost=formula cost.running=-h*x+0.2*h^2 horizon=8"
)
ADVICE = (
    f"advise data.path={ROOT}/examples/reports.csv data.where={{district:North}} data.new={{I:cases}} data.step=1d "
    "data.population=200000 cost=formula cost.running=prevention^2 limits.hold=7 horizon=14 estimator.members=100"
)


def test_the_planner_and_the_comparator_equal_slsqp():
    def stocks(h):
        x = [1.0]
        for share in h[:-1]:
            x.append(2 * (1 - share) * x[-1] / (1 + (1 - share) * x[-1]))
        return np.array(x)

    above = {"type": "ineq", "fun": lambda h: stocks(h)[1:] - 0.75}
    best = minimize(
        lambda h: (0.2 * h**2 - h * stocks(h)).sum(), np.zeros(8), bounds=[(0, 1)] * 8, constraints=above, tol=1e-12
    )
    assert best.success and np.isclose(stocks(best.x), 0.75).sum() > 2
    run = played(f"{FISHERY} policy=mpc limits.floor.x=0.75 limits.margin=0 baselines=[] comparators=[open_loop]")
    for found in (run.trajectories["mpc"], run.comparators["open_loop"]):
        close(found.total_cost, best.fun, 0, 1e-4)
        assert found.states.min() >= 0.75


@pytest.mark.parametrize(
    ("floor", "ceiling"),
    [
        ("limits.floor.S=0.7", "observables={y:I+R} limits.ceiling.y=0.3"),
        ("limits.floor.S=0.4", "observables={y:-S} limits.ceiling.y=-0.4"),
        ("observables.y=S/(1+I) limits.floor.y=0.6", "observables.y=-S/(1+I) limits.ceiling.y=-0.6"),
    ],
)
def test_a_floor_equals_its_mirrored_ceiling(floor, ceiling):
    one, other = (played(f"{EPIDEMIC} {limit}").trajectories["mpc"] for limit in (floor, ceiling))
    assert one.total_cost > 1e-3
    close(one.total_cost, other.total_cost, 0, 1e-4)


@pytest.mark.slow
def test_under_risk_a_floor_equals_its_mirrored_ceiling():
    noisy = f"{EPIDEMIC} population=2000 observation=reports limits.risk=0.1 limits.hold=4 estimator.members=100"
    limits = ("limits.floor.S=0.7", "observables={y:I+R} limits.ceiling.y=0.3")
    one, other = (played(f"{noisy} {limit}").trajectories["mpc"] for limit in limits)
    close(one.controls, other.controls, 1e-3)


@pytest.mark.slow
def test_risk_keeps_a_low_floor_that_a_sure_planner_passes():
    noisy = f"{EPIDEMIC} horizon=24 population=1000 observation=reports limits.floor.S=0.4 limits.hold=4 replicates=30"
    sure, cautious = (played(noisy + risk).trajectories["mpc"].states[..., 0] for risk in ("", " limits.risk=0.1"))
    assert (cautious < 0.4).any(1).double().mean() <= 0.1 < (sure < 0.4).any(1).double().mean()


def test_the_bounds_are_the_first_columns_and_their_pullback_is_the_gradient():
    model = popctrl.with_observables(popctrl.SIR(), {"odds": "S / I"})
    limits = popctrl.Limits(model, ceiling={"I": 0.5}, floor={"I": 0.1, "S": 0.8, "odds": 2}, final={"R": [0.1, None]})
    random = torch.Generator().manual_seed(0)
    path, weights = (torch.rand(2, *shape, dtype=torch.float64, generator=random) for shape in ((5, 3), (4, 5)))
    constraints, controls = Constraints(limits, margin=0.01), torch.zeros(2, 4, 2, dtype=torch.float64)
    S, I, _ = path[:, 1:-1].unbind(-1)  # noqa: E741
    expected = torch.stack([I / 0.5 - 1, 1 - I / 0.1, (0.8 - S) / 0.2, 1 - S / I / 2], -1) + 0.01
    close(constraints(path[:, :-1], controls, path[:, -1])[:, 1:, :4], expected, 1e-12)
    _, gradient = value_and_gradient(lambda p: weights * constraints(p[:, :-1], controls, p[:, -1]), path)
    close(constraints.pullback(path[:, 0])(path, weights)[0], gradient, 1e-12)


def test_a_floor_and_a_ceiling_on_one_state_are_told_apart():
    model = popctrl.SIR()
    limits = popctrl.Limits(model, ceiling={"I": 0.5}, floor={"I": 0.1})
    states = tensor([[[0.8, 0.2, 0], [0.9, 0.04, 0.06]], [[0.8, 0.2, 0], [0.7, 0.3, 0]]])
    assert limits.passing(states) == {"I": 0, "floor.I": 0.5}
    (broken,) = limits.violations(states, tensor([0, 1]).expand(2, 2, 2))
    assert (broken.limit, broken.bound, broken.worst, broken.first_step) == ("floor.I", 0.1, 0.04, 2)
    with pytest.raises(popctrl.SettingError, match=r"margin: .* leaves no room"):
        popctrl.Limits(model, ceiling={"I": 0.101}, floor={"I": 0.1})
    with pytest.raises(popctrl.SettingError, match="below 1"):
        popctrl.Limits(model, floor={"S": 1})


def test_the_guard_and_an_agent_know_a_floor():
    guarded = played(f"{FISHERY} policy=guarded limits.floor.x=0.75 baselines=[] comparators=[]")
    assert guarded.trajectories["guarded"].states.min() >= 0.75
    pytest.importorskip("gymnasium")
    env = popctrl.make_env(popctrl.compose(f"{FISHERY} limits.floor.x=0.75".split()).scenario)
    env.reset()
    close(env.step(np.array([0.5]))[-1]["excess"], 0.75 - 2 / 3, 1e-12)


def test_a_run_reports_and_stores_a_broken_floor(cli):
    said = cli(
        f"{FISHERY} policy=uniform limits.floor.x=0.75 replicates=2 comparators=[] figures=false hydra.run.dir=a"
    )
    assert "fell below the floor on x in 2 of 2" in " ".join(said.out.split())
    results = summary("a")
    assert results["figures"]["limits"]["floors"] == {"x": 0.75}
    assert results["policies"]["uniform"]["violations"][0]["limit"] == "floor.x"


@pytest.mark.slow
def test_advice_gives_the_chance_of_passing_a_floor(cli):
    cli(f"{ADVICE} -m policy=mpc limits.floor.S=0.05,0.999 limits.risk=0.1 hydra.sweep.dir=sweep")
    advised = {row["limits.floor.S"]: row for row in rows("sweep/results.csv") if row["policy"] == "advised"}
    low, high = (float(advised[level]["chance_under_floor_S"]) for level in ("0.05", "0.999"))
    assert low <= 0.1 and high == 1
    pages = " ".join(page.read_text() for page in Path("sweep").glob("*/report.html"))
    assert "chance that S passes its floor" in pages and "below its floor already" in pages


def test_a_stored_run_with_a_floor_opens(cli, blank_figures):
    shutil.copytree(ROOT / "tests" / "format_1_floors" / "run", "run")
    said = " ".join(cli("report run").out.split())
    assert "fell below the floor on x in 2 of 2" in said and "unbounded" in said
