import math
import warnings

import pytest
import torch
from support import close, played, write

import popctrl
from popctrl import ConstantPolicy, Scenario, simulate
from popctrl.core.notes import taking_notes


def equations(states, derivatives, controls=(0, 1), **settings):
    return popctrl.Equations(states, {"u": controls}, derivatives, on_simplex=False, **settings)


def idle_run(model, horizon=20, **settings):
    scenario = Scenario(model, popctrl.TrackingCost(model), horizon, **settings)
    return simulate(scenario, ConstantPolicy(model, "idle"))


LONG_STEPS = "experiment=vaccination dynamics.dt=2 horizon=10 baselines=[] comparators=[]"


def test_a_plan_that_profits_from_negative_counts_is_stopped_with_the_advice_on_substeps():
    with pytest.raises(popctrl.SimulationError, match=r"turns negative .* raise dynamics.substeps to \d+"):
        played(LONG_STEPS)


@pytest.mark.slow
def test_with_enough_substeps_that_plan_has_its_true_cost():
    plan = played(f"{LONG_STEPS} dynamics.substeps=20").trajectories["mpc"]
    assert plan.total_cost == pytest.approx(28.49, abs=0.005)


class Decay(popctrl.Dynamics):
    state_names, control_names, initial_state = ("A",), ("u",), (1.0,)
    on_simplex, control_set = False, popctrl.Dials([0], [1])

    def __init__(self, substeps=1):
        super().__init__()
        self.register_buffer("substeps", torch.tensor(substeps))

    def forward(self, x, u):
        for _ in range(self.substeps):
            x = x + (u - 4 * x) / self.substeps
        return x


def seasonal(**settings):
    model = equations({"A": 1}, {"A": "u - k * A"}, parameters={"k": 0.1}, method="rk4", **settings)
    return popctrl.with_inputs(model, {"k": "where(time >= 5, 6, 0.1) - 5.9 * (time >= 12)"})


PREDATION = {"N": "N * (1 - P) + u", "P": "P * (N - 1)"}
TOO_LONG = {
    "rk4": (lambda **more: equations({"A": 1}, {"A": "u - 4 * A"}, method="rk4", **more), 20, "A blows up"),
    "few steps": (lambda **more: equations({"A": 1}, {"A": "u - 4 * A"}, method="rk4", **more), 2, "A blows up"),
    "overflow": (lambda **more: equations({"A": 1}, {"A": "u - 4 * A"}, method="rk4", **more), 300, "A blows up"),
    "stiff": (lambda **more: equations({"A": 1}, {"A": "u - 40 * A"}, method="rk4", **more), 5, "A blows up"),
    "euler": (lambda **more: equations({"A": 1}, {"A": "u - 4 * A"}, **more), 20, "A turns negative"),
    "signed": (lambda **more: equations({"A": -1}, {"A": "u - 4 * A"}, **more), 20, "A blows up"),
    "beside a large state": (
        lambda **more: equations({"N": 1e6, "A": 1}, {"N": "0.01 * N", "A": "u - 4 * A"}, method="rk4", **more),
        5,
        "A blows up",
    ),
    "spiral": (lambda **more: equations({"x": 1, "v": 0}, {"x": "v", "v": "u - x - 0.2 * v"}, **more), 30, "blows up"),
    "predation": (lambda **more: equations({"N": 2, "P": 1}, PREDATION, dt=0.5, **more), 30, "turns negative"),
    "inputs": (seasonal, 20, "A blows up"),
    "plugin": (Decay, 20, "A turns negative"),
}


@pytest.mark.parametrize("name", TOO_LONG)
def test_a_step_that_is_too_long_is_named_and_the_advice_mends_it(name):
    make, horizon, fault = TOO_LONG[name]
    with pytest.raises(popctrl.SimulationError, match=rf"Step \d+: .*{fault}.* raise dynamics.substeps") as stop:
        idle_run(make(), horizon)
    assert stop.value.trajectory.steps < min(horizon, 29)
    advised = int(str(stop.value).split("substeps to ")[1].split()[0])
    assert idle_run(make(substeps=advised), min(horizon, 30)).states[..., -1].abs().max() < 5


SOUND = {
    "coarse decay": lambda: equations({"A": 1}, {"A": "u - 0.95 * A"}),
    "emptied": lambda: equations({"A": 0.7}, {"A": "u - A / 3 - 2 * A / 3"}),
    "doubling": lambda: equations({"A": 1}, {"A": "A + u"}),
    "fast growth": lambda: equations({"A": 1}, {"A": "20 * A + u"}),
    "chaotic map": lambda: equations({"A": 0.01}, {"A": "3.9 * A * (1 - A) - A + u"}),
    "Ricker's map": lambda: equations({"A": 0.5}, {"A": "A * exp(7 * (1 - A)) - A + u"}),
    "quota": lambda: equations({"A": 1}, {"A": "0.1 * A - 0.3 - u"}),
    "overshoot of a position": lambda: equations({"x": 1}, {"x": "-u - 1.5 * x"}),
    "logarithm": lambda: equations({"y": 1}, {"y": "log(0.9 * exp(y) / (1 + exp(y))) - y - u"}),
    "oscillator": lambda: equations({"x": 1, "v": 0}, {"x": "v", "v": "u - x - v"}, dt=0.5),
    "declared signed": lambda: equations({"y": 1}, {"y": "u - 1.5 * y"}, non_negative=False),
}


@pytest.mark.parametrize("name", SOUND)
def test_a_coarse_step_a_map_and_a_signed_state_are_no_error(name):
    model = SOUND[name]()
    run = idle_run(model)
    close(run.states[:, 1:], model(run.states[:, :-1], run.controls[:, :-1]), 1e-12, 1e-9)


