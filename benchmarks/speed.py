"""Speed, as ratios within one run, on one thread: python benchmarks/speed.py [PART ...]

A machine's speed drifts, so the two sides of a ratio are timed in turns, and each gets its mean.
popctrl's times include recording and compiling, except against a rival that is warm too.
Every other implementation of GPC-Simplex must reach popctrl's total cost, or the benchmark stops.
"""

import itertools
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from importlib.util import find_spec
from statistics import fmean

import plain_loop
import torch
from estimator import estimator
from sweeps import sweeps

from popctrl import compose, simulate
from popctrl.native.compiler import forget

Work = Callable[[], float]
Row = tuple[str, str, float, float]  # the case, what it is compared with, that one's seconds, and ours
WARM_JAX = "JAX, both warm"
NOISE = {"calm": "disturbance=none", "noisy": "disturbance=uniform"}


def timed(work: Work, least: float = 0.0) -> tuple[float, float]:
    """The mean seconds of a call, over calls that fill `least` seconds, and its result."""
    began, calls = time.perf_counter(), 0
    while not calls or time.perf_counter() - began < least:
        result, calls = work(), calls + 1
    return (time.perf_counter() - began) / calls, result


def in_turns(theirs: Work, ours: Work) -> tuple[float, float, float, float]:
    """Their seconds and ours, then their result and ours. Up to five rounds, begun within 30 seconds.

    Each side fills at least half a second of a round, as a single short call would meet the other's caches.
    """
    ours()
    began, their_times, our_times = time.perf_counter(), [], []
    while len(their_times) < 5 and time.perf_counter() - began < 30:
        seconds, their_result = timed(theirs, 0.5)
        their_times.append(seconds)
        seconds, our_result = timed(ours, min(max(seconds / 2, 0.5), 10))
        our_times.append(seconds)
    return fmean(their_times), fmean(our_times), their_result, our_result


def policy(line: str, is_warm: bool = False) -> Work:
    experiment = compose(f"{line} baselines=[] comparators=[]".split())
    (main,) = experiment.policies.values()

    def play() -> float:
        if not is_warm:
            forget()
        return simulate(experiment.scenario, main).total_cost

    return play


def plain(line: str) -> Work:
    return partial(plain_loop.total_cost, compose(line.split()).scenario)


def against(case: str, line: str, rivals: dict[str, Work]) -> Iterator[Row]:
    for name, rival in rivals.items():
        theirs, ours, their_total, our_total = in_turns(rival, policy(line, is_warm=name == WARM_JAX))
        if not math.isclose(our_total, their_total, rel_tol=1e-8):
            sys.exit(f"{case}: {name} gives {their_total}, and popctrl {our_total}.")
        yield case, name, theirs, ours


def in_jax(name: str, line: str, kinds: Sequence[str]) -> Iterator[tuple[str, Work]]:
    if not find_spec("jax"):
        return
    import jitted_jax

    scenario = compose(line.split()).scenario
    if "warm" in kinds:
        warm = jitted_jax.program(name, scenario)
        warm()
        yield WARM_JAX, warm
    if "first call" in kinds:  # it clears the compiled programs, so it comes last
        yield "JAX, first call", partial(jitted_jax.first_call, name, scenario)


def systems() -> Iterator[tuple[str, str, str]]:
    """The name of a model, a label, and the overrides."""
    for name, noise in itertools.product(("sir", "rps"), NOISE):
        yield name, f"{name.upper()}, {noise}", f"dynamics={name} {NOISE[noise]}"


def at_horizon(horizon: int, kinds: Sequence[str]) -> Iterator[Row]:
    for name, label, line in systems():
        line += f" horizon={horizon}"
        yield from against(f"{label}, T = {horizon:,}", line, dict(in_jax(name, line, kinds)))


def short() -> Iterator[Row]:
    yield from against("SIR, calm, T = 200", "", {"plain loop": plain("")})
    yield from at_horizon(200, ["warm", "first call"])


