"""Compiled code is never stale, never in the way, and says why it is not used."""

import copy
import math
import os
import pickle
import subprocess
import sys
import warnings

import joblib
import numpy as np
import pytest
import torch
from support import QUICK, close, separately, summary, tensor, write
from torch import nn

import popctrl
from popctrl.native.machine import is_switched_off
from popctrl.rollout.sensitivity import linearised

START = tensor([0.7, 0.3])
CONTROLS = popctrl.ControlSet(2).sample([12], np.random.default_rng(0))
GROWTH = 0.3


class Logistic(popctrl.Dynamics):
    """`growth(self, a)` is the rate of the first share."""

    state_names, control_names = ("a", "b"), ("c", "d")

    def __init__(self, growth=lambda self, a: self.rate, **attributes):
        super().__init__()
        self.growth, self.rate = growth, 0.3
        for name, value in attributes.items():
            setattr(self, name, value)

    def forward(self, x, u):
        a = x[..., 0]
        a = a + self.growth(self, a) * a * (1 - a) * (u[..., 0] - 0.4)
        return torch.stack([a, 1 - a], -1)


def with_gradient(model, method, start=START, controls=CONTROLS, **options):
    controls = controls.clone().requires_grad_()
    states = popctrl.roll_out(model, start, controls, method=method, **options)
    return torch.cat([states.flatten(), torch.autograd.grad(states[..., 0].square().sum(), controls)[0].flatten()])


def learned(model, horizon=15, **options):
    scenario = popctrl.Scenario(model, popctrl.WeightedCost(model, quadratic={"a": 1, "d": 0.1}), horizon)
    return popctrl.simulate(scenario, popctrl.GPCSimplex(model, horizon, **options)).controls


def counting(self, a):
    self.calls += 1
    return 0.3


def caught(self, a):
    try:
        return 0.3 + 0.1 * float(a.detach().max() > 2)
    except Exception:
        return 0.0


UNCOMPILED = {
    "branch": (lambda self, a: 0.3 if (a > 0.71).all() else 0.1, "branches on its data"),
    "numpy": (lambda self, a: tensor(np.sin(a.detach().numpy())), "takes a number out"),
    "tolist": (lambda self, a: tensor(a.tolist()), "takes a number out"),
    "caught": (caught, "takes a number out"),
    "operator": (lambda self, a: torch.lgamma(2 + a), "the operator lgamma"),
    "lookup": (lambda self, a: tensor([0.1, 0.3])[(a > 0.71).long()[..., None]][..., 0], "indexes by a value"),
    "large": (lambda self, a: (a[..., None] * torch.linspace(0, 1, 50_000)).sin().mean(-1), "too many to gain"),
    "random": (lambda self, a: 0.3 + 0 * torch.rand_like(a), "draws random numbers"),
    "stateful": (counting, "changes its own attributes"),
}


@pytest.mark.parametrize("name", UNCOMPILED)
def test_what_cannot_be_compiled_is_right_and_gets_one_note(name):
    growth, cause = UNCOMPILED[name]
    model = Logistic(growth, calls=0)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        for _ in range(2):
            assert with_gradient(model, "auto").equal(with_gradient(model, "loop"))
        close(learned(model), learned(model, rollout="loop"), 1e-12)
    misleading = [note for note in notes if "gradients mislead" in str(note.message)]
    assert bool(misleading) == (name in ("numpy", "tolist"))  # these two hide a part of the step from autograd
    remembering = [note for note in notes if "at each call" in str(note.message)]
    assert bool(remembering) == (name == "stateful")
    notes = [note for note in notes if note not in misleading + remembering]
    assert len(notes) == 1 and cause in str(notes[0].message) and "Logistic" in str(notes[0].message)
    with pytest.raises(popctrl.PopctrlError, match=cause):
        with_gradient(model, "native")


class Box:
    rate = 0.3


def closure():
    rate = 0.3

    def change(model):
        nonlocal rate
        rate = 0.6

    return Logistic(lambda self, a: rate), change


def with_buffer():
    model = Logistic(lambda self, a: self.held)
    model.register_buffer("held", tensor(0.3))
    return model


def held(value, read):
    return Logistic(lambda self, a: read(self.held), held=value)


def layered():
    return Logistic(lambda self, a: self.layer(a[..., None])[..., 0].sigmoid(), layer=nn.Linear(1, 1).double())


