import random
import threading
import warnings

import numpy as np
import pytest
import torch
from scipy.integrate import solve_ivp
from support import close, summary, write

import popctrl
from popctrl import ConstantPolicy, GPCSimplex, Planner, Scenario, simulate
from popctrl.core.randomness import global_state
from popctrl.simulation.checks.preflight import probe_run

SIR, T = popctrl.SIR(), 6
pytestmark = pytest.mark.filterwarnings("ignore:.*(rollout|compiled|plain loop):popctrl.PopctrlWarning")


class Epidemic(popctrl.Dynamics):
    """`infected(self, x)` is the share by which the susceptible are infected."""

    state_names, control_names, initial_state = ("S", "I", "R"), ("prevention", "contact"), (0.9, 0.1, 0.0)

    def __init__(self, infected=lambda self, x: x[..., 1], **attributes):
        super().__init__()
        self.infected, self.beta = infected, 0.5
        for name, value in attributes.items():
            setattr(self, name, value)

    def forward(self, x, u):
        s, i, r = x.unbind(-1)
        infections = self.beta * u[..., 1] * s * self.infected(self, x)
        return torch.stack([s - infections, i + infections - 0.03 * i, r + 0.03 * i], -1)


class Charged(popctrl.Cost):
    def __init__(self, running=lambda x, u: x[..., 1] + u[..., 0], **ending):
        super().__init__()
        self.running, self.ending = running, ending

    def forward(self, x, u):
        return self.running(x, u)

    def endings(self):
        return [popctrl.Ending(**self.ending)] if self.ending else []


def remembering(self, x):
    self.past = [*self.past, float(x[..., 1].detach().mean())][-5:]
    return self.past[0]


def delayed(self, x):
    self.past.append(x[..., 1].detach().mean())
    return self.past[-40]


def any_row(self, x):
    return x[..., 1] * (0.5 if (x[..., 1] > 0.2).any() else 1)


def in_place(self, x):
    x[..., 1] *= 0.5
    return x[..., 1]


def scenario(model, cost=None, **settings):
    return Scenario(model, cost or popctrl.InfectionCost(model), T, **settings)


def recorded(model):
    write("counts.csv", "S,I,R\n" + "".join(f"{900 - 40 * t},{100 + 35 * t},{5 * t}\n" for t in range(14)))
    return popctrl.read_records(model, "counts.csv")


BROKEN = {
    "remembering": (lambda: Epidemic(remembering, past=[]), "must not remember earlier calls"),
    "long delay": (lambda: Epidemic(delayed, past=[0.1] * 40), "must not remember earlier calls"),
    "under inputs": (
        lambda: popctrl.with_inputs(Epidemic(remembering, past=[]), {"beta": "0.4"}),
        "must not remember earlier calls",
    ),
    "any row": (lambda: Epidemic(any_row), "alone, but .* in a batch. Index and reduce along the last axis"),
    "rare row": (lambda: Epidemic(lambda self, x: x[..., 1] / (1 + (x[..., 1] < 1e-3).any())), "in a batch"),
    "second axis": (lambda: Epidemic(lambda self, x: (x / x.sum(1, keepdim=True))[..., 1]), "in a batch"),
    "branch": (lambda: Epidemic(lambda self, x: 0.2 if x[..., 1] > 0.2 else 0.1), "raises RuntimeError.*torch.where"),
    "in place": (lambda: Epidemic(in_place), "changes its arguments in place"),
    "random": (lambda: Epidemic(lambda self, x: torch.rand_like(x[..., 1])), "must draw no random numbers"),
    "dropout": (lambda: Epidemic(lambda self, x: self.drop(x[..., 1]) / 2, drop=torch.nn.Dropout()), r"eval\(\)"),
    "root of zero": (lambda: Epidemic(lambda self, x: 0.1 + (0 * x[..., 1]).sqrt()), "gradient is not finite"),
    "numpy": (lambda: Epidemic(lambda self, x: torch.from_numpy(x.numpy()[..., 1])), "keep to torch's operations"),
}


