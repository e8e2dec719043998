"""Control under noise: python benchmarks/noisy.py [costs|risk|bands|rules|steering|dp] [DRAWS] [WORDS...]

`costs` compares a policy with the optimum. The policy is `mpc`, unless further words such as `policy=dp` say otherwise.
`risk` counts the runs that break a bound under `limits.risk`. `bands` measures the coverage of the estimator's bands.
`rules` tunes the rules of the fisheries and the therapy. `steering` plays a tuned rule and the planner on the reports.
`dp` measures dynamic programming on the noisy problems, and on the gallery.
Seconds are the processor's.
"""

import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import binom

import popctrl

ALONE = ["baselines=[]", "comparators=[]"]
Law = Callable[[np.ndarray, np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Problem:
    """A problem with one state and one control, as a config and again in NumPy. `sd` is None for the cage."""

    words: list[str]
    law: Law  # the next state, before its noise
    cost: Law
    sd: float | None
    most: float = 1.0
    discount: float = 0.95
    terminal: Callable[[np.ndarray], np.ndarray] = np.zeros_like

    def values(self, steps: int) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """Return a grid, and for each step the least expected cost to go: from a state, and from its `law`."""
        grid, u = np.linspace(0, 6 if self.sd else 1, 3001), np.linspace(0, self.most, 601)
        normal, counts = np.linspace(-5, 5, 201), np.arange(101)
        if self.sd:
            outcomes, weights = grid[:, None] * np.exp(self.sd * normal), np.exp(-(normal**2) / 2)
        else:
            outcomes, weights = counts / 100, binom.pmf(counts, 100, grid[:, None])
        after, paid, of_state, of_law = self.law(grid[:, None], u), self.cost(grid[:, None], u), [], []
        value = self.terminal(grid)
        for _ in range(steps):
            of_law.insert(0, (np.interp(outcomes, grid, value) * weights).sum(-1) / weights.sum(-1))
            value = (paid + self.discount * np.interp(after, grid, of_law[0])).min(-1)
            of_state.insert(0, value)
        return grid, of_state, of_law

    def excess(self, states: np.ndarray, controls: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the optimum, and for each run the sum of what each decision lost against the best one.

        That sum has the mean of the run's cost less the optimum, and a far smaller variance.
        """
        grid, of_state, of_law = self.values(states.shape[1])
        lost = np.zeros(len(states))
        for t, (x, u) in enumerate(zip(states.T, controls.T, strict=True)):
            chosen = self.cost(x, u) + self.discount * np.interp(self.law(x, u), grid, of_law[t])
            lost += self.discount**t * (chosen - np.interp(x, grid, of_state[t]))
        return float(np.interp(states[0, 0], grid, of_state[0])), lost


def _of_left(growth: Callable[[np.ndarray], np.ndarray]) -> Law:
    return lambda x, u: growth((1 - u) * x)


def _born(x: np.ndarray, u: np.ndarray) -> np.ndarray:
    p = (x + u) / (1 + u)
    return 0.75 * p / (1 - 0.25 * p - 0.9 * p * (1 - p))


def _fishery(growth: str, sd: float, cost: str, start: float) -> list[str]:
    law = [f"dynamics.next.stock='z*({growth})'", f"noise.z='z*exp({sd}*normal)'"]
    return ["experiment=reed", *law, f"cost.running='{cost}'", f"dynamics.states.stock={start}"]


PROBLEMS = {
    "Reed's fishery": Problem(["experiment=reed"], _of_left(lambda s: 2 * s / (1 + s)), lambda x, u: -u * x, 0.3),
    "tipping point": Problem(
        ["experiment=tipping_point"], _of_left(lambda s: s**4 / (s**4 + 0.0625)), lambda x, u: -u * x, 0.2
    ),
    "a stock with costly effort": Problem(
        _fishery("1.3*left^3/(left^3+0.15)", 0.25, "0.2*harvest^2-harvest*stock", 0.8),
        _of_left(lambda s: 1.3 * s**3 / (s**3 + 0.15)),
        lambda x, u: 0.2 * u**2 - u * x,
        0.25,
    ),
    "a pest that predators can hold down": Problem(
        _fishery("1.6*left-0.2*left^2-0.45*left^2/(0.16+left^2)+0.03", 0.2, "0.2*stock+2*harvest*(2-harvest)", 1.5),
        _of_left(lambda s: 1.6 * s - 0.2 * s**2 - 0.45 * s**2 / (0.16 + s**2) + 0.03),
        lambda x, u: 0.2 * x + 2 * u * (2 - u),
        0.2,
    ),
    "cage": Problem(["experiment=cage"], _born, lambda x, u: u + 0 * x, None, 0.15, 1.0, lambda x: 2 * (1 - x)),
}
_SEIR = ["dynamics=seir", "policy=mpc", "cost=formula", "cost.running=prevention^2", "horizon=40"]
_HERD = [
    *("dynamics=equations", "dynamics.states={N:80}", "dynamics.controls={cull:[0,25]}", "dynamics.on_simplex=false"),
    *("dynamics.parameters={z:1,w:1}", "dynamics.definitions={left:'max(N-cull,0)'}", "policy=mpc", "horizon=20"),
    *("dynamics.next.N='left*exp(0.4*(1-left/100))*z*w'", "cost=formula", "cost.running='0.01*N^2+cull'"),
    *("noise.z='z*exp(0.15*normal)'", "noise.w='where(uniform<0.125,0.6*w,w)'"),
]
BOUNDED = {
    "SIR, I under 0.1": ["experiment=flatten_curve", "noise.beta='beta*exp(0.15*normal)'", "horizon=50"],
    "SEIR, I under 0.05": [*_SEIR, "noise.beta='beta*exp(0.2*normal)'", "limits.ceiling.I=0.05"],
    "Reed's stock over 0.45": ["experiment=reed", "noise.z='z*exp(0.15*normal)'", "limits.floor.stock=0.45"],
    "a herd over 20, with hard winters": [*_HERD, "limits.floor.N=20"],
}


def _played(words: list[str], draws: int) -> tuple[popctrl.Experiment, popctrl.Trajectory, float]:
    experiment, began = popctrl.compose([*words, *ALONE, f"replicates={draws}"]), time.process_time()
    (run,) = experiment.play().trajectories.values()
    return experiment, run, time.process_time() - began


def costs(draws: int, words: list[str]) -> None:
    print("| problem | optimum | expected cost | excess | seconds |\n| --- |" + " ---: |" * 4)
    for name, problem in PROBLEMS.items():
        own = [word for word in words if problem.sd or "noise" not in word]
        _, run, seconds = _played([*problem.words, *own], draws)
        optimum, lost = problem.excess(run.states[..., 0].numpy(), run.controls[..., 0].numpy())
        share = f"{lost.mean() / abs(optimum):.2%} ± {lost.std(ddof=1) / draws**0.5 / abs(optimum):.2%}"
        print(f"| {name} | {optimum:.4f} | {optimum + lost.mean():.4f} | {share} | {seconds:.0f} |", flush=True)


def risk(draws: int, words: list[str]) -> None:
    print(f"| problem | runs of {draws} with a breach | mean cost | seconds |\n| --- |" + " ---: |" * 3)
    for name, problem in BOUNDED.items():
        experiment, run, seconds = _played([*problem, "limits.margin=0", "limits.risk=0.1", *words], draws)
        bounds = experiment.scenario.limits.state_bounds
        broke = (bounds.mirrored(run.states) > bounds.heights(run.states)).flatten(1).any(1)
        print(f"| {name} | {int(broke.sum())} | {run.total_cost:.4g} | {seconds:.0f} |", flush=True)


def bands(draws: int, words: list[str]) -> None:
    """Follow an epidemic by its new cases, and count how often the 90% bands hold the truth after 30 steps."""
    noise, seen = {"beta": "beta * exp(0.25 * normal)"}, popctrl.Reports(new=["I"], reporting=0.5)
    truth, given = popctrl.with_noise(popctrl.SIR(0.25, 0.1, 0), noise), {"observation": seen, "population": 100_000}
    scenario = popctrl.Scenario(
        truth, popctrl.InfectionCost(truth), 41, initial_state=[0.995, 0.005, 0], replicates=draws, **given
    )
    print("| the filter | I now | I in 10 steps | beta |\n| --- |" + " ---: |" * 3)
    for name, beta, told, settings in (
        ("knows beta and its noise", 0.25, noise, {}),
        ("knows the noise, and learns beta", 0.2, noise, {"unknown": {"beta": 0.3}}),
        ("knows the noise, and lets beta drift", 0.2, noise, {"drift": ["beta"], "shocks": 0}),
        ("is not told of the noise, and learns beta", 0.2, {}, {"unknown": {"beta": 0.3}}),
    ):
        model, kept = popctrl.with_noise(popctrl.SIR(beta, 0.1, 0), told), {}
        estimator = popctrl.KalmanFilter(model, **given, members=200, **settings)
        policy = popctrl.Estimated(popctrl.ConstantPolicy(model, [0.2, 0.8]), estimator)
        run = popctrl.simulate(
            scenario, policy, [lambda so_far, p=policy, k=kept: k.update({so_far.steps: p.estimate})]
        )
        futures = kept[30].futures(run.controls[:, 30:40])[..., 1]
        cells = [_coverage(futures[..., ahead], run.states[:, 30 + ahead, 1]) for ahead in (0, 10)]
        cells.append(_coverage(beta * kept[30].factors["beta"], 0.25) if settings else "")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def rules(draws: int, words: list[str]) -> None:
    """Tune each rule. An escapement's expected cost is then found in NumPy, on 400,000 draws of its own."""
    print("| problem | tuned | expected cost | seconds |\n| --- | --- |" + " ---: |" * 2)
    escapement = ["policy=presets/escapement", "policy.tune.e=[0,1]"]
    therapy = ["experiment=therapy", "policy=presets/adaptive_therapy"]
    cases = {name: [*PROBLEMS[name].words, *escapement] for name in ("Reed's fishery", "tipping point")}
    cases["therapy, as written"] = therapy
    cases["therapy, low"] = [*therapy, "policy.tune.low=[0.1,0.5]"]
    cases["therapy, low and high"] = [*therapy, "policy.tune={low:[0.1,0.6],high:[0.3,0.6]}"]
    for name, case in cases.items():
        _, run, seconds = _played([*case, *words], 1)
        values = run.sections[-1].parameters
        cost = _cost_of_escapement(PROBLEMS[name], values["e"], run.steps) if name in PROBLEMS else run.total_cost
        print(f"| {name} | {values} | {cost:.4f} | {seconds:.1f} |", flush=True)


def _cost_of_escapement(problem: Problem, e: float, steps: int) -> float:
    rng, x, total = np.random.default_rng(0), np.ones(400_000), 0.0
    for t in range(steps):
        u = 1 - e / np.maximum(x, e)
        total += problem.discount**t * problem.cost(x, u).mean()
        x = problem.law(x, u) * np.exp(problem.sd * rng.standard_normal(len(x)))
    return total


def steering(draws: int, words: list[str]) -> None:
    print(f"| policy | tuned | mean cost | runs of {draws} over the ceiling | seconds |\n| --- | --- |" + " ---: |" * 3)
    for policy in words or ("presets/two_thresholds", "mpc"):
        _, run, seconds = _played(["experiment=steering", f"policy={policy}"], draws)
        totals, over = run.costs.sum(-1), int((run.states[..., 1] > 0.1).any(-1).sum())
        cost = f"{totals.mean():.1f} ± {1.96 * totals.std() / draws**0.5:.1f}"
        tuned = run.sections[-1].parameters | run.sections[-1].facts if run.sections else ""
        print(f"| {policy} | {tuned} | {cost} | {over} | {seconds:.0f} |", flush=True)


def dp(draws: int, words: list[str]) -> None:
    print("| problem | predicted | grid error | paid | over the optimum | seconds |\n| --- |" + " ---: |" * 5)
    gallery = "sir fishery wolbachia cooperation hospital tiers flatten_curve therapy season final_size antibiotics"
    cases = {name: problem.words for name, problem in PROBLEMS.items()}
    for name, case in (cases | {f"`{name}`": [f"experiment={name}"] for name in gallery.split()}).items():
        _, run, seconds = _played([*case, "policy=dp", *words], draws if name in PROBLEMS else 1)
        facts, paid, over = run.sections[0].facts, run.total_cost, ""
        if name in PROBLEMS:
            optimum, lost = PROBLEMS[name].excess(run.states[..., 0].numpy(), run.controls[..., 0].numpy())
            paid, over = optimum + lost.mean(), f"{lost.mean() / abs(optimum):.3%}"
        cells = f"{facts['predicted_cost']:.4f} | {facts['grid_error']:.1g} | {paid:.4f} | {over} | {seconds:.1f}"
        print(f"| {name} | {cells} |", flush=True)


def _coverage(members: torch.Tensor, truth: torch.Tensor | float) -> str:
    low, high = members.quantile(members.new_tensor([0.05, 0.95]), 1)
    return f"{float(((low <= truth) & (truth <= high)).double().mean()):.0%}"


if __name__ == "__main__":
    warnings.simplefilter("ignore", popctrl.PopctrlWarning)
    part, count, *more = [*sys.argv[1:], *["costs", "200"][len(sys.argv) - 1 :]]
    {"costs": costs, "risk": risk, "bands": bands, "rules": rules, "steering": steering, "dp": dp}[part](
        int(count), more
    )
