"""GPC-Simplex as one would first write it: autograd through a Python loop, from step 1 at every step."""

import math

import torch

import popctrl


def total_cost(scenario: popctrl.Scenario, memory: int = 5) -> float:
    f, cost, horizon = scenario.dynamics, scenario.cost, scenario.horizon
    start, gamma, inflow = scenario.initial_state[0], scenario.gamma[0], scenario.inflow[0]
    d, strength = len(start), f.control_set.max_strength
    lr = math.sqrt(d * memory * math.log(memory) / horizon) / 2
    scores = torch.zeros(1 + memory * d, len(f.control_names), dtype=torch.float64)
    phi = torch.zeros(horizon, 1 + memory * d, dtype=torch.float64)
    phi[0, 1 : 1 + d] = start
    x, total = start, 0.0
    for t in range(horizon):
        z = (strength * scores.softmax(-1)).requires_grad_()
        controls, replayed = (phi[: t + 1] @ z).unbind(), start
        for s in range(t):
            replayed = (1 - gamma[s]) * f(replayed, controls[s]) + inflow[s]
        scores -= lr * torch.autograd.grad(cost(replayed, controls[t]), z)[0]
        u = controls[t].detach()
        total += float(cost(x, u))
        x = (1 - gamma[t]) * f(x, u) + inflow[t]
        if t + 1 < horizon:
            older = (1 - gamma[t]) * phi[t]
            phi[t + 1] = torch.cat([older[:1] + older[-d:].sum(), inflow[t], older[1:-d]])
    return total
