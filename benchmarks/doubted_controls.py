"""Doubted controls: python benchmarks/doubted_controls.py [risk [VARIED [MODEL...]] | bands [RUNS [ROW]]]

`risk` simulates a record, asks `advise` for a plan under limits.risk=0.1, and plays that plan on the true epidemic,
whose controls are 60% to 140% as strong as the model says. `bands` asks how often the 95% band of a learnt effect
holds the truth. The true epidemics are binomial chains that are written here, and share no code with the estimator.
"""

import sys
import tempfile
import warnings
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np
import torch

import popctrl
from popctrl.estimators.base import quantiles

PEOPLE, REPORTING, RISK, FUTURES = 200_000, 0.4, 0.1, 200
WEAKEST, STRONGEST = 0.6, 1.4


@dataclass
class Epidemic:
    """A true SIR, or an SEIR if it has a `sigma`. A unit of each control `cuts` contact, and `vaccinates` a share."""

    beta: float
    theta: float
    cuts: list[float]
    vaccinates: list[float]
    sigma: float | None = None
    first: int = 200
    wander: float = 0.005  # the daily standard deviation of a random walk in the logarithm of beta

    def start(self, runs: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        exposed = 0 if self.sigma is None else self.first
        counts = {"S": PEOPLE - exposed - self.first, "E": exposed, "I": self.first}
        beta = self.beta * np.exp(0.05 * rng.normal(size=runs))
        return {name: np.full(runs, count) for name, count in counts.items()} | {"beta": beta}

    def run(self, now: dict, controls: np.ndarray, strengths: np.ndarray, rng: np.random.Generator) -> tuple:
        """Return the epidemics after these controls, and each step's reported cases and its first share of I."""
        s, e, i, beta = (now[name] for name in ("S", "E", "I", "beta"))
        cases, infected = [], []
        for u in controls:
            infected.append(i / PEOPLE)
            new = rng.binomial(s, beta * (1 - (strengths * u) @ self.cuts) * i / PEOPLE)
            ill = new if self.sigma is None else rng.binomial(e, self.sigma)
            s = s - new - rng.binomial(s - new, (strengths * u) @ self.vaccinates)
            e, i = e + new - ill, i + ill - rng.binomial(i, self.theta)
            beta = beta * np.exp(self.wander * rng.normal(size=len(beta)))
            cases.append(rng.binomial(ill, REPORTING))
        return {"S": s, "E": e, "I": i, "beta": beta}, np.array(cases), np.array(infected)


@dataclass
class Case:
    """A model with its true epidemic, the problem for advice, and the controls of each kind of record."""

    model: popctrl.Dynamics
    truth: Epidemic
    cost: str
    limits: dict
    records: dict[str, list[list[float]]] = field(default_factory=dict)
    horizon: int = 56


def seir(controls: object, contact: str, vaccinated: str = "0") -> popctrl.Dynamics:
    new, dosed = f"beta * ({contact}) * S * I", f"{vaccinated} * S"
    rates = {"S": f"-{new} - {dosed}", "E": f"{new} - E / 4", "I": "E / 4 - I / 6", "R": f"I / 6 + {dosed}"}
    return popctrl.Equations({"S": 0.998, "E": 0.001, "I": 0.001, "R": 0}, controls, rates, {"beta": 0.35})


def cases() -> dict[str, Case]:
    def kinds(idle: list, low: list, high: list, days: int) -> dict:
        varied = [idle] * (days // 2) + [high] * 14 + [low] * (days // 2)
        return {"never used": [idle] * days, "one level": [low] * (days + 14), "varied": varied}

    closures, masks, none = np.eye(3).tolist()
    return {
        "SIR": Case(
            popctrl.SIR(beta=0.2, theta=0.1, xi=0),
            Epidemic(0.22, 0.1, [1, 0], [0, 0]),
            "prevention^2",
            {"ceiling": {"I": 0.06}, "upper": {"prevention": 0.7}},
            kinds([0, 1], [0.2, 0.8], [0.5, 0.5], 28),
        ),
        "tiers": Case(
            seir(["closures", "masks", "none"], "none + 0.65 * masks + 0.3 * closures"),
            Epidemic(0.33, 1 / 6, [0.7, 0.35, 0], [0, 0, 0], sigma=0.25),
            "masks + 3 * closures",
            {"ceiling": {"I": 0.03}, "one_of": True},
            kinds(none, masks, closures, 28),
        ),
        "dials": Case(
            seir({"distancing": [0, 0.6], "doses": [0, 1]}, "1 - distancing", "0.01 * doses"),
            Epidemic(0.38, 1 / 6, [1, 0], [0, 0.01], sigma=0.25),
            "4 * distancing^2 + 0.5 * doses^2",
            {"ceiling": {"I": 0.025}},
            kinds([0, 0], [0.2, 0], [0.5, 0.2], 28),
        ),
    }


def as_records(model: popctrl.Dynamics, controls: np.ndarray, reported: np.ndarray) -> popctrl.Records:
    """Return the table in which each row has the cases of the step before it, and the control of the step after."""
    rows = np.column_stack([range(len(controls) + 1), [np.nan, *reported], [*controls, controls[-1]]])
    with tempfile.TemporaryDirectory() as folder:
        path, names = Path(folder) / "record.csv", model.control_names
        lines = [",".join("" if np.isnan(cell) else f"{cell:g}" for cell in row) for row in rows]
        path.write_text("\n".join([",".join(["day", "cases", *names]), *lines]))
        columns = {name: name for name in names}
        return popctrl.read_records(model, path, time="day", new={"I": "cases"}, population=PEOPLE, controls=columns)


def trial(case: Case, controls: np.ndarray, strengths: np.ndarray, seed: int) -> np.ndarray:
    """Return the realised risk, the stated risk and the cost at each strength, with the doubt and then without it.

    Several strengths share a record whose control never changed. Each has the beta that gives that very record.
    """
    rng, model, truth = np.random.default_rng(seed), case.model, case.truth
    today, reported, _ = truth.run(truth.start(1, rng), controls, strengths.mean(), rng)
    many, each = {name: x.repeat(len(strengths) * FUTURES) for name, x in today.items()}, strengths.repeat(FUTURES)
    many["beta"] *= (1 - strengths.mean() * controls[-1] @ truth.cuts) / (1 - each * (controls[-1] @ truth.cuts))
    records, found = as_records(model, controls, reported[:, 0]), []
    for unknown in ({}, {"controls": 0}):
        advice = popctrl.advise(
            model,
            records,
            popctrl.FormulaCost(model, case.cost),
            case.horizon,
            limits=popctrl.Limits(model, hold=7, risk=RISK, **case.limits),
            observation=popctrl.Reports(reporting=REPORTING),
            estimator=partial(popctrl.KalmanFilter, drift=["beta"], unknown=unknown),
        )
        infected = truth.run(many, advice.projection.controls[0].numpy(), each[:, None], rng)[2]
        breached = (infected.max(0) > case.limits["ceiling"]["I"]).reshape(-1, FUTURES).mean(1)
        advised = advice.prospects["advised"]
        found.append([[share, advised.passing["I"], advised.expected_cost] for share in breached])
    return np.array(found)


def spread(count: int) -> np.ndarray:
    """Return so many strengths, evenly over their range."""
    return WEAKEST + (STRONGEST - WEAKEST) * (np.arange(count) + 0.5) / count


def risk(varied: int = 5, *names: str) -> None:
    """Print the risks, over so many records of a control that `varied`, and 2 records of each other kind."""
    print("| model | record | breached | by fifth of strength | stated | without the doubt: breached | stated | cost |")
    for name in names or cases():
        case = cases()[name]
        for kind, controls in case.records.items():
            by_record = spread(varied)[:, None] if kind == "varied" else [spread(20)] * 2
            found = [trial(case, np.array(controls, float), each, seed) for seed, each in enumerate(by_record)]
            found = np.concatenate(found, 1) if kind == "varied" else np.mean(found, 0)
            (realised, stated, cost), (realised_if_sure, stated_if_sure, cost_if_sure) = found.mean(1)
            fifths = ", ".join(f"{part.mean():.0%}" for part in np.array_split(found[0, :, 0], 5))
            cells = f"{realised:.1%} | {fifths} | {stated:.1%} | {realised_if_sure:.1%} | {stated_if_sure:.1%}"
            print(f"| {name} | {kind} | {cells} | {cost / cost_if_sure - 1:+.0%} |", flush=True)


def bands(runs: int = 100, first: int = 0) -> None:
    """Print how often the 95% band of an effect holds the truth, by one Gaussian and by the sum, from this row on."""
    rates = {"S": "-new", "I": "new - 0.1 * I", "R": "0.1 * I"}
    model = popctrl.Equations(
        {"S": 0.999, "I": 0.001, "R": 0},
        {"u": [0, 1]},
        rates,
        {"beta": 0.25, "effect": 0.6},
        definitions={"new": "beta * (1 - effect * u) * S * I"},
    )
    relaxed, whole = [0.8] * 30 + [0.2] * 30, (WEAKEST, STRONGEST)
    given = {"noise": 0, "shocks": 0}  # not to learn these is 20 times as quick
    designs = {
        "on, then eased, at 60% of the assumed effect": (relaxed, (WEAKEST, WEAKEST), {}),
        "on, then eased": (relaxed, whole, {}),
        "one level": ([0.7] * 60, whole, given),
        "raised a little each day": (np.linspace(0, 1, 60), whole, given),
    }
    for name, (levels, ends, settings) in list(designs.items())[first:]:
        rng, truth = np.random.default_rng(1), Epidemic(0.25, 0.1, [0.6], [0], wander=0.02)
        controls, strengths = np.array(levels, float)[:, None], rng.uniform(*ends, (runs, 1))
        reported = torch.tensor(truth.run(truth.start(runs, rng), controls, strengths, rng)[1] / PEOPLE)
        cells = []
        for is_split in (False, True):
            seen = popctrl.Reports(new=["I"], reporting=REPORTING)
            estimator = popctrl.KalmanFilter(model, seen, PEOPLE, {"effect": 0.3, "I": 0.5}, ["beta"], **settings)
            estimator.expect_controls(torch.tensor(controls) * is_split, doubted=False)  # an unused effect is not split
            estimator.reset(torch.tensor([0.999, 0.001, 0], dtype=torch.float64).expand(runs, -1))
            for u, values in zip(torch.tensor(controls), reported, strict=True):
                estimator.update(u.expand(runs, -1), popctrl.Report(values.unsqueeze(-1)))
            low, high = quantiles(estimator().factors["effect"], [0.025, 0.975], -1).numpy()
            cells.append(f"{np.mean((low < strengths[:, 0]) & (strengths[:, 0] < high)):.0%}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", popctrl.PopctrlWarning)
    words = [int(word) if word.isdigit() else word for word in sys.argv[1:]]
    for part in (risk, bands):
        if not words or words[0] == part.__name__:
            part(*words[1:])
