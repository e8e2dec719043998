"""Every policy on every preset, as its distance from the offline optimum: python benchmarks/policies.py"""

import statistics
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

from popctrl import compose
from popctrl.config.compose import compose_config
from popctrl.reporting.sweep import interval

DRAWS = 20
SHARED = {name: f"policy={name}" for name in ("planner", "best_response", "uniform", "idle")}
SIMPLEX = {"gpc_simplex": "", "adaptive": "optimizer=adaptive", **SHARED}
EPIDEMIC = SIMPLEX | {"full_prevention": "policy=full_prevention"}
LINEAR = SIMPLEX | {"gpc_simplex_theory": "policy=gpc_simplex_theory hindsight.tau=null"}
CLASSIC = {"gpc": "", "lqr": "policy=lqr", **SHARED}
CALM, NOISY, OWN = "disturbance=none", "disturbance=uniform", ""
WRONG = [f"model.beta={beta} {shocks}" for beta in (0.35, 0.65) for shocks in (CALM, NOISY)]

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
    "Games": (SIMPLEX, {"rps": [CALM, NOISY], "rps_random_cost": [CALM, NOISY]}),
    "Linear systems on the simplex": (LINEAR, {"simplex_lds": [CALM, OWN], "lower_bound_simplex": [CALM, OWN]}),
    "Linear systems on R^n": (CLASSIC, {"lds": [CALM, OWN, "disturbance.noise=1"], "lower_bound_lds": [CALM, OWN]}),
}


def measure(policies: dict[str, str], preset: str, variant: str) -> tuple[list[str], dict[str, float]]:
    """A row of the table, and the seconds that each policy takes for one draw alone."""
    line = f"experiment={preset} {variant} baselines=[] comparators=[]"
    _, config = compose_config(line.split())
    calm = config["disturbance"]["_target_"].endswith("NoDisturbance") and "Random" not in config["cost"]["_target_"]
    draws = 1 if calm else DRAWS

    def run(more: str, replicates: int):
        return compose(f"{line} {more} replicates={replicates}".split()).play()

    offline = run("policy=idle comparators=[constant,linear,open_loop]", draws).comparators["open_loop"].costs.sum(1)
    gaps, seconds = {}, {}
    for name, choice in policies.items():
        (alone,) = run(choice, 1).trajectories.values()
        (batch,) = [alone] if calm else run(choice, draws).trajectories.values()
        gaps[name], seconds[name] = interval((batch.costs.sum(1) - offline).tolist()), alone.seconds
    least = min(round(mean, 2) for mean, _, _ in gaps.values())
    cells = [
        (f"**{mean:z.2f}**" if round(mean, 2) == least else f"{mean:.2f}") + (f" ± {half:.2f}" if half else "")
        for mean, half, _ in gaps.values()
    ]
    return [f"`{f'{preset} {variant}'.strip()}`", f"{offline.mean():.2f}", *cells], seconds


def print_row(cells: list[str]) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        pending = {
            title: [pool.submit(measure, policies, preset, v) for preset, variants in cases.items() for v in variants]
            for title, (policies, cases) in TABLES.items()
        }
        for title, (policies, _) in TABLES.items():
            print(f"\n### {title}\n")
            print_row(["`experiment=`", "offline", *policies])
            print_row(["---", *["---:"] * (1 + len(policies))])
            times = defaultdict(list)
            for future in pending[title]:
                row, seconds = future.result()
                print_row(row)
                for name, taken in seconds.items():
                    times[name].append(taken)
            print_row(["median seconds", "", *(f"{statistics.median(taken):.2f}" for taken in times.values())])
