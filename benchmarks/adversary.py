"""Prints a table of docs/results/policies.md: the regret under an adversary's shocks, and under 100 random draws."""

import time
import warnings

import popctrl

ON_SIMPLEX = ("disturbance=dirichlet", "disturbance=uniform")
SETTINGS = [
    ("experiment=simplex_lds policy=gpc_simplex", 0.2),
    ("experiment=simplex_lds policy=gpc_simplex horizon=2000", 0.2),
    ("experiment=simplex_lds policy=planner policy.lookahead=10", 0.2),
    ("experiment=sir policy=gpc_simplex", 0.01),
    ("experiment=rps policy=gpc_simplex", 0.05),
    ("experiment=lds policy=gpc", 1),
]


class RandomInBox(popctrl.Disturbance):
    """Shocks on R^2 with entries from -1 to 1: at the corners, or uniform."""

    def __init__(self, at_corners):
        super().__init__()
        self.at_corners = at_corners

    def forward(self, horizon, rng):
        w = rng.uniform(-1, 1, (horizon, 2))
        return [1.0] * horizon, w / abs(w) if self.at_corners else w


def most_regret(line, disturbance=None):
    experiment = popctrl.compose(f"{line} baselines=[] comparators=[constant]".split())
    if disturbance is not None:
        experiment.scenario = experiment.scenario.rebuilt(disturbance=disturbance)
    run = experiment.play()
    (played,) = run.trajectories.values()
    return float((played.costs - run.comparators["constant"].costs).sum(1).max())


if __name__ == "__main__":
    warnings.simplefilter("ignore", popctrl.PopctrlWarning)
    for setting, gamma in SETTINGS:
        began = time.process_time()
        chosen = most_regret(f"{setting} disturbance=adversary disturbance.gamma={gamma}")
        seconds, many = time.process_time() - began, f"{setting} replicates=100"
        if "experiment=lds" in setting:
            drawn = [most_regret(many, RandomInBox(at_corners)) for at_corners in (True, False)]
        else:
            drawn = [most_regret(f"{many} {shocks} disturbance.gamma={gamma}") for shocks in ON_SIMPLEX]
        print(f"| `{setting}` | {gamma} | {chosen:.2f} | {drawn[0]:.2f} | {drawn[1]:.2f} | {seconds:.0f} |", flush=True)
