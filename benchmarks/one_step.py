"""Prints the table of docs/results/fits.md: the error and the coverage of a one-step fit of a simplex LDS."""

import warnings

import numpy as np
import torch

import popctrl

SEEDS, ROWS = 200, 300
SYSTEM = popctrl.compose(["experiment=simplex_lds"]).scenario.dynamics
SETTINGS = [
    ("A and B; the strength varies; gamma and the mean are given", (0, 1), "AB", "uniform"),
    ("A alone; a fixed strength; gamma and the mean are given", (0.3, 0.3), "A", "uniform"),
    ("A and B; a fixed strength; gamma is given", (0.3, 0.3), "AB", None),
]


def explored(model, seed):
    """Return the records of a run under random controls and Dirichlet shocks."""
    shocks = popctrl.DirichletDisturbance(model)
    scenario = popctrl.Scenario(model, popctrl.TrackingCost(model), ROWS, disturbance=shocks, seed=seed)
    controls, gamma = model.control_set.sample([ROWS], np.random.default_rng(seed)), scenario.gamma[0]
    states = popctrl.roll_out(model, scenario.initial_state[0], controls, gamma, scenario.inflow[0])[:-1]
    return popctrl.Records(tuple(map(str, range(ROWS))), states, torch.ones_like(gamma), controls, False, gamma=gamma)


def identified(found):
    """Yield the truth, the estimate and the interval of each entry or difference that the fit identifies."""
    for name, values in found.parameters.items():
        truth = getattr(SYSTEM, name)
        for i, j in np.ndindex(3, 3):
            if found.standard_errors[name][i, j].isfinite():
                yield truth[i, j], values[i, j], *found.intervals[name][i, j]
            elif j > 0:
                value, _, low, high = found.derived[f"{name}[{i}][{j}] - {name}[{i}][0]"]
                yield truth[i, j] - truth[i, 0], value, low, high


if __name__ == "__main__":
    warnings.simplefilter("ignore", popctrl.PopctrlWarning)
    for title, strength, names, mean in SETTINGS:
        model, guess = popctrl.SimplexLDS(SYSTEM.A, SYSTEM.B, *strength), np.full((3, 3), 1 / 3)
        start = popctrl.SimplexLDS(guess, guess if "B" in names else SYSTEM.B, *strength)
        records = (explored(model, seed) for seed in range(SEEDS))
        fits = [popctrl.fit(start, each, list(names), method="one_step", shock_mean=mean) for each in records]
        passed = [found for found in fits if found.misfit is None]
        truth, value, low, high = torch.tensor([row for found in passed for row in identified(found)]).T
        error, coverage = (value - truth).square().mean().sqrt(), ((low <= truth) & (truth <= high)).double().mean()
        print(f"| {title} | {len(truth) / len(passed):g} | {error:.3f} | {coverage:.1%} | {len(passed)} |", flush=True)