@pytest.mark.parametrize("fault", BROKEN)
def test_a_planner_refuses_a_broken_model_with_the_way_out(fault):
    make, way_out = BROKEN[fault]
    with pytest.raises(popctrl.PopctrlError, match=f"dynamics: Epidemic cannot be run: .*{way_out}"):
        simulate(scenario(model := make()), Planner(model, T))
    with pytest.raises(popctrl.PopctrlError, match=f"model: Epidemic cannot be run: .*{way_out}"):
        simulate(scenario(SIR), popctrl.PolicyWrapper(Planner(make(), T)))


ENTRIES = {
    "replicates": lambda model: simulate(scenario(model, replicates=2), ConstantPolicy(model)),
    "experiment": lambda model: popctrl.Experiment(scenario(model), {"fixed": ConstantPolicy(model)}).play(),
    "comparators": lambda model: popctrl.best_in_hindsight(scenario(model)),
    "best response": lambda model: simulate(scenario(model), popctrl.BestResponse(model)),
    "guard": lambda model: simulate(
        scenario(model), popctrl.Guarded(model, T, [ConstantPolicy(SIR), ConstantPolicy(SIR)])
    ),
    "estimator": lambda model: simulate(
        scenario(SIR), popctrl.Estimated(popctrl.LinearPolicy(SIR), popctrl.KalmanFilter(model))
    ),
    "fit": lambda model: popctrl.fit(model, recorded(model), ["beta"]),
    "advise": lambda model: popctrl.advise(model, recorded(model), popctrl.InfectionCost(model), T),
    "backtest": lambda model: popctrl.backtest(model, recorded(model)),
    "environments": lambda model: popctrl.make_env(scenario(model), num_envs=2),
}


@pytest.mark.parametrize("entry", ENTRIES)
def test_whatever_batches_rows_refuses_a_model_that_mixes_them(entry, empty_folder):
    with pytest.raises(popctrl.PopctrlError, match=r"Epidemic cannot be run: .* in a batch"):
        ENTRIES[entry](Epidemic(any_row))


@pytest.mark.parametrize("fault", ["any row", "branch", "root of zero", "numpy"])
def test_a_fault_that_a_run_never_meets_does_not_stop_it(fault):
    model = BROKEN[fault][0]()
    run = simulate(scenario(model), ConstantPolicy(model))
    close(run.states[0, 1:], torch.cat([model(run.states[:, t], run.controls[:, t]) for t in range(T - 1)]), 1e-14)


@pytest.mark.parametrize("draw", [lambda self: random.random(), lambda self: self.rng.random()])
def test_a_random_model_runs_under_a_fixed_policy_with_a_warning_but_not_under_a_replay(draw):
    model = Epidemic(lambda self, x: draw(self) * x[..., 1], rng=np.random.default_rng(0))
    with pytest.warns(popctrl.PopctrlWarning, match="policies do not meet the same ones"):
        simulate(scenario(model), ConstantPolicy(model))
    with pytest.raises(popctrl.PopctrlError, match="must draw no random numbers"):
        simulate(scenario(model), GPCSimplex(model, T))


def forgotten_dim(x, u):
    return 10 * x[..., 1] ** 2 + (u[..., :1] ** 2).sum()


