"""TensorBoard's regret on the steps so far, against a brute-force search over a grid of constant controls."""

import pytest
import torch
from support import close, summary
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

import popctrl
from popctrl.experiments.runner import Runner
from popctrl.hindsight.prefixes import best_constant_costs, prefix_lengths
from popctrl.reporting.tensorboard.live_regret import TAG
from popctrl.simulation import loop

LINE = "figures=false comparators=[constant] hydra.run.dir=run"


def curve(policy, folder="run"):
    """Every point that was written, so that a doubled one shows."""
    files = sorted(popctrl.load_run(folder).folder.glob(f"tb/{policy}/*"))
    events = [event for file in files for event in LegacyEventFileLoader(str(file)).Load()]
    return [(event.step, value.simple_value) for event in events for value in event.summary.value if value.tag == TAG]


def brute_force(scenario, grid, allowed=lambda x, u: True):
    """The least cumulative running cost at each step, among the controls that are `allowed` at every step."""
    u = grid[:, None].expand(-1, scenario.replicates, -1)
    x, costs, kept = scenario.initial_state.expand(len(grid), -1, -1), [], torch.ones(u.shape[:2], dtype=torch.bool)
    for t in range(scenario.horizon):
        costs.append(scenario.cost_at(t + 1)(x, u))
        kept &= allowed(x, u)
        x = (1 - scenario.gamma[:, t, None]) * scenario.dynamics(x, u) + scenario.inflow[:, t]
    return torch.stack(costs, -1).cumsum(-1).where(kept[..., None], torch.inf).amin(0).mean(0)


def prevention(count=4001):
    share = torch.linspace(0, 1, count, dtype=torch.float64)
    return torch.stack([share, 1 - share], -1)


def test_the_default_run_has_the_regret_of_a_shorter_run_at_each_point(cli):
    cli(LINE)
    run = popctrl.load_run("run")
    best = brute_force(popctrl.compose([]).scenario, prevention())
    for name, played in run.trajectories.items():
        steps, values = zip(*curve(name), strict=True)
        assert list(steps) == list(range(10, 201, 10))
        close(values, (played.costs[0].cumsum(0) - best)[9::10], 1e-4)
        assert values[-1] == pytest.approx(summary("run")["policies"][name]["regret"]["constant"])
    assert dict(curve("gpc_simplex"))[100] == pytest.approx(23.6, abs=0.05)


@pytest.mark.parametrize(
    ("line", "allowed"),
    [
        ("replicates=3 disturbance=uniform", lambda x, u: True),
        ("limits.upper.prevention=0.3 limits.hold=7", lambda x, u: u[..., 0] <= 0.3),
        ("limits.budget=12", lambda x, u: u[..., 0] <= 0.2),
        ("limits.ceiling.I=0.15", lambda x, u: x[..., 1] <= 0.15),
    ],
)
def test_each_replicate_has_its_own_optimum_among_the_controls_that_keep_the_limits(line, allowed):
    scenario = popctrl.compose(f"horizon=60 policy=mpc baselines=[] {line}".split()).scenario
    found, best = best_constant_costs(scenario), brute_force(scenario, prevention(20001), allowed)
    assert list(found) == list(range(3, 60, 3))
    close(list(found.values()), best[2:-1:3], 5e-3 if "ceiling" in line else 1e-6)


@pytest.mark.parametrize("floats", [2**20, pytest.param(1, marks=pytest.mark.slow)])
def test_no_control_of_a_grid_is_better_where_the_cost_has_several_minima(floats, monkeypatch):
    monkeypatch.setattr("popctrl.hindsight.prefixes._FLOATS_AT_ONCE", floats)
    scenario = popctrl.compose(["experiment=rps_random_cost", "replicates=2"]).scenario
    pairs = torch.cartesian_prod(*[torch.arange(61, dtype=torch.float64)] * 2)
    grid = torch.cat([pairs, 60 - pairs.sum(1, keepdim=True)], 1)[pairs.sum(1) <= 60] / 60
    best = brute_force(scenario, grid)
    assert all(-0.05 < cost - best[t - 1] < 1e-9 for t, cost in best_constant_costs(scenario).items())


