"""Comparators see a run's draws in hindsight. NumPy loops on those very draws are the reference."""

import numpy as np
import pytest
from support import close

import popctrl
from popctrl.hindsight.prefixes import best_constant_costs

pytestmark = pytest.mark.filterwarnings("error:.*done again")
CLASSES = ["constant", "linear", "disturbance_action", "switching", "open_loop"]
GROWTH = {"reed": (lambda s: 2 * s / (1 + s), 0.3), "tipping_point": (lambda s: s**4 / (s**4 + 0.0625), 0.2)}


def fishery(name, line=""):
    """Return a scenario, and the factor on its growth in each replicate and step."""
    scenario = popctrl.compose(f"experiment={name} policy=idle horizon=8 replicates=2 {line}".split()).scenario
    return scenario, np.exp(GROWTH[name][1] * scenario.noise[..., 0].numpy())


def replayed(name, z, harvests, floor=0):
    """Return the cost of each step. The harvests have the shape (..., replicates, steps)."""
    x, goes_on, costs = 1.0, True, []
    for t in range(z.shape[-1]):
        goes_on = goes_on & (x >= floor)
        costs.append(-(0.95**t) * harvests[..., t] * x * goes_on)
        x = z[:, t] * GROWTH[name][0]((1 - harvests[..., t]) * x)
    return np.stack(costs, -1)


def optimum(name, z):
    """Return the least total under one known sequence of factors, by backward induction over what is left."""
    grid = np.linspace(0, 4, 80001)
    value = np.zeros_like(grid)
    for t in reversed(range(len(z))):
        of_left = 0.95**t * grid + np.interp(z[t] * GROWTH[name][0](grid), grid, value)
        value = np.minimum.accumulate(of_left) - 0.95**t * grid
    return np.interp(1, grid, value)


@pytest.mark.filterwarnings("ignore:.*disturbance_action")
@pytest.mark.parametrize(
    "line",
    [
        "",
        pytest.param("limits.hold=3", marks=pytest.mark.slow),
        pytest.param("limits.levels.harvest=[0,0.3,1]", marks=pytest.mark.slow),
        pytest.param("cost.until=stock<0.6", marks=pytest.mark.slow),
    ],
)
def test_a_comparators_costs_are_those_of_its_controls_on_the_draws(line):
    scenario, z = fishery("reed", line)
    found = popctrl.best_in_hindsight(scenario, CLASSES, starts=0, memory=1)
    for best in found.values():
        harvests = best.trajectory.controls[..., 0].numpy()
        close(best.trajectory.costs, replayed("reed", z, harvests, 0.6 * ("until" in line)), 1e-12)
    if not line:  # the feedback has answered the noisy states
        linear = found["linear"]
        close(linear.trajectory.controls, (linear.trajectory.states * linear.parameters).clamp(0, 1), 1e-12)


@pytest.mark.parametrize("name", ["reed", pytest.param("tipping_point", marks=pytest.mark.slow)])
def test_the_best_plan_is_the_optimum_under_known_draws(name):
    scenario, z = fishery(name, "horizon=20")
    best = popctrl.best_in_hindsight(scenario, ["open_loop"])["open_loop"]
    close(best.trajectory.costs.sum(1), [optimum(name, row) for row in z], 0, 1e-4)


def test_the_best_constants_on_prefixes_meet_the_draws():
    scenario, z = fishery("reed")
    harvests = np.broadcast_to(np.linspace(0, 1, 4001)[:, None, None], (4001, 2, 8))
    least = replayed("reed", z, harvests).cumsum(-1).min(0).mean(0)
    close(list(best_constant_costs(scenario).values()), least[:-1], 1e-6)


@pytest.mark.slow
def test_an_adversary_rehearses_on_the_runs_own_draws():
    words = "noise.beta=uniform disturbance=adversary disturbance.rehearsals=2 horizon=20 comparators=[constant]"
    with pytest.warns(popctrl.PopctrlWarning, match="The adversary chose") as said:
        played = popctrl.compose([*words.split(), "baselines=[]"]).play()
    regret = played.trajectories["gpc_simplex"].total_cost - played.comparators["constant"].total_cost
    assert any(f"was {regret:.4g} in" in str(each.message) for each in said)
