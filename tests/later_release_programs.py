"""The program that made `format_1_descriptions`. It uses only what version 0.2.0 had, and is never changed."""

from release_programs import own

import popctrl


def later_components():
    """One object of each kind, and with each setting, that version 0.2.0 added, and the models that they share."""
    sir = popctrl.SIR()
    chain = popctrl.SimplexLDS([[0.75, 0.5], [0.25, 0.5]], [[1, 0], [0, 1]], min_strength=0.25, max_strength=0.25)
    stock = popctrl.Equations({"x": 1}, {"u": [0, 1]}, None, {"z": 1}, on_simplex=False, next={"x": "z * x * (1 - u)"})
    cost, noise = popctrl.InfectionCost(sir), {"beta": "beta * exp(0.125 * normal)"}
    scenario = popctrl.Scenario(sir, cost, 4)
    rule = {"controls": {"prevention": "k * I"}, "parameters": {"k": 0.5}, "tune": {"k": [0, 1]}}
    filling = own("Reports")(0.5, [0.25, 0.75], new=["I"], completeness=[0.5], revision=[0.25])
    objects = [
        popctrl.with_noise(own("SIR")(), noise),
        popctrl.with_observables(own("SIR")(), {"ever": "I + R", "product": "S * I"}),
        own("Equations")({"x": 1}, {"u": [0, None]}, on_simplex=False, non_negative=["x"], next={"x": "x / 2 + u"}),
        own("FormulaCost")(sir, "I", until="I > 0.5"),
        own("Limits")(stock, levels={"u": [0, 0.5]}, dwell=2, floor={"x": 0.25}),
        own("Limits")(sir, ceiling={"I": "64 people"}, one_of=True, population=128),
        filling,
        own("Reports")(levels=["I"], error=0.25, gamma=True, scale={"I": 2}),
        own("KalmanFilter")(sir, popctrl.Reports(0.5, [0.25, 0.75], new=["I"]), 128, {"prevention": 0.25}),
        own("GPCBandit")(chain, 4, block=2),
        own("GPCSysId")(chain, 4, memory=2),
        own("GPCPartial")(chain, 4, popctrl.Reports(levels=[chain.state_names[0]], gamma=True), memory=2),
        own("DynamicProgramming")(stock, 4, popctrl.FormulaCost(stock, "-u * x"), ranges={"x": [0, 2]}),
        own("Planner")(popctrl.with_noise(sir, noise), 4, nominal_cost=cost),
        own("Rule")(sir, **rule, horizon=4, draws=8),
        own("PolicyWrapper")(popctrl.ConstantPolicy(sir)),
        own("BestRule")(scenario, **rule),
        own("BestSwitching")(scenario, 1),
        own("AdversarialDisturbance")(popctrl.ConstantPolicy(sir), rehearsals=2),
        own("Scenario")(sir, cost, 2, feedback="bandit", hidden_inputs={"beta": [0.25, 0.5]}),
    ]
    return objects, {"sir": sir, "chain": chain, "stock": stock, "scenario": scenario}