@pytest.mark.parametrize("key", ["terminal", "peak"])
def test_a_terminal_or_peak_cost_enters_at_the_last_step(key, cli):
    line = "horizon=40 policy=uniform baselines=[] cost=formula cost.running=I+0.2*prevention"
    cli(f"{line} cost.{key}=500*I {LINE}")
    *before, last = curve("uniform")
    running = popctrl.load_run("run").trajectories["uniform"].costs[0].cumsum(0)
    best = brute_force(popctrl.compose(line.split()).scenario, prevention())
    close([value for _, value in before], (running - best)[1:-1:2], 1e-5)
    assert last == (40, pytest.approx(summary("run")["policies"]["uniform"]["regret"]["constant"]))


def test_a_curve_ends_where_its_policy_breaks_a_limit(cli):
    cli(f"horizon=40 policy=full_prevention baselines=[no_prevention] limits.ceiling.I=0.3 {LINE}")
    (broken,) = summary("run")["policies"]["no_prevention"]["violations"]
    assert [step for step, _ in curve("no_prevention")] == list(range(2, broken["first_step"], 2)) != []
    assert len(curve("full_prevention")) == 20


@pytest.mark.parametrize("words", ["comparators=[]", "comparators=[linear]", "tensorboard=false"])
def test_nothing_is_searched_unless_the_curve_is_wanted(words, cli, monkeypatch):
    searched = []
    monkeypatch.setattr("popctrl.reporting.tensorboard.live_regret.best_constant_costs", searched.append)
    cli(f"horizon=8 baselines=[] figures=false hydra.run.dir=run {words}")
    assert not searched and not curve("gpc_simplex")


def test_a_failed_search_costs_only_the_curve(cli, monkeypatch):
    monkeypatch.setattr("popctrl.reporting.tensorboard.live_regret.best_constant_costs", lambda scenario: 1 / 0)
    cli(f"horizon=8 baselines=[] {LINE}")
    assert [step for step, _ in curve("gpc_simplex")] == [8]
    assert any(TAG in note and "ZeroDivisionError" in note for note in summary("run")["notes"])


def test_points_are_written_while_the_run_goes_and_once_only_after_a_stop(cli, monkeypatch):
    line = "horizon=40 baselines=[idle] disturbance=uniform checkpoint_seconds=0 figures=false comparators=[constant]"
    cli(f"{line} hydra.run.dir=whole")
    step, save = loop._single_step, Runner._save

    def stop_at_26(scenario, policy, episode, *others):
        if episode.steps == 26 and isinstance(policy, popctrl.GPCSimplex):
            raise RuntimeError("The machine is lost.")
        return step(scenario, policy, episode, *others)

    def save_until_15(runner, unfinished, signals):
        if "gpc_simplex" not in runner.trajectories or runner.trajectories["gpc_simplex"].steps <= 15:
            save(runner, unfinished, signals)

    with monkeypatch.context() as patch:
        patch.setattr(loop, "_single_step", stop_at_26)
        patch.setattr(Runner, "_save", save_until_15)
        patch.setattr(Runner, "_is_due", lambda runner, signals: True)
        cli(f"{line} hydra.run.dir=run", fails=True)
    assert curve("gpc_simplex") == curve("gpc_simplex", "whole")[:13]
    cli("resume run")
    assert all(curve(name) == curve(name, "whole") for name in ("gpc_simplex", "idle"))


def test_the_steps_are_still_taken_in_blocks(cli, monkeypatch):
    monkeypatch.setattr(loop, "_single_step", lambda *args: pytest.fail("A single step was taken."))
    cli(f"horizon=40 baselines=[] {LINE}")
    assert len(curve("gpc_simplex")) == 20


def test_a_short_run_has_a_point_at_each_step():
    assert [prefix_lengths(horizon) for horizon in (1, 2, 5)] == [[], [1], [1, 2, 3, 4]]