@pytest.mark.parametrize("formula", ["A * exp(5 * (1 - A)) - A + u", "-(A - u) + A * exp(5 * (1 - A))"])
def test_a_map_that_is_written_as_a_difference_keeps_a_tiny_next_value(formula):
    model = equations({"A": 0.2, "seen": 0}, {"A": formula, "seen": "A"})
    expected = [0.2]
    for _ in range(5):
        expected.append(expected[-1] * math.exp(5 * (1 - expected[-1])))
    states = idle_run(model, 6).states[0]
    assert min(expected) < 1e-20
    assert states[:, 0].tolist() == pytest.approx(expected, rel=1e-9, abs=0)
    assert states[-1, 1].item() == pytest.approx(sum(expected[:-1]))


def nicholson_bailey(hosts, **settings):
    return equations({"n": 25, "p": 10}, {"n": hosts, "p": "n * (1 - exp(-0.068 * p)) - p"}, **settings)


@pytest.mark.parametrize("hosts", ["2 * n * exp(-0.068 * p) * (1 - u) - n", "n * (2 * exp(-0.068 * p) - 1 - u)"])
def test_a_map_that_grows_runs_with_a_warning_that_can_be_turned_off(hosts):
    expected = [(25, 10)]
    for _ in range(39):
        n, p = expected[-1]
        expected.append((2 * n * math.exp(-0.068 * p), n * (1 - math.exp(-0.068 * p))))
    with pytest.warns(popctrl.PopctrlWarning, match="a map's differences, it is right: set dynamics.check_step=false"):
        run = idle_run(nicholson_bailey(hosts), 40)
    assert run.states[0, :, 0].tolist() == pytest.approx([n for n, _ in expected], rel=1e-5)
    with warnings.catch_warnings(action="error"):
        assert idle_run(nicholson_bailey(hosts, check_step=False), 40).states.equal(run.states)


def test_a_map_that_is_written_as_a_difference_may_swing_ever_wider():
    with pytest.warns(popctrl.PopctrlWarning, match="shorter steps"):
        run = idle_run(equations({"A": -1}, {"A": "u - 3 * A - A"}), 10)
    assert run.states.flatten().tolist() == [-((-3) ** t) for t in range(10)]


@pytest.mark.parametrize(("name", "factor"), [("rk4", 5), ("euler", -3)])
def test_the_refusal_names_the_way_to_run_anyway(name, factor):
    with pytest.raises(popctrl.SimulationError, match=r"To run it as it is, set dynamics\.check_step=false"):
        idle_run(TOO_LONG[name][0](), 6)
    with taking_notes([]):
        run = idle_run(TOO_LONG[name][0](check_step=False), 6)
    assert run.states.flatten().tolist() == pytest.approx([factor**t for t in range(6)])


def test_more_substeps_are_advised_for_a_nan_only_if_they_mend_it():
    with pytest.raises(popctrl.SimulationError, match="log, sqrt or a division at 0") as stop:
        idle_run(equations({"n": 0}, {"n": "0.1 * n * log(10 / n) + u"}))
    assert "substeps" not in str(stop.value)
    with pytest.raises(popctrl.SimulationError, match=r"raise dynamics\.substeps"):
        idle_run(equations({"n": 1}, {"n": "u - 3 * n * sqrt(n)"}, method="rk4"))


@pytest.mark.parametrize(("on_simplex", "fault"), [(False, "A turns negative"), (True, "outside the simplex")])
def test_a_comparator_may_not_profit_from_a_step_that_is_too_long(on_simplex, fault):
    flows = {"A": "-1.5 * u * A", "B": "1.5 * u * A"}
    model = popctrl.Equations({"A": 0.5, "B": 0.5}, {"u": [0, 1]}, flows, on_simplex=on_simplex)
    scenario = Scenario(model, popctrl.FormulaCost(model, "A"), 2)
    assert simulate(scenario, ConstantPolicy(model)).total_cost == pytest.approx(0.625)
    with pytest.raises(popctrl.PopctrlError, match=f"best constant policy in hindsight: .*{fault}.*dynamics.substeps"):
        popctrl.best_in_hindsight(scenario, ["constant"])


def test_an_environment_stops_an_episode_that_has_blown_up():
    model = TOO_LONG["rk4"][0]()
    environment = popctrl.make_env(Scenario(model, popctrl.TrackingCost(model), 3))
    environment.reset()
    with pytest.raises(popctrl.PopctrlError, match=r"raise dynamics\.substeps"):
        for _ in range(3):
            environment.step([0.0])


def test_a_run_that_has_blown_up_cannot_be_resumed_past_the_check(empty_folder):
    model = TOO_LONG["rk4"][0]()
    scenario, policies = Scenario(model, popctrl.TrackingCost(model), 6), {"idle": ConstantPolicy(model, "idle")}
    experiment = popctrl.Experiment(scenario, policies, [], figures=False, tensorboard=False, checkpoint_seconds=0)
    for _ in range(2):
        with pytest.raises(popctrl.PopctrlError, match=r"raise dynamics\.substeps"):
            experiment.run("run")


def test_a_fit_may_not_follow_the_table_by_overshooting_zero(empty_folder):
    model = equations({"A": 8}, {"A": "u - k * A"}, parameters={"k": 0.5})
    write("a.csv", "A\n" + "".join(f"{8 * math.pow(-0.5, t)}\n" for t in range(6)))
    with pytest.raises(popctrl.PopctrlError, match=r"of the fitted model, A turns negative"):
        popctrl.fit(model, popctrl.read_records(model, "a.csv"), ["k"])
