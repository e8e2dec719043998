"""The programs that made `format_1_python`. They use only what the release had, and are never changed."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import pandas as pd
import torch

import popctrl


def steered(unknown=0.3, drift=("beta",), running="10 * I^2 + prevention^2"):
    """GPC-Simplex behind an estimator with priors and drift, on late reports of a finite population."""
    sir, seen = popctrl.SIR(beta=0.4), popctrl.Reports(reporting=0.5, delay=1.5, new=["I"])
    cost = popctrl.FormulaCost(sir, running=running)
    scenario = popctrl.Scenario(sir, cost, 10, population=5000, observation=seen)
    priors = {"beta": unknown, "I": 0.5}
    estimator = popctrl.KalmanFilter(sir, seen, 5000, priors, list(drift), noise=0.05, shocks=0, members=50)
    policy = popctrl.Estimated(popctrl.GPCSimplex(sir, 10, memory=2), estimator)
    return popctrl.Experiment(scenario, {"steered": policy}, [], figures=False, tensorboard=False)


def own(name):
    """A user's subclass of a public class. Its description has the private attributes too."""
    return type(f"Own{name}", (getattr(popctrl, name),), {"__module__": __name__, "version": 1.0})


def components():
    """One object of each kind that an experiment can hold, and the models that they share."""
    sir, lds = popctrl.SIR(), popctrl.LDS([[0.5]], [[1.0]])
    chain = popctrl.SimplexLDS([[0.75, 0.5], [0.25, 0.5]], [[1, 0], [0, 1]])
    seen, flow = popctrl.Reports(0.5, 1, new=["I"]), {"from": "S", "to": "I", "rate": "b", "contact": "I"}
    bounds = {"upper": {"prevention": 0.75}, "budget": 2, "ceiling": {"I": 0.5}, "final": {"I": [0, 0.25]}}
    limits = popctrl.Limits(sir, **bounds, hold=2, change={"prevention": 0.5}, risk=0.125)
    costs = [popctrl.InfectionCost(sir), popctrl.FormulaCost(sir, "I", terminal="R", peak="I")]
    scenario = popctrl.Scenario(sir, costs[0], 2)
    halved = partial(torch.optim.lr_scheduler.StepLR, step_size=2, gamma=0.5)
    equations = {"x": 0.5, "y": 0.5}, {"u": [0, 1]}, {"x": "-d * time", "y": "d * time"}, {"k": 0.5}
    formulas = own("Equations")(*equations, definitions={"d": "k * u * x"}, inflows={"y": "d"})
    formulas.flows(torch.tensor([0.5, 0.5]), torch.tensor([0.5]))  # which leaves its paired terms in the model
    table = pd.DataFrame({"date": ["2024-01-01", "2024-01-02", "2024-01-03"], "ill": [16, 20, 24], "new": [4, 6, 8]})
    records = popctrl.read_records(sir, table, {"I": "ill"}, population=128, new={"I": "new"})
    used = own("KalmanFilter")(sir, seen, unknown={"I": 0.5}, noise=0, shocks=0, members=20)
    used.reset(torch.tensor([0.5, 0.25, 0.25]))
    objects = [
        own("SIR")(),
        popctrl.with_inputs(own("SIR")(), {"beta": "beta * time", "theta": [0.25, 0.5]}),
        own("Compartmental")(["S", "I"], ["u"], [flow], {"b": 0.5}),
        formulas,
        own("LDS")([[0.5]], [[1.0]]),
        own("SimplexLDS")([[0.75, 0.5], [0.25, 0.5]], [[1], [0]]),
        own("LowerBoundLDS")(100),
        own("LowerBoundSimplex")(100),
        own("RockPaperScissors")(),
        own("Selection")(["a", "b"], [0, 0.25]),
        own("InfectionCost")(sir),
        own("HospitalCost")(sir),
        own("TrackingCost")(sir),
        own("WeightedCost")(sir, {"I": 1}, {"prevention": 2}, {"R": 3}),
        own("FormulaCost")(sir, "k * I + time", "R", "I", 0.5, {"k": 2}),
        own("CostSum")(costs, [1, 2]),
        own("CostSchedule")([costs[0]] * 2, [1, 2]),
        own("RandomCost")([costs[0]] * 2),
        own("Adversary")([costs[0]] * 2, sir, 2),
        tuple(costs[1].endings()),
        own("Limits")(sir, **bounds, hold=2, change={"prevention": 0.5}, risk=0.125),
        own("Dials")([0], [1]),
        own("ConstantPolicy")(sir),
        own("LinearPolicy")(chain),
        own("LQR")(lds),
        own("ReplayPolicy")(torch.eye(2, dtype=torch.float64), popctrl.ConstantPolicy(sir)),
        own("BestResponse")(sir, limits),
        own("GPC")(lds, 4, window=2),
        own("GPCSimplex")(sir, 4, optimizer=partial(torch.optim.Adam, lr=0.5), scheduler=halved),
        own("GPCSimplexTheory")(chain, 4, 1, 1),
        own("Planner")(sir, 4, nominal_cost=costs[0], limits=limits),
        own("Guarded")(sir, 4, limits=limits),
        own("Estimated")(popctrl.Planner(sir, 4), own("KalmanFilter")(sir, seen, 100, {"I": 0.5}, ["beta"])),
        own("Agent")(sir, 4, SimpleNamespace(predict=print), limits, seen),
        own("BestConstant")(scenario),
        own("BestLinear")(scenario),
        own("BestDisturbanceAction")(scenario, 1),
        own("BestOpenLoop")(scenario),
        own("UniformDisturbance")(sir),
        own("BernoulliDisturbance")(sir),
        own("DirichletDisturbance")(sir),
        own("ImpulseDisturbance")(sir),
        own("SinusoidDisturbance")(lds),
        own("Scenario")(sir, costs[1], 2, limits=limits, population=100, observation=seen),
        replace(records, account=""),
        records.calendar,
        used,
    ]
    return objects, {"sir": sir, "lds": lds, "chain": chain, "limits": limits, "scenario": scenario}
