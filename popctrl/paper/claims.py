"""The paper's experiments. Each function runs one group of them, and returns its claims and its figures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.paper import figures
from popctrl.storage.run import Run

Play = Callable[[str], Run]  # runs the overrides of a command line
GPC = "gpc_simplex"
SEEDS = 20
HORIZONS = (250, 500, 1000, 2000, 4000)


@dataclass(frozen=True)
class Claim:
    text: str
    measured: str
    holds: bool


Findings = tuple[list[Claim], dict[str, bytes]]


def _totals(run: Run) -> dict[str, float]:
    return {name: trajectory.total_cost for name, trajectory in run.trajectories.items()}


def _beats(text: str, run: Run, winner: str, losers: Sequence[str]) -> Claim:
    """Return the claim that the policy `winner` costs less than each of `losers`."""
    totals, replicates = _totals(run), run.results.replicates
    measured = ", ".join(f"{name} {totals[name]:.2f}" for name in (winner, *losers))
    measured += f" (means of {replicates} draws)" * (replicates > 1)
    return Claim(text, measured, all(totals[winner] < totals[name] for name in losers))


def sir(play: Play) -> Findings:
    both = ("full_prevention", "no_prevention")
    weights = (20, 10, 5, 1)
    grid = {
        model: {f"c3 = {c3}": play(f"dynamics={model} cost.c3={c3} comparators=[]") for c3 in weights}
        for model in ("sir", "sir_slow")
    }
    noisy = {
        title: play(f"experiment={name} replicates={SEEDS} comparators=[] baselines=[{','.join(both)}]")
        for title, name in (("imported infections", "sir_imports"), ("random shocks", "sir_random_noise"))
    }
    first = grid["sir"]["c3 = 10"]
    contact = first.trajectories[GPC].controls[0, :, 1]
    totals = [_totals(run) for runs in grid.values() for run in runs.values()]
    wins = sum(all(t[GPC] < t[name] for name in both) for t in totals)
    over_full = sum(t[GPC] < t["full_prevention"] for t in totals)
    gaps = [t["no_prevention"] - t[GPC] for t in reversed(totals[: len(weights)])]
    claims = [
        _beats("SIR: GPC-Simplex costs less than full and no prevention", first, GPC, both),
        Claim(
            "SIR: it suppresses contact early, then relaxes",
            f"contact falls to {contact.min():.2f} at step {int(contact.argmin()) + 1}, and ends at {contact[-1]:.2f}",
            bool(contact.argmin() < len(contact) / 2 and contact[-1] > contact[0]),
        ),
        *(_beats(f"SIR with {title}: it beats both", run, GPC, both) for title, run in noisy.items()),
        Claim("Eight SIR settings: it always beats both", f"in {wins} of {len(totals)}", wins == len(totals)),
        Claim(
            "Eight SIR settings: it always beats full prevention",
            f"in {over_full} of {len(totals)}",
            over_full == len(totals),
        ),
        Claim(
            "Its lead over no prevention shrinks as c3 grows",
            f"the lead is {', '.join(f'{gap:.1f}' for gap in gaps)} at c3 = 1, 5, 10, 20",
            gaps == sorted(gaps, reverse=True),
        ),
    ]
    rows = {"sir": {"": first}, "sir_noise": noisy, "sir_costs": grid["sir"], "sir_slow_costs": grid["sir_slow"]}
    return claims, {name: figures.epidemics(runs) for name, runs in rows.items()}


def hospital(play: Play) -> Findings:
    runs = {
        title: play(f"experiment={name} baselines=[no_prevention] comparators=[open_loop]")
        for title, name in (("stated settings", "hospital"), ("tuned settings", "hospital_tuned"))
    }
    stated = runs["stated settings"]
    capacity = stated.config["cost"]["y_max"]
    uncontrolled = float(stated.trajectories["no_prevention"].states[..., 1].max())
    claims = [
        Claim(
            "Hospital: without control, infections exceed the capacity",
            f"peak {uncontrolled:.3f}, capacity {capacity:g}",
            uncontrolled > capacity,
        )
    ]
    for title, run in runs.items():
        ours, best = run.trajectories[GPC], run.comparators["open_loop"].total_cost
        claims.append(
            Claim(
                f"Hospital, {title}: GPC-Simplex matches the optimum (to 10%)",
                f"cost {ours.total_cost:.2f} against {best:.2f}; peak {ours.states[..., 1].max():.3f}; "
                f"last contact {ours.controls[0, -1, 1]:.2f}",
                ours.total_cost <= best + 0.1 * abs(best),
            )
        )
    return claims, {"hospital": figures.hospitals(runs)}


def rps(play: Play) -> Findings:
    rivals = "baselines=[uniform,best_response] comparators=[]"
    fixed = play(f"experiment=rps {rivals}")
    random = play(f"experiment=rps_random_cost replicates={SEEDS} {rivals}")
    claims = [
        _beats("Rock-paper-scissors: GPC-Simplex beats the uniform control", fixed, GPC, ["uniform"]),
        _beats("With a fixed cost, best response learns faster", fixed, "best_response", [GPC]),
        _beats("With a random cost, GPC-Simplex beats both", random, GPC, ["uniform", "best_response"]),
    ]
    return claims, {"rps": figures.game(fixed), "rps_random_cost": figures.game(random)}


def slope(horizons: Sequence[int], regrets: Float[Tensor, "draws horizons"]) -> float:
    """Return the least-squares slope of the logarithm of the mean regret against the logarithm of the horizon."""
    return float(np.polyfit(np.log(horizons), regrets.mean(0).log().numpy(), 1)[0])


def _growth(
    title: str, horizons: Sequence[int], regret: Callable[[int], Float[Tensor, " draws"]], sublinear: bool
) -> tuple[Claim, figures.Growth]:
    """Measure the regret at each horizon. Return the claim that it grows sublinearly, or linearly, and its curve."""
    regrets = torch.stack([regret(horizon) for horizon in horizons], 1)
    found, means = slope(horizons, regrets), regrets.mean(0)
    measured = (
        f"log-log slope {found:.2f}; mean regret {means[0]:.1f} at T = {horizons[0]:,} "
        f"and {means[-1]:.1f} at {horizons[-1]:,}"
    )
    holds = found <= 0.6 if sublinear else found >= 0.9
    rate = "sqrt T (slope at most 0.6)" if sublinear else "T (slope at least 0.9)"
    claim = Claim(f"On a {title}: regret grows like {rate}", measured, holds)
    return claim, figures.Growth(f"{title}: slope {found:.2f}", horizons, regrets)


def regret(play: Play) -> Findings:
    @cache
    def against_linear(horizon: int) -> Float[Tensor, " draws"]:
        common = "experiment=simplex_lds replicates=8 baselines=[] comparators=[linear] hindsight.starts=1"
        run = play(f"{common} horizon={horizon}")
        return (run.trajectories[GPC].costs - run.comparators["linear"].costs).sum(1)

    studies = {"mixing LDS, short runs": HORIZONS, "mixing LDS, long runs": (HORIZONS[-1], 4 * HORIZONS[-1])}
    found = [_growth(title, horizons, against_linear, sublinear=True) for title, horizons in studies.items()]
    return [claim for claim, _ in found], {"regret": figures.growth([growth for _, growth in found])}


def lower_bounds(play: Play) -> Findings:
    def over_the_pair(name: str, shocks: Sequence[str], rival: str, horizon: int) -> Float[Tensor, " 2"]:
        """Return the regret on each of the two systems, against the better of the paper's two policies."""
        common = f"experiment={name} horizon={horizon} replicates=1 baselines=[{rival},idle] comparators=[]"
        totals = [list(_totals(play(f"{common} disturbance.choices=[{w}]")).values()) for w in shocks]
        return torch.tensor([ours - min(theirs) for ours, *theirs in totals])

    pairs = {
        "marginally stable LDS": partial(over_the_pair, "lower_bound_lds", ["[0]", "[-1]"], "unit_gain"),
        "simplex LDS that does not mix": partial(
            over_the_pair, "lower_bound_simplex", ["[0.5,0.5]", "[1,0]"], "uniform"
        ),
    }
    found = [_growth(title, HORIZONS, pair, sublinear=False) for title, pair in pairs.items()]
    return [claim for claim, _ in found], {"lower_bounds": figures.growth([growth for _, growth in found])}


PARTS = {part.__name__: part for part in (sir, hospital, rps, regret, lower_bounds)}
