"""The estimator on a model of many states, beside the method for few: python benchmarks/estimator.py [GROUPS SEEDS]

Without arguments it times a step at 150 states. With them, it filters so many simulated epidemics by both methods,
and prints how often their 95% bands cover the truth, and their errors.
"""

import itertools
import math
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from unittest.mock import patch

import numpy as np
import torch

import popctrl
from popctrl.estimators.base import quantiles
from popctrl.estimators.kalman import transition_model

BETA, THETA, ILL, PEOPLE = 0.022, 0.1, 0.005, 20_000  # PEOPLE is the size of one group
IDLE = torch.tensor([0.0, 1.0], dtype=torch.float64)
STEPS, TIMED_GROUPS, TIMED_STEPS = 40, 50, 4
FLOWS = [
    {"from": "S", "to": "I", "rate": "beta", "contact": "I", "scaled_by": "contact"},
    {"from": "I", "to": "R", "rate": "theta"},
]


@dataclass(frozen=True)
class Case:
    """An SIR of regions in a row, of which half is reported. The filter is told neither beta nor the first cases.

    `series` is "levels" for all states, "new" for each region's new cases, or "total" for their sum. A `rough`
    epidemic has a drifting beta, imported cases, noisier counts than the filter is told, and some that are far off.
    """

    series: str
    delay: int = 0
    rough: bool = False


CASES = {
    "every state": Case("levels"),
    "new cases by region": Case("new"),
    "new cases by region, rough and 3 steps late": Case("new", 3, True),
    "total new cases, rough": Case("total", 0, True),
}


def contacts(groups: int) -> np.ndarray:
    near = np.exp(-abs(np.subtract.outer(np.arange(groups), np.arange(groups))) / 2) + 1 / groups
    return 10 * near / near.sum(1, keepdims=True)


def epidemic(case: Case, groups: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
    """A binomial epidemic, written apart from popctrl. Yields each step's report, the shares ill, and the next beta."""
    rng, met, everyone = np.random.default_rng(seed), contacts(groups), groups * PEOPLE
    beta, ill = BETA * np.exp(0.3 * rng.normal()), np.full(groups, round(ILL * PEOPLE * np.exp(0.7 * rng.normal())))
    well, waiting = PEOPLE - ill, [np.nan] * case.delay
    while True:
        new = rng.binomial(well, beta * met @ ill / PEOPLE)
        imported = rng.binomial(well - new, case.rough * 5e-4 * (rng.random(groups) < 0.05))
        well, ill = well - new - imported, ill + new + imported - rng.binomial(ill, THETA)
        signals = {"levels": np.r_[well, ill, PEOPLE - well - ill], "new": new, "total": new.sum(keepdims=True)}
        counts = rng.binomial(signals[case.series], 0.5)
        if case.rough:
            counts = counts * np.exp(0.1 * rng.normal(size=counts.shape)) * (1 + 4 * (rng.random(counts.shape) < 0.01))
            beta *= np.exp(0.02 * rng.normal())
        waiting.append(counts / everyone)
        yield waiting.pop(0) + np.zeros(counts.shape), ill / everyone, beta


def kalman_filter(case: Case, groups: int, as_for_few: bool) -> popctrl.KalmanFilter:
    rates, start = {"beta": BETA, "theta": THETA}, {"S": 1 - ILL, "I": ILL}
    model = popctrl.Compartmental(
        ["S", "I", "R"], ["prevention", "contact"], FLOWS, rates, start, 1, contacts(groups).tolist(), [1] * groups
    )
    new = {"levels": None, "new": model.state_groups()["I"], "total": ["I"]}[case.series]
    seen, unknown = popctrl.Reports(0.5, case.delay, new=new), {"beta": 0.3, "I": 0.7}
    with patch.object(transition_model, "LARGE_MODEL", math.inf if as_for_few else 0):
        found = popctrl.KalmanFilter(model, seen, groups * PEOPLE, unknown, ["beta"] * case.rough)
        found.reset(model.initial_state)
    return found


def stepper(case: Case, as_for_few: bool) -> Callable[[], float]:
    """A function that updates the filter and draws its estimate, and returns the processor's seconds for that."""
    found, truth = kalman_filter(case, TIMED_GROUPS, as_for_few), epidemic(case, TIMED_GROUPS, 0)

    def step() -> float:
        report, began = popctrl.Report(torch.from_numpy(next(truth)[0])), time.process_time()
        found.update(IDLE, report)
        found()
        return time.process_time() - began

    for _ in range(case.delay + 1):  # until the bank has moved, and the model is compiled
        step()
    return step


def estimator() -> Iterator[tuple[str, str, float, float]]:
    """The rows for benchmarks/speed.py. The peak memory is that of a process with the method for many states alone."""
    for name, case in CASES.items():
        memory = float(subprocess.check_output([sys.executable, __file__, name]))
        theirs, ours = stepper(case, True), stepper(case, False)
        seconds = np.mean([(theirs(), ours()) for _ in range(TIMED_STEPS)], 0)
        yield f"Estimator's step, 150 states, {name}, in {memory:.1f} GB", "the method for few states", *seconds


def peak_memory(case: Case) -> float:
    """In GB. The system's own `ru_maxrss` would begin at that of the process that started this one."""
    step = stepper(case, False)
    for _ in range(TIMED_STEPS):
        step()
    with open("/proc/self/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1e6


def scores(case: Case, groups: int, seed: int, as_for_few: bool) -> np.ndarray:
    """For each region's I and for beta, at every fifth step: the coverage, the bands' width, and the squared error."""
    found, rows = kalman_filter(case, groups, as_for_few), []
    for step, (report, ill, beta) in enumerate(itertools.islice(epidemic(case, groups, seed), STEPS), 1):
        found.update(IDLE, popctrl.Report(torch.from_numpy(report)))
        if step % 5 == 0:
            estimate = found()
            members = torch.cat([estimate.states[:, groups : 2 * groups], BETA * estimate.factors["beta"][:, None]], 1)
            low, median, high = np.log(quantiles(members, [0.025, 0.5, 0.975], 0).numpy() + 1e-9)
            truth = np.log(np.append(ill, beta) + 1e-9)
            rows.append([(low <= truth) & (truth <= high), high - low, (median - truth) ** 2])
    means = np.mean(rows, 0)
    return np.stack([means[:, :-1].mean(1), means[:, -1]])


def compare(groups: int, seeds: int, names: list[str]) -> None:
    print("| reports | of | in the 95% band | its width | error |\n| --- | --- | ---: | ---: | ---: |")
    for name in names:
        both = [[scores(CASES[name], groups, seed, few) for seed in range(seeds)] for few in (False, True)]
        for what, (covered, width, squares) in zip(("I", "beta"), np.mean(both, 1).transpose(1, 2, 0), strict=True):
            cells = ["{:.1%} ({:.1%})".format(*covered), *("{:.4f} ({:.4f})".format(*x) for x in (width, squares**0.5))]
            print(f"| {name} | {what} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    match sys.argv[1:]:
        case []:
            for label, rival, theirs, ours in estimator():
                print(f"{label}: {ours:.3g} s, and {theirs:.3g} s by {rival}: {theirs / ours:.3g} times", flush=True)
        case [name]:
            print(peak_memory(CASES[name]))
        case [groups, seeds, *names]:
            compare(int(groups), int(seeds), names or list(CASES))