CHANGES = {
    "float": lambda: (Logistic(), lambda model: setattr(model, "rate", 0.6)),
    "float for math": lambda: (held(0.3, math.sin), lambda model: setattr(model, "held", 0.6)),
    "float in a test": lambda: (held(0.3, lambda v: 0.1 if v < 0.5 else 0.2), lambda m: setattr(m, "held", 0.6)),
    "integer": lambda: (held(3, lambda v: v / 10), lambda model: setattr(model, "held", 6)),
    "buffer in place": lambda: (with_buffer(), lambda model: model.held.data.mul_(2)),
    "new buffer": lambda: (with_buffer(), lambda model: setattr(model, "held", tensor(0.6))),
    "new data": lambda: (with_buffer(), lambda model: setattr(model.held, "data", tensor(0.6))),
    "state_dict": lambda: (with_buffer(), lambda model: model.load_state_dict({"held": tensor(0.6)})),
    "float32 tensor": lambda: (held(torch.tensor(0.3), lambda v: v), lambda model: model.held.mul_(2)),
    "list": lambda: (held([0.3], sum), lambda model: model.held.append(0.3)),
    "dict": lambda: (held({"r": 0.3}, lambda v: v["r"]), lambda model: model.held.update(r=0.6)),
    "array": lambda: (held(np.array([0.3]), lambda v: float(v[0])), lambda model: model.held.fill(0.6)),
    "object": lambda: (held(Box(), lambda v: v.rate), lambda model: setattr(model.held, "rate", 0.6)),
    "class": lambda: (Logistic(lambda self, a: Box.rate), lambda model: setattr(Box, "rate", 0.6)),
    "global": lambda: (Logistic(lambda self, a: GROWTH), lambda model: globals().update(GROWTH=0.6)),
    "closure": closure,
    "function": lambda: (Logistic(), lambda model: setattr(model, "growth", lambda self, a: a)),
    "weights": lambda: (layered(), lambda model: model.layer.bias.data.add_(1)),
    "mode": lambda: (Logistic(lambda self, a: 0.3 if self.training else 0.6), lambda model: model.eval()),
    "hook": lambda: (Logistic(), lambda model: model.register_forward_hook(lambda _, __, x: x.flip(-1))),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", CHANGES)
def test_a_changed_model_never_meets_stale_code(name, monkeypatch):
    monkeypatch.setattr(Box, "rate", 0.3)
    monkeypatch.setitem(globals(), "GROWTH", 0.3)
    model, change = CHANGES[name]()
    before = with_gradient(model, "native")
    learned(model)
    change(model)
    after = with_gradient(model, "native")
    close(after, with_gradient(model, "loop"), 1e-12)
    assert (after - before).abs().max() > 1e-3
    fast = learned(model)
    monkeypatch.setattr("popctrl.native.machine.is_switched_off", lambda: True)
    close(fast, learned(model), 1e-12)


def test_another_value_of_a_parameter_compiles_nothing(monkeypatch):
    with_gradient(Logistic(), "native")
    monkeypatch.setattr("popctrl.native.compiler.Recording", None)
    model = Logistic(rate=0.9)
    close(with_gradient(model, "native"), with_gradient(model, "loop"), 1e-12)


@pytest.mark.parametrize("method", ["native", "loop"])
@pytest.mark.parametrize("shape", [(), (12,), (9, 1), (9, 12)])
def test_a_parameter_may_differ_by_step_and_by_replicate(method, shape):
    rates = tensor(np.random.default_rng(1).random(shape)).requires_grad_()
    found = popctrl.roll_out(Logistic(), START, CONTROLS, parameters={"rate": rates}, method=method)[..., -1, 0]
    a = START[0]
    for rate, u in zip(rates.expand(*shape[:-1], 12).unbind(-1), CONTROLS[:, 0], strict=True):
        a = a + rate * a * (1 - a) * (u - 0.4)
    close(found, a, 1e-14)
    close(*(torch.autograd.grad(value.square().sum(), rates)[0] for value in (found, a)), 1e-14)


def test_a_wrong_parameter_is_named():
    with pytest.raises(popctrl.PopctrlError, match=r"rte.*rate"):
        popctrl.roll_out(Logistic(), START, CONTROLS, parameters={"rte": tensor(0.1)})
    with pytest.raises(popctrl.PopctrlError, match=r"parameters.rate.*12 or 1"):
        popctrl.roll_out(Logistic(), START, CONTROLS, parameters={"rate": tensor([0.1] * 5)})


def test_second_derivatives_and_torch_func_work():
    def last(method):
        return lambda controls: popctrl.roll_out(Logistic(), START, controls, method=method)[-1, 0]

    hessian = torch.autograd.functional.hessian
    close(hessian(last("native"), CONTROLS), hessian(last("loop"), CONTROLS), 1e-14)
    jacobian = torch.autograd.functional.jacobian(last("native"), CONTROLS, vectorize=True)
    close(torch.func.grad(last("auto"))(CONTROLS), jacobian, 1e-14)


def test_the_jacobian_for_fitting_equals_the_loops():
    model, start = layered(), START.clone().requires_grad_()
    weights = tensor(np.random.default_rng(2).normal(size=(13, 2)))
    fast, plain = linearised(model, start, CONTROLS), popctrl.roll_out(model, start, CONTROLS, method="loop")
    gradients = [
        torch.autograd.grad((states * weights).sum(), [start, *model.parameters()]) for states in (fast, plain)
    ]
    torch.testing.assert_close((fast, gradients[0]), (plain, gradients[1]), atol=1e-13, rtol=0)


@pytest.mark.parametrize("threads", [1, 2])
def test_a_replicate_in_vector_lanes_and_threads_equals_itself_alone(threads):
    model = Logistic(lambda self, a: (self.rate * a).exp().sin())
    controls = model.control_set.sample([1003, 300], np.random.default_rng(3))
    torch.set_num_threads(threads)
    try:
        together = popctrl.roll_out(model, START, controls, method="native")
    finally:
        torch.set_num_threads(1)
    for row in (0, 7, 8, 503, 504, 1000, 1002):
        assert together[row].equal(popctrl.roll_out(model, START, controls[row], method="native"))


@pytest.mark.parametrize("make", [popctrl.GPCSimplex, popctrl.Planner])
@pytest.mark.slow
def test_a_policy_that_has_run_can_be_copied_and_sent_to_workers(make):
    model = popctrl.SIR()
    scenario, policy = popctrl.Scenario(model, popctrl.InfectionCost(model), 15), make(model, 15)
    expected = popctrl.simulate(scenario, policy).controls
    runs = [popctrl.simulate(scenario, twin) for twin in (copy.deepcopy(policy), pickle.loads(pickle.dumps(policy)))]
    runs += joblib.Parallel(2)(joblib.delayed(popctrl.simulate)(scenario, policy) for _ in range(2))
    assert all(run.controls.equal(expected) for run in runs)


def test_everything_runs_without_llvmlite(cli):
    write("broken/llvmlite/__init__.py", "raise OSError('no such library')")
    done = separately(f"{QUICK} hydra.run.dir=without", env=os.environ | {"PYTHONPATH": "broken"})
    assert done.returncode == 0 and done.stdout.count("llvmlite does not work here") == 1
    cli(f"{QUICK} hydra.run.dir=with")
    close(*(summary(name)["policies"]["gpc_simplex"]["total_cost"] for name in ("with", "without")), 1e-12)


def test_the_environment_switches_compiling_off(cli, monkeypatch, request):
    monkeypatch.setenv("POPCTRL_NATIVE", "0")
    is_switched_off.cache_clear()  # the variable is read once
    request.addfinalizer(is_switched_off.cache_clear)
    assert "the plain loop, as POPCTRL_NATIVE=0" in cli("check dynamics=sir").out


@pytest.mark.slow
def test_the_default_command_loads_no_part_of_torchs_own_compiler(tmp_path):
    code = "import sys; from popctrl.cli.main import main; sys.exit(main([]) or 'torch._dynamo' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True).returncode == 0


def test_check_names_the_method_and_compares_it_with_the_loop(cli, monkeypatch):
    assert "rollout      native, and equal to the plain loop" in cli("check dynamics=seir").out
    write("mine/dynamics/odd.yaml", "_target_: odd.Odd\n")
    write(
        "mine/odd.py", "import popctrl\nclass Odd(popctrl.SIR):\n  def forward(s, x, u): return x + 0 * x.erfc().i0()"
    )
    assert "the plain loop. Odd has no native rollout: it uses the operator i0" in (
        cli("check --config-dir mine dynamics=odd").out
    )
    # A rule that is wrong only away from the example of the recording.
    monkeypatch.setitem(popctrl.native.rules.RULES, "sin", lambda a: a.minimum(0.6).apply("sin"))
    with pytest.raises(popctrl.PopctrlError, match="the native rollout differs from the plain loop"):
        popctrl.check_dynamics(Logistic(lambda self, a: 0.3 * a.sin()))
