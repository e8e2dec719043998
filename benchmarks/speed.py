"""Speed, as ratios within one run, on one thread: python benchmarks/speed.py [PART ...]

Each time is the least of a few repeats; runs of over ten seconds are timed once. Every baseline
must reach popctrl's total cost, or the benchmark stops.
"""

import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import plain_loop

from popctrl import simulate
from popctrl.cli.build import build_experiment
from popctrl.cli.composition import compose

Row = tuple[str, str, float, float]  # the case, what it is compared with, that one's seconds, and ours


def timed(work: Callable[[], float], repeats: int = 5) -> tuple[float, float]:
    seconds: list[float] = []
    while len(seconds) < repeats and sum(seconds) < 10:
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def ours(line: str, repeats: int = 5) -> tuple[float, float]:
    experiment = build_experiment(compose(f"{line} baselines=[] comparators=[]".split()))
    (policy,) = experiment.policies.values()
    return timed(lambda: simulate(experiment.scenario, policy).total_cost, repeats)


def plain(line: str) -> tuple[float, float]:
    return timed(partial(plain_loop.total_cost, build_experiment(compose(line.split())).scenario))


def against(case: str, line: str, rivals: dict[str, tuple[float, float]]) -> Iterator[Row]:
    seconds, total = ours(line)
    for name, (theirs, their_total) in rivals.items():
        if not math.isclose(total, their_total, rel_tol=1e-8):
            sys.exit(f"{case}: {name} gives {their_total}, and popctrl {total}.")
        yield case, name, theirs, seconds


def rollout() -> Iterator[Row]:
    for name in ("sir", "rps"):
        for horizon in (200, 1000):
            line = f"dynamics={name} horizon={horizon}"
            rivals = {"plain autograd loop": plain(line), "`policy.rollout=loop`": ours(f"{line} policy.rollout=loop")}
            if find_spec("jax"):
                import jitted_jax

                program = jitted_jax.program(name, horizon)
                rivals |= {"JAX, first call": timed(program, 1), "JAX, warm": timed(program)}
            yield from against(f"{name.upper()}, T = {horizon:,}", line, rivals)


def linear() -> Iterator[Row]:
    line = "dynamics=simplex_lds dynamics.A=random dynamics.B=random dynamics.size=100 horizon=1000"
    line += " disturbance=dirichlet"
    rivals = {"plain autograd loop": plain(line), "`policy.rollout=loop`": ours(f"{line} policy.rollout=loop")}
    yield from against("Simplex LDS, d = 100, T = 1,000", line, rivals)


def command(*words: str) -> float:
    """Runs Python in a process of its own. Returns its peak memory, in GB where the system counts in kB."""
    with tempfile.TemporaryDirectory() as folder:
        process = subprocess.Popen([sys.executable, *words], cwd=folder, stdout=subprocess.DEVNULL)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"{words} failed.")
    return usage.ru_maxrss / 1e6


def replicates() -> Iterator[Row]:
    line = "disturbance=uniform replicates=1000"
    memory = command("-m", "popctrl", *line.split(), "comparators=[]")
    case = f"1,000 replicates of SIR, in {memory:.1f} GB"
    yield case, "one at a time", 1000 * ours("disturbance=uniform")[0], ours(line)[0]


def window() -> Iterator[Row]:
    short, long = (ours(f"experiment=sir_imports policy.window=50 horizon={horizon}")[0] for horizon in (2000, 20_000))
    yield "SIR, window 50, T = 2,000", "T = 20,000", long, short


def startup() -> Iterator[Row]:
    bare = timed(partial(command, "-c", "import torch"))[0]
    for words in ([], ["figures=false"], ["list"], ["--help"]):
        seconds = timed(partial(command, "-m", "popctrl", *words))[0]
        yield f"`{' '.join(['popctrl', *words])}`", "`import torch`", bare, seconds


def planner() -> Iterator[Row]:
    seconds, total = ours("policy=planner")
    case = f"Planner, SIR, T = 200 (cost {total:.2f})"
    yield case, "GPC-Simplex, plain autograd loop", plain("")[0], seconds
    yield case, "GPC-Simplex, `policy.rollout=loop`", ours("policy.rollout=loop")[0], seconds
    if find_spec("do_mpc"):
        import with_do_mpc

        for lookahead in (30, 200):
            theirs, their_total = timed(partial(with_do_mpc.total_cost, lookahead))
            seconds, total = ours(f"policy=planner policy.lookahead={lookahead}")
            case = f"Planner, lookahead {lookahead} (cost {total:.2f})"
            yield case, f"do-mpc, horizon {lookahead} (cost {their_total:.2f})", theirs, seconds


PARTS = {part.__name__: part for part in (startup, rollout, linear, replicates, window, planner)}

if __name__ == "__main__":
    if not set(sys.argv[1:]) <= set(PARTS):
        sys.exit(f"The parts are: {', '.join(PARTS)}.")
    if hasattr(os, "sched_setaffinity"):  # JAX and IPOPT would otherwise use every core
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print("| case | popctrl, s | compared with | its time, s | its time / popctrl's |")
    print("| --- | ---: | --- | ---: | ---: |")
    for part in sys.argv[1:] or PARTS:
        for case, rival, theirs, seconds in PARTS[part]():
            print(f"| {case} | {seconds:.3g} | {rival} | {theirs:.3g} | {theirs / seconds:.3g} |", flush=True)