def rollout() -> Iterator[Row]:
    yield from at_horizon(2000, ["warm", "first call"])
    yield from at_horizon(10_000, ["warm"])


def linear() -> Iterator[Row]:
    line = "dynamics=simplex_lds dynamics.A=random dynamics.B=random dynamics.size=100 horizon=1000"
    line += " disturbance=dirichlet"
    yield from against("Simplex LDS, d = 100, T = 1,000", line, {"plain loop": plain(line)})


def command(*words: str) -> float:
    """Runs Python in a process of its own. Returns its peak memory, in GB where the system counts in kB."""
    with tempfile.TemporaryDirectory() as folder:
        process = subprocess.Popen([sys.executable, *words], cwd=folder, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{words} failed.")
    return usage.ru_maxrss / 1e6


def replicates() -> Iterator[Row]:
    for name, label, line in systems():
        line += " replicates=1000"
        memory = command("-m", "popctrl", *line.split(), "comparators=[]")
        yield from against(f"{label}, 1,000 replicates, in {memory:.1f} GB", line, dict(in_jax(name, line, ["warm"])))


def window() -> Iterator[Row]:
    long, short = (policy(f"experiment=sir_imports policy.window=50 horizon={steps}", True) for steps in (20_000, 2000))
    yield "SIR, window 50, T = 2,000, warm", "T = 20,000", *in_turns(long, short)[:2]


def single_steps() -> Iterator[Row]:
    experiment = compose(["baselines=[]", "comparators=[]"])
    played = partial(simulate, experiment.scenario, *experiment.policies.values())
    times = in_turns(lambda: played([lambda so_far: None]).total_cost, lambda: played().total_cost)
    yield "SIR, calm, T = 200, warm", "single steps, under an observer", *times[:2]


def startup() -> Iterator[Row]:
    for words in ([], ["figures=false"], ["list"], ["--help"]):
        times = in_turns(partial(command, "-c", "import torch"), partial(command, "-m", "popctrl", *words))
        yield f"`{' '.join(['popctrl', *words])}`", "`import torch`", *times[:2]


def planner() -> Iterator[Row]:
    for noise, line in NOISE.items():
        yield f"Planner, SIR, {noise}", "GPC-Simplex", *in_turns(policy(line), policy(f"{line} policy=planner"))[:2]
    if find_spec("do_mpc"):
        import with_do_mpc

        for steps in (30, 200):
            theirs, ours, their_total, our_total = in_turns(
                partial(with_do_mpc.total_cost, steps), policy(f"policy=planner policy.lookahead={steps}")
            )
            case = f"Planner, lookahead {steps} (cost {our_total:.1f})"
            yield case, f"do-mpc, horizon {steps} (cost {their_total:.1f})", theirs, ours


def gallery() -> Iterator[Row]:
    if not find_spec("casadi"):
        return
    import with_casadi

    for style in with_casadi.STYLES:
        rows, peer = [], f"CasADi ({style}) and IPOPT"
        for name in with_casadi.PROBLEMS:
            times = in_turns(partial(with_casadi.optimum, name, style), policy(f"experiment={name}"))[:2]
            rows.append((f"`mpc`, `{name}`", peer, *times))
        yield from rows
        yield "`mpc`, the gallery's median", *sorted(rows, key=lambda row: row[2] / row[3])[len(rows) // 2][1:]


_PARTS = startup, short, rollout, linear, replicates, window, single_steps, sweeps, planner, gallery, estimator
PARTS = {part.__name__: part for part in _PARTS}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(f"The parts are: {', '.join(PARTS)}.")
    torch.set_num_threads(1)
    if hasattr(os, "sched_setaffinity"):  # JAX and IPOPT would otherwise use every core
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print("| case | popctrl, s | compared with | its time, s | its time / popctrl's |")
    print("| --- | ---: | --- | ---: | ---: |")
    for part in sys.argv[1:] or PARTS:
        for case, rival, theirs, seconds in PARTS[part]():
            print(f"| {case} | {seconds:.3g} | {rival} | {theirs:.3g} | {theirs / seconds:.3g} |", flush=True)