@pytest.mark.parametrize(
    ("cost", "named"),
    [
        (Charged(forgotten_dim), "Charged cannot be run: .* in a batch"),
        (popctrl.CostSum([popctrl.InfectionCost(SIR), Charged(forgotten_dim)]), "Charged cannot be run: .* in a batch"),
        (Charged(terminal=forgotten_dim), "the terminal cost of Charged cannot be run: .* in a batch"),
        (Charged(peak=forgotten_dim), "the peak cost of Charged cannot be run: .* in a batch"),
        (Charged(lambda x, u: x[..., 1] + random.random()), "Charged cannot be run: .* no random numbers"),
        (Charged(lambda x, u: torch.where(x[..., 1] > 0.9, (x[..., 1] - 0.9) ** 1.5, 0)), "Charged .* not finite"),
    ],
)
def test_the_comparators_refuse_a_broken_cost(cost, named):
    with pytest.raises(popctrl.PopctrlError, match=f"cost: {named}"):
        popctrl.best_in_hindsight(scenario(SIR, cost))


def test_a_policys_model_of_the_wrong_shape_is_refused():
    model = type("Flat", (Epidemic,), {"forward": lambda self, x, u: x.mean(0)})()
    with pytest.raises(popctrl.PopctrlError, match=r"model: Flat cannot be run: .* gave the shape \(3,\)"):
        simulate(scenario(SIR), GPCSimplex(model, T))


def test_a_peak_cost_and_a_planners_own_cost_are_tried_in_a_run_of_one_replicate():
    with pytest.raises(popctrl.PopctrlError, match="the peak cost of Charged cannot be run"):
        simulate(scenario(SIR, Charged(peak=forgotten_dim)), ConstantPolicy(SIR))
    with pytest.raises(popctrl.PopctrlError, match=r"policy\.nominal_cost: Charged cannot be run"):
        simulate(scenario(SIR), Planner(SIR, T, nominal_cost=Charged(forgotten_dim)))


PLUGINS = """
import torch
import popctrl

class ForgottenDim(popctrl.Cost):
    def forward(self, x, u):
        return 10 * x[..., 1] ** 2 + (u[..., :1] ** 2).sum()

class Mended(popctrl.Cost):
    def forward(self, x, u):
        return 10 * x[..., 1] ** 2 + (u[..., :1] ** 2).sum(-1)
"""


def test_the_command_refuses_a_cost_that_sums_over_the_batch_and_runs_the_mended_one(cli):
    write("mine/plugins.py", PLUGINS)
    write("mine/cost/mine.yaml", "_target_: plugins.ForgottenDim\n")
    line = "--config-dir mine cost=mine horizon=50 figures=false comparators=[constant]"
    assert "sum(-1)" in cli(line, fails=True).err
    cli(f"{line} cost._target_=plugins.Mended hydra.run.dir=run")
    assert summary("run")["comparators"]["constant"]["total_cost"] == pytest.approx(48.22, abs=0.005)


def adaptive(self, x):
    """Its error depends on the whole batch, as an adaptive solver's does."""
    return x[..., 1] * (1 + 1e-5 * x[..., 1].detach().max())


@pytest.mark.parametrize(
    ("infected", "said"),
    [
        (adaptive, "in a batch. The difference is small"),
        (lambda self, x: x[..., 1].float().sin().double(), "as a float32 layer does"),
        (lambda self, x: x[..., 1].detach(), "gradients mislead. Look for detach"),
    ],
)
def test_a_small_departure_gets_a_warning_and_runs(infected, said):
    model = Epidemic(infected)
    with pytest.warns(popctrl.PopctrlWarning, match=f"Epidemic fails a check: .*{said}"):
        assert simulate(scenario(model, replicates=2), GPCSimplex(model, T)).steps == T


class Solved(Epidemic):
    """SciPy's adaptive solver integrates the whole batch as one system."""

    def forward(self, x, u):
        def field(time, flat):
            y = torch.from_numpy(flat).reshape(x.shape)
            return (Epidemic.forward(self, y, u.detach()) - y).flatten().numpy()

        return torch.from_numpy(solve_ivp(field, (0, 7), x.detach().flatten().numpy()).y[:, -1]).reshape(x.shape)


def test_a_model_with_an_adaptive_solver_runs_with_a_warning():
    with pytest.warns(popctrl.PopctrlWarning, match="Solved fails a check: .* The difference is small"):
        assert simulate(scenario(Solved(), replicates=2), ConstantPolicy(SIR)).steps == T


