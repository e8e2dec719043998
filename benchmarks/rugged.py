"""The global search on rugged problems: python benchmarks/rugged.py [known|random]

`known` solves the problems of tests/rugged_problems.py under ten seeds. `random` draws thirty problems with thresholds
or tiers, and solves each in NumPy too, by enumeration or by dynamic programming on a fine grid.
"""

import itertools
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch

import popctrl
from popctrl.policies.mpc import shooting

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from rugged_problems import PROBLEMS

SEEDS, DRAW, GRID, CONTROLS = range(10), 20270101, np.linspace(0, 1, 4001), 301
Problem = tuple[str, list[str], float]  # its kind, its overrides and its optimum
Law = Callable[[np.ndarray, np.ndarray], np.ndarray]


def solve(words: list[str], seed: int = 0) -> dict[str, tuple[float, bool, float]]:
    """Return the total, whether a limit is broken, and the processor's seconds, of `mpc` and of `open_loop` alone."""
    shooting._SEED, found = seed, {}  # noqa: SLF001
    experiment = popctrl.compose([*words, "baselines=[]", "comparators=[]", f"seed={seed}"])
    began = time.process_time()
    played = experiment.play().results.policies["mpc"]
    found["mpc"] = played.total_cost, bool(played.violations), time.process_time() - began
    began = time.process_time()
    best = popctrl.best_in_hindsight(experiment.scenario, ["open_loop"])["open_loop"]
    found["open_loop"] = best.trajectory.total_cost, not best.feasible.all(), time.process_time() - began
    return found


def known() -> None:
    print("| problem | best known | worst `mpc` | worst `open_loop` | most seconds |\n| --- |" + " ---: |" * 4)
    for name, (words, optimum) in PROBLEMS.items():
        runs = [solve(words, seed) for seed in SEEDS]
        worst = [max((run[key][0] if not run[key][1] else np.inf) for run in runs) for key in runs[0]]
        seconds = max(entry[2] for run in runs for entry in run.values())
        print(f"| {name} | {optimum} | {worst[0]:.7g} | {worst[1]:.7g} | {seconds:.1f} |", flush=True)


def backward_induction(
    start: float, steps: int, most: float, law: Law, cost: Law, terminal: np.ndarray, discount: float = 1.0
) -> float:
    """Return the least total of a problem with one state in [0, 1] and one control in [0, most]."""
    x, u, value = GRID[:, None], np.linspace(0, most, CONTROLS), terminal
    after, paid = law(x, u), cost(x, u)
    for _ in range(steps):
        value = (paid + discount * np.interp(after, GRID, value)).min(-1)
    return float(np.interp(start, GRID, value))


def fishery(rng: np.random.Generator) -> Problem:
    power, steps = int(rng.integers(2, 6)), int(rng.integers(15, 41))
    half, discount, effort, start = rng.uniform([0.25, 0.88, 0, 0.7], [0.45, 0.98, 0.15, 1]).round(3).tolist()
    words = ["experiment=fishery", f"dynamics.next.stock=left^{power} / (left^{power} + {half}^{power})"]
    words += [f"cost.running=harvest * ({effort} - stock)", f"cost.discount={discount}", f"horizon={steps}"]

    def law(x: np.ndarray, h: np.ndarray) -> np.ndarray:
        return 1 / (1 + (half / np.maximum((1 - h) * x, 1e-30)) ** power)

    optimum = backward_induction(start, steps, 1, law, lambda x, h: h * (effort - x), 0 * GRID, discount)
    return "fishery", [*words, f"dynamics.states.stock={start}"], optimum


def releases(rng: np.random.Generator) -> Problem:
    steps = int(rng.integers(15, 36))
    load, barrier, most, fixed, price = rng.uniform([0.1, 0.7, 0.1, 0, 1], [0.3, 1, 0.25, 0.05, 4]).round(3).tolist()
    words = ["experiment=wolbachia", f"horizon={steps}", f"dynamics.controls.release=[0,{most}]"]
    words += [f"dynamics.next.carriers=(1 - {load}) * p / (1 - {load} * p - {barrier} * p * (1 - p))"]
    words += [f"cost.running=release + {fixed} * (release > 0)", f"cost.terminal={price} * (1 - carriers)"]

    def law(x: np.ndarray, r: np.ndarray) -> np.ndarray:
        p = (x + r) / (1 + r)
        return (1 - load) * p / (1 - load * p - barrier * p * (1 - p))

    optimum = backward_induction(0, steps, most, law, lambda x, r: 0 * x + r + fixed * (r > 0), price * (1 - GRID))
    return "releases with a fixed cost", words, optimum


def tiers(rng: np.random.Generator) -> Problem:
    hold, dwell, count = int(rng.integers(5, 11)), int(rng.integers(1, 3)), 11
    beta, theta, low, high, top = (
        rng.uniform([0.25, 0.08, 0.2, 0.5, 0.06], [0.5, 0.16, 0.4, 0.8, 0.15]).round(3).tolist()
    )
    has_ceiling = bool(rng.integers(2))
    running = f"0.05 + lockdown + 3 * lockdown^2 + {'5 * I' if has_ceiling else f'2 * (I > {top})'}"
    words = ["experiment=season", "inputs=null", f"dynamics.parameters={{beta:{beta},theta:{theta},nu:0}}"]
    words += [f"limits.levels.lockdown=[0,{low},{high}]", f"limits.hold={hold}", f"limits.dwell={dwell}"]
    words += [f"horizon={count * hold}", f"cost.running={running}"]
    words += [f"limits.ceiling.I={top}", "limits.margin=0"] * has_ceiling
    plans = itertools.product([0, low, high], repeat=count)
    plans = np.array(
        [p for p in plans if min([len(list(g)) for _, g in itertools.groupby(p)][:-1], default=9) >= dwell]
    )
    S, ill, total = 0.99, np.full(len(plans), 0.01), 0
    for u in plans.repeat(hold, 1).T:
        on_ill = np.where(ill > top, np.inf, 5 * ill) if has_ceiling else 2 * (ill > top)
        total, infections = total + 0.05 + u + 3 * u**2 + on_ill, beta * (1 - u) * S * ill
        S, ill = S - infections, ill + infections - theta * ill
    kind = "tiers under a ceiling" if has_ceiling else "tiers with a threshold"
    return (kind, words, float(total.min())) if np.isfinite(total.min()) else tiers(rng)


def drawn() -> Iterator[Problem]:
    rng = np.random.default_rng(DRAW)
    return (draw(rng) for draw in [fishery] * 9 + [releases] * 9 + [tiers] * 12)


def random() -> None:
    within = dict.fromkeys(("mpc", "open_loop"), 0)
    for kind, words, optimum in drawn():
        gaps = {
            key: np.inf if broke else (total - optimum) / abs(optimum)
            for key, (total, broke, _) in solve(words).items()
        }
        within = {key: count + (gaps[key] <= 0.01) for key, count in within.items()}
        print(f"{kind:28} {optimum:10.5f}", *(f"{key} {gap:+.3%}" for key, gap in gaps.items()), flush=True)
    print("Within 1%:", *(f"{key} {count}" for key, count in within.items()))


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", popctrl.PopctrlWarning)
    for name in sys.argv[1:] or ["known", "random"]:
        {"known": known, "random": random}[name]()
