"""`limits.risk` for a herd that two hard winters in a row can take under its floor, whatever is done between them."""

import numpy as np
import pytest
from scipy.stats import norm

import popctrl
from popctrl.policies.mpc.chance_constraints.noisy_paths import spells_of_draws

STEPS, FLOOR = 20, 20
GRID = np.linspace(FLOOR, 300, 701)
HERD = [
    "dynamics=equations",
    "dynamics.states={N:80}",
    "dynamics.controls={cull:[0,25]}",
    "dynamics.parameters={z:1,w:1}",
    "dynamics.definitions={left:'max(N-cull,0)'}",
    "dynamics.next.N='left*exp(0.4*(1-left/100))*z*w'",
    "dynamics.on_simplex=false",
    "noise.z='z*exp(0.15*normal)'",
    "cost=formula",
    "cost.running='0.01*N^2+cull'",
    *f"policy=mpc horizon={STEPS} limits.floor.N={FLOOR} baselines=[] comparators=[]".split(),
]


def chance_of_a_breach(herd, cull, often, factor):
    """Return the policy's chance of a breach, from a Markov chain on a grid.

    It is the chance without any cull, plus what each decision added to it. That varies far less than a count.
    """
    edges = np.r_[FLOOR, (GRID[1:] + GRID[:-1]) / 2, np.inf]

    def moves(left):
        median = (left * np.exp(0.4 * (1 - left / 100))).clip(1e-9)[:, None]
        mild, hard = (norm.cdf(np.log(edges / median / w) / 0.15) for w in (1, factor))
        return np.diff((1 - often) * mild + often * hard)

    alone, safe = moves(GRID), [np.ones(len(GRID))]
    for _ in range(STEPS - 1):
        safe.insert(0, alone @ safe[0])
    is_alive = (herd < FLOOR).cumsum(1) == 0
    added = sum(
        is_alive[:, t] * (np.interp(herd[:, t], GRID, safe[t]) - moves(herd[:, t] - cull[:, t]) @ safe[t + 1])
        for t in range(STEPS - 1)
    )
    return 1 - np.interp(80, GRID, safe[0]) + added.mean()


@pytest.mark.filterwarnings("ignore:no plan was found")
@pytest.mark.parametrize(
    ("risk", "often", "factor", "winter"),
    [
        (0.05, 0.125, 0.6, "uniform<0.125"),
        pytest.param(0.01, 0.125, 0.6, "uniform<0.125", marks=pytest.mark.slow),
        pytest.param(0.02, 0.03, 0.45, "uniform>0.97", marks=pytest.mark.slow),
    ],
)
def test_the_risk_of_the_whole_run_is_kept_and_mostly_spent(risk, often, factor, winter):
    words = f"noise.w='where({winter},{factor}*w,w)'", f"limits.risk={risk}", "replicates=12"
    run = popctrl.compose([*HERD, *words]).play().trajectories["mpc"]
    assert (
        0.6 * risk < chance_of_a_breach(run.states[..., 0].numpy(), run.controls[..., 0].numpy(), often, factor) < risk
    )


@pytest.mark.parametrize("steps", [2, 7])
def test_the_weighted_draws_give_the_chance_of_a_bad_spell(steps):
    draws, weights = spells_of_draws(1024, steps, 2, 0.002)
    is_bad = draws[:, :2].sum((1, 2)) / 2 > 3
    assert float(weights[is_bad].sum()) == pytest.approx(norm.sf(3), rel=0.15)
