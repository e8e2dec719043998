"""The paper's experiments. Each function runs one group of them, and returns its claims and its figures."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache

from popctrl.core.intervals import MeanEstimate, Sample, paired
from popctrl.paper import figures
from popctrl.reporting.figures.growth import regret_against_horizon
from popctrl.reporting.growth import RegretCurve
from popctrl.reporting.tables.cells import PLUS_MINUS
from popctrl.storage.draws import difference_estimate, total_sample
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


def _in_short(found: MeanEstimate, decimals: int) -> str:
    return f"{found.mean:.{decimals}f}" + ("" if found.half is None else f" {PLUS_MINUS} {found.half:.{decimals}f}")


def _beats(text: str, run: Run, winner: str, losers: Sequence[str]) -> Claim:
    """Return the claim that the policy `winner` costs less than each of `losers`.

    Over several draws, the whole interval of each paired difference must say so.
    """
    totals, replicates = _totals(run), run.results.replicates
    leads = [lead for name in losers if (lead := difference_estimate(run.results, name, winner))]
    measured = ", ".join(f"{name} {totals[name]:.2f}" for name in (winner, *losers))
    if replicates > 1:
        measured += f"; it leads by {' and '.join(_in_short(lead, 2) for lead in leads)} ({replicates} draws)"
    return Claim(text, measured, all(lead.mean > (lead.half or 0) for lead in leads))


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


def _growth(title: str, curve: RegretCurve, sublinear: bool) -> Claim:
    """Return the claim that the curve grows sublinearly, or linearly."""
    rate = "sqrt T (slope at most 0.6)" if sublinear else "T (slope at least 0.9)"
    text = f"On a {title}: regret grows like {rate}"
    if (slope := curve.slope) is None:
        return Claim(text, "; ".join(curve.caveats()), False)
    (shortest, first), *_, (longest, last) = curve.points.items()
    measured = (
        f"log-log slope {_in_short(slope, 2)}; mean regret {_in_short(first, 1)} at T = {shortest:,} "
        f"and {_in_short(last, 1)} at {longest:,}"
    )
    return Claim(text, "; ".join([measured, *curve.caveats()]), slope.mean <= 0.6 if sublinear else slope.mean >= 0.9)


def _growths(name: str, studies: Mapping[str, Mapping[int, Sample]], sublinear: bool) -> Findings:
    """Return a claim for each study's regrets by horizon, and the figure `name`, with a panel for each."""
    curves = {title: RegretCurve(title, samples) for title, samples in studies.items()}
    picture = regret_against_horizon({title: [curve] for title, curve in curves.items()})
    return [_growth(title, curve, sublinear) for title, curve in curves.items()], {name: picture}


def regret(play: Play) -> Findings:
    @cache
    def against_linear(horizon: int) -> Sample:
        common = "experiment=simplex_lds replicates=8 baselines=[] comparators=[linear] hindsight.starts=1"
        found = play(f"{common} horizon={horizon}").results
        return paired(total_sample(found, found.policies[GPC]), total_sample(found, found.comparators["linear"]))

    spans = {"mixing LDS, short runs": HORIZONS, "mixing LDS, long runs": (HORIZONS[-1], 4 * HORIZONS[-1])}
    studies = {title: {horizon: against_linear(horizon) for horizon in span} for title, span in spans.items()}
    return _growths("regret", studies, sublinear=True)


def lower_bounds(play: Play) -> Findings:
    def over_the_pair(name: str, shocks: Sequence[str], rival: str, horizon: int) -> Sample:
        """Return the mean regret on the two systems, against the better of the paper's two policies.

        The two are all that the bound draws from, so their mean is exact, and stands as one draw without an interval.
        """
        common = f"experiment={name} horizon={horizon} replicates=1 baselines=[{rival},idle] comparators=[]"
        totals = [list(_totals(play(f"{common} disturbance.choices=[{w}]")).values()) for w in shocks]
        return {(0, 0): sum(ours - min(theirs) for ours, *theirs in totals) / len(totals)}

    pairs = {
        "marginally stable LDS": ("lower_bound_lds", ["[0]", "[-1]"], "unit_gain"),
        "simplex LDS that does not mix": ("lower_bound_simplex", ["[0.5,0.5]", "[1,0]"], "uniform"),
    }
    studies = {title: {horizon: over_the_pair(*pair, horizon) for horizon in HORIZONS} for title, pair in pairs.items()}
    return _growths("lower_bounds", studies, sublinear=False)


PARTS = {part.__name__: part for part in (sir, hospital, rps, regret, lower_bounds)}