def picky(self, x):
    if (x[..., 1] > 0.5).any():
        raise ValueError("This model holds for small outbreaks only.")
    return x[..., 1]


@pytest.mark.parametrize(
    "model",
    [
        Epidemic(picky),
        Epidemic(lambda self, x: self.layer(x).sigmoid()[..., 0], layer=torch.nn.LazyLinear(1, dtype=torch.float64)),
        Epidemic(lambda self, x: x[:, 1]),
        Epidemic(lambda self, x: (0.5 - x[..., 1]).log().exp()),
        Epidemic(lambda self, x: x[..., 1].clamp(max=0.2) + x[..., 2].sqrt().detach() * 0),
        Epidemic(lambda self, x: self.layer(x).sigmoid()[..., 0], layer=torch.nn.Linear(3, 1).double()),
        Epidemic(lock=threading.Lock(), scale=torch.ones(1, requires_grad=True).exp()),
    ],
)
def test_a_sound_plugin_raises_no_alarm(model):
    cost = Charged(
        lambda x, u: x[..., 2].sqrt() + (x[..., 1] > 0.3) + 1e9 * u[..., 0].abs(), peak=lambda x, u: x[..., 1]
    )
    with warnings.catch_warnings(action="error"):
        probe_run(scenario(model, cost, replicates=3), [Planner(model, T)], in_hindsight=True)
        with torch.inference_mode():
            probe_run(scenario(model, cost), [Planner(model, T)])


def test_the_trials_leave_no_trace():
    seen, rng, count = [], np.random.default_rng(0), 0

    def watched(self, x):
        nonlocal count
        count, self.calls = count + 1, self.calls + 1
        self.total += 1
        seen.append(rng.random() + random.random() + np.random.rand() + torch.rand(1))
        return x[..., 1]

    model = Epidemic(watched, calls=0, total=torch.zeros(1), lock=threading.Lock())
    run = scenario(model, Charged(lambda x, u: watched(model, x)))
    before = global_state()
    probe_run(run, in_hindsight=True)
    assert (seen, count) == ([], 0) and rng.random() == np.random.default_rng(0).random()
    assert (model.calls, float(model.total)) == (0, 0)
    assert before[0].equal(global_state()[0]) and before[1:] == global_state()[1:]


def test_controls_that_are_unbounded_by_default_are_named_before_a_search():
    model = Epidemic(on_simplex=False)
    with pytest.warns(popctrl.PopctrlWarning, match="unbounded, and the cost falls without end as prevention falls"):
        probe_run(scenario(model), [Planner(model, T)])
    with pytest.warns(popctrl.PopctrlWarning, match="its controls are unbounded. Declare control_set") as said:
        probe_run(scenario(model, popctrl.TrackingCost(model)), in_hindsight=True)
    assert said[0].message.severity == "info"
    with warnings.catch_warnings(action="error"):
        probe_run(scenario(model), [ConstantPolicy(model)])
        for declared in (popctrl.ControlSet.unbounded(2), popctrl.Dials([0, 0], [1, 1])):
            probe_run(scenario(Epidemic(on_simplex=False, control_set=declared)), in_hindsight=True)


def test_a_misspelt_forward_of_a_model_or_a_cost_gets_a_warning():
    model = type("Slow", (popctrl.SIR,), {"foward": lambda self, x, u: x})()
    cost = type("Dear", (popctrl.InfectionCost,), {"Forward": lambda self, x, u: x[..., 1]})(SIR)
    for run, name in ((scenario(model), "Slow.foward"), (scenario(SIR, popctrl.CostSum([cost])), "Dear.Forward")):
        with pytest.warns(popctrl.PopctrlWarning, match=f"never calls {name}. Did you mean forward"):
            simulate(run, ConstantPolicy(SIR))
