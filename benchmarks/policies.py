"""Every policy on every preset, as its distance from the offline optimum: python benchmarks/policies.py

It prints the tables, and draws them as docs/figures/policies.png.
"""

import statistics
import warnings
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from matplotlib.axes import Axes

from popctrl import PopctrlWarning, compose
from popctrl.config.hydra.single_job import compose_config
from popctrl.core.intervals import estimate
from popctrl.reporting.figures.plotting import COLOURS, render

FIGURE = Path(__file__).parents[1] / "docs" / "figures" / "policies.png"
DRAWS = 20
SHARED = {name: f"policy={name}" for name in ("guarded", "planner", "best_response", "uniform", "idle")}
SIMPLEX = {"gpc_simplex": "", "adaptive": "optimizer=adaptive", **SHARED}
EPIDEMIC = SIMPLEX | {"full_prevention": "policy=full_prevention"}
LINEAR = SIMPLEX | {"gpc_simplex_theory": "policy=gpc_simplex_theory hindsight.tau=null"}
CLASSIC = {"gpc": "", "lqr": "policy=lqr", **SHARED}
CALM, NOISY, OWN = "disturbance=none", "disturbance=uniform", ""
WRONG = [f"model.beta={beta} {shocks}" for beta in (0.35, 0.65) for shocks in (CALM, NOISY)]
REPORTS = "population=10000 observation=reports observation.new=[I] observation.reporting=0.5 observation.delay=7"
PRACTICE = ["population=1000", REPORTS, "limits.hold=7", f"limits.hold=7 {NOISY}"]

# Each table's policies, and its presets with their variants.
TABLES = {
    "Epidemics": (
        EPIDEMIC,
        {
            "sir": [CALM, NOISY],
            "sir_imports": [CALM, OWN],
            "sir_random_noise": [OWN],
            "hospital": [CALM, NOISY],
            "hospital_tuned": [CALM, NOISY],
        },
    ),
    "Wrong model": (EPIDEMIC, {"sir": WRONG, "hospital": ["model.beta=0.21", "model.beta=0.39"]}),
    "Finite populations, reports, held decisions": (EPIDEMIC, {"sir": PRACTICE, "hospital": PRACTICE}),
    "Games": (SIMPLEX, {"rps": [CALM, NOISY], "rps_random_cost": [CALM, NOISY]}),
    "Linear systems on the simplex": (LINEAR, {"simplex_lds": [CALM, OWN], "lower_bound_simplex": [CALM, OWN]}),
    "Linear systems on R^n": (CLASSIC, {"lds": [CALM, OWN, "disturbance.noise=1"], "lower_bound_lds": [CALM, OWN]}),
}

# The figure's marks: the policies of which each shows the best, and its style.
MARKS = {
    "guarded": (["guarded"], {"marker": "o", "markersize": 11, "fillstyle": "none", "color": COLOURS[6]}),
    "planner": (["planner"], {"marker": "o", "color": COLOURS[0]}),
    "gpc_simplex; on R^n, gpc": (["gpc_simplex", "gpc"], {"marker": "s", "color": COLOURS[1]}),
    "optimizer=adaptive": (["adaptive"], {"marker": "D", "markersize": 5, "fillstyle": "none", "color": COLOURS[3]}),
    "best_response": (["best_response"], {"marker": "^", "color": COLOURS[2]}),
    "the best fixed rule": (["uniform", "idle", "full_prevention", "lqr"], {"marker": "x", "color": COLOURS[4]}),
}
LEAST_DRAWN = 0.05
INCHES_A_ROW = 0.24


@dataclass(frozen=True)
class Row:
    name: str
    offline: float
    gaps: dict[str, tuple[float, float]]  # each policy's mean, and half of its 95% interval
    seconds: dict[str, float]  # for one draw alone


def measure(policies: dict[str, str], preset: str, variant: str) -> Row:
    warnings.simplefilter("ignore", PopctrlWarning)
    line = f"experiment={preset} {variant} baselines=[] comparators=[]"
    _, config = compose_config(line.split())
    calm = config["disturbance"]["_target_"].endswith("NoDisturbance") and "Random" not in config["cost"]["_target_"]
    draws = 1 if calm and not config.get("population") else DRAWS

    def run(more: str, replicates: int):
        return compose(f"{line} {more} replicates={replicates}".split()).play()

    offline = run("policy=idle comparators=[constant,linear,open_loop]", draws).comparators["open_loop"].costs.sum(1)
    gaps, seconds = {}, {}
    for name, choice in policies.items():
        (alone,) = run(choice, 1).trajectories.values()
        (batch,) = [alone] if draws == 1 else run(choice, draws).trajectories.values()
        gap = estimate({(0, k): each for k, each in enumerate((batch.costs.sum(1) - offline).tolist())})
        gaps[name], seconds[name] = (gap.mean, gap.half or 0.0), alone.seconds
    return Row(f"{preset} {variant}".replace(REPORTS, "by reports").strip(), float(offline.mean()), gaps, seconds)


def print_table(title: str, rows: Sequence[Row]) -> None:
    names = list(rows[0].gaps)
    lines = [["`experiment=`", "offline", *names], ["---", *["---:"] * (1 + len(names))]]
    for row in rows:
        cells = [f"{mean:z.2f}" + (f" ± {half:.2f}" if half else "") for mean, half in row.gaps.values()]
        lines.append([f"`{row.name}`", f"{row.offline:.2f}", *cells])
    lines.append(["median seconds", "", *(f"{statistics.median(row.seconds[n] for row in rows):.2f}" for n in names)])
    print(f"\n### {title}\n", *(f"| {' | '.join(cells)} |" for cells in lines), sep="\n", flush=True)


def draw(tables: dict[str, list[Row]], axes: Sequence[Axes]) -> None:
    """A line for each title, then one for each of its rows."""
    (ax,) = axes
    lines = [line for title, rows in tables.items() for line in (title, *rows)]
    places = [(place, row) for place, row in enumerate(lines) if isinstance(row, Row)]
    for label, (policies, style) in MARKS.items():
        best = {y: min(found) for y, row in places if (found := [row.gaps[p][0] for p in policies if p in row.gaps])}
        ax.plot([max(gap, LEAST_DRAWN) for gap in best.values()], list(best), linestyle="", label=label, **style)
    labels = [
        line.name.replace(CALM, "calm").replace(NOISY, "noisy") if isinstance(line, Row) else line for line in lines
    ]
    ax.set_yticks(range(len(lines)), labels, fontsize=8)
    for label, line in zip(ax.get_yticklabels(), lines, strict=True):
        label.set_fontweight("normal" if isinstance(line, Row) else "bold")
    ax.set(xscale="log", ylim=(len(lines), -0.5), xlabel="total cost above the offline optimum; left is better")
    ax.set_xticks([LEAST_DRAWN, 1, 10, 100, 1000], [f"≤ {LEAST_DRAWN}", "1", "10", "100", "1000"])
    ax.tick_params(labeltop=True, left=False)
    ax.figure.set_figwidth(9)


def main() -> None:
    with ProcessPoolExecutor() as pool:
        pending = {
            title: [pool.submit(measure, policies, preset, v) for preset, variants in cases.items() for v in variants]
            for title, (policies, cases) in TABLES.items()
        }
        tables = {}
        for title, futures in pending.items():
            tables[title] = [future.result() for future in futures]
            print_table(title, tables[title])
    height = INCHES_A_ROW * sum(1 + len(rows) for rows in tables.values())
    FIGURE.write_bytes(render(partial(draw, tables), height=height))


if __name__ == "__main__":
    main()
