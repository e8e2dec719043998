"""Dials that lack a bound."""

import math

import numpy as np
import pytest
import torch
from support import close, played, summary

import popctrl

OPEN = popctrl.Dials([2, None, None, None, -1], [None, None, -3, 5, 1])


def line(controls, pushed, running, more=""):
    model = f"dynamics.states={{x:0}} dynamics.controls={controls} dynamics.next.x=0.5*x+{pushed}"
    run = f"cost=formula cost.running={running} policy=mpc horizon=6 baselines=[] comparators=[open_loop]"
    return f"dynamics=equations dynamics.on_simplex=false {model} {run} {more}"


def found(*words):
    run = played(line(*words))
    return run.trajectories["mpc"], run.comparators["open_loop"]


def test_every_point_that_a_search_begins_at_is_finite_and_allowed():
    points = [OPEN.corners(), OPEN.extremes(), OPEN.landmarks(), OPEN.sample([99], np.random.default_rng(0))]
    assert OPEN.contains(torch.cat(points)).all()
    assert OPEN.centre().tolist() == [2, 0, -3, 0, 0] and OPEN.corners()[-1].tolist() == [2, 0, -3, 0, -1]
    assert points[-1].std(0).min() > 0.3 and OPEN.corners()[:, 1].aminmax() == (-1, 1)
    assert popctrl.Dials([-math.inf], [math.inf]).is_everything
    for lower, upper in (([math.inf], [None]), ([0], [math.nan]), ([0, 0], [None])):
        with pytest.raises(popctrl.SettingError):
            popctrl.Dials(lower, upper)


@pytest.mark.parametrize(("a", "b"), [(1e-3, 1e-3), (1e4, 1e4), (1e4, 1e-3)])
def test_interior_optima_are_found_at_any_scale(a, b):
    response = np.tril(0.5 ** (np.arange(6)[:, None] - np.arange(6) - 1.0), -1)
    system, target = np.block([[response, response], [np.eye(12)]]), np.r_[np.full(6, 2), np.zeros(12)]
    least = np.linalg.lstsq(system, target)[1][0]
    for run in found("{u:[0,null],v:[null,null]}", f"u/{a}-v/{b}", f"(x-2)^2+(u/{a})^2+(v/{b})^2"):
        close(run.total_cost, least, 0, 1e-7)


@pytest.mark.parametrize("size", [1e-3, 1e4])
def test_a_ceiling_is_all_that_stops_an_open_dial(size):
    for run in found("{u:[0,null]}", f"u/{size}", "-x", "limits.ceiling.x=3 limits.margin=0"):
        close(run.total_cost, -15, 0, 1e-4)
        assert run.states.max() <= 3 and run.search != "unbounded"


@pytest.mark.slow
@pytest.mark.parametrize("running", ["-x", "-u^2", "-log(1+u)"])
def test_a_cost_that_falls_without_end_is_said_to(running):
    with pytest.warns(popctrl.PopctrlWarning, match="falls without end along the dial u"):
        assert [run.search for run in found("{u:[0,null]}", "u", running)] == ["unbounded"] * 2


@pytest.mark.parametrize(("running", "more"), [("1/(1+u)", ""), ("-x", "limits.budget=3"), ("-x", "limits.upper.u=9")])
def test_a_cost_with_a_limit_is_not(running, more):
    assert "unbounded" not in [run.search for run in found("{u:[0,null]}", "u", running, more)]


def test_the_summary_marks_an_unbounded_search_and_draws_only_finite_bounds(cli):
    said = cli(line("{u:[0,null]}", "u", "-x", "figures=false hydra.run.dir=run"))
    assert "falls without end" in " ".join(said.out.split())
    assert summary("run")["figures"]["limits"]["bounds"] == {"u": [0]}


def test_what_needs_a_range_is_refused_with_the_way_out():
    words = line("{u:[0,null]}", "u", "u^2").split()
    scenario = popctrl.compose(words).scenario
    with pytest.raises(popctrl.PopctrlError, match=r"u lacks a bound.*policy=mpc"):
        popctrl.GPCSimplex(scenario.dynamics, 6)
    flow = {"from": "S", "to": "R", "rate": "0.1 * u"}
    with pytest.raises(popctrl.SettingError, match="let the rate level off"):
        popctrl.Compartmental(["S", "R"], controls={"u": [0, None]}, flows=[flow])
    popctrl.check_dynamics(
        popctrl.Compartmental(["S", "R"], controls={"u": [0, None]}, flows=[flow | {"rate": "u/(1+u)"}])
    )
    pytest.importorskip("gymnasium")
    with pytest.raises(popctrl.PopctrlError, match=r"u lacks a bound.*limits\.upper"):
        popctrl.make_env(scenario)
    assert popctrl.make_env(popctrl.compose([*words, "limits.upper.u=7"]).scenario).action_space.high == [7]
