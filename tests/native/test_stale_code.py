"""However a plugin is edited between two runs, the second gives what the plain loop gives.

Each edit moves one number from 0.3 to a seeded value. A plugin reads it as a rate, or as a threshold that the start and
the compiler's examples are far from, so that no comparison of numbers at the beginning could show the edit.
"""

import argparse
import functools
import os
import sys
import types
import weakref
import zlib
from contextvars import ContextVar

import numpy as np
import pytest
import torch
from support import close, drive, tensor
from torch import nn

import popctrl

pytestmark = pytest.mark.filterwarnings("error")  # the edited plugin is compiled again, with no note
FIRST, HORIZON = 0.3, 8
NUMBER = FIRST


def in_attribute(holder, name="number"):
    setattr(holder, name, FIRST)
    return lambda: getattr(holder, name), functools.partial(setattr, holder, name)


def in_item(container, key):
    container[key] = FIRST
    return lambda: container[key], functools.partial(container.__setitem__, key)


def in_tensor(held):
    return lambda: held, lambda value: held.data.fill_(value)


def imported_within(patch):
    patch.setitem(sys.modules, "late_settings", module := types.ModuleType("late_settings"))

    def read():
        import late_settings

        return late_settings.number

    return read, in_attribute(module)[1]


def environment(patch):
    patch.setenv("PLUGIN_NUMBER", str(FIRST))
    return lambda: float(os.environ["PLUGIN_NUMBER"]), lambda value: patch.setenv("PLUGIN_NUMBER", str(value))


def cleared_cache(patch):
    read, write = in_attribute(argparse.Namespace())
    cached = functools.lru_cache(read)
    return cached, lambda value: (write(value), cached.cache_clear())


def compiled_function(source):
    space = {}
    exec(source, space)
    return space["function"]


def swapped_code(patch):
    """What IPython's `%autoreload` does to a helper."""
    helper = compiled_function(f"def function(): return {FIRST}")
    return helper, lambda v: setattr(helper, "__code__", compiled_function(f"def function(): return {v}").__code__)


def default_argument(patch):
    def read(number=FIRST):
        return number

    return read, lambda value: setattr(read, "__defaults__", (value,))


def closure(patch):
    number = FIRST

    def write(value):
        nonlocal number
        number = value

    return lambda: number, write


def global_name(patch):
    patch.setitem(globals(), "NUMBER", FIRST)
    return lambda: NUMBER, lambda value: globals().update(NUMBER=value)


def context_variable(patch):
    variable = ContextVar("number", default=FIRST)
    return variable.get, variable.set


def slot(patch):
    return in_attribute(type("Slotted", (), {"__slots__": ("number",)})())


def weakly_held(patch):
    box = type("Box", (), {})()
    reference = weakref.ref(box)
    return (lambda: reference().number), in_attribute(box)[1]


def outer_layer(patch):
    layer = nn.Linear(1, 1, bias=False).double().requires_grad_(False)
    layer.weight.fill_(FIRST)
    return lambda: layer(torch.ones(1, dtype=torch.float64))[0], layer.weight.fill_


def shared_memory(patch):
    array = np.array([0.0, FIRST])
    view = torch.from_numpy(array)
    return lambda: view[1], functools.partial(array.__setitem__, 1)


def text_file(patch):
    with open("number.txt", "w") as file:
        file.write(str(FIRST))

    def write(value):
        with open("number.txt", "w") as file:
            file.write(str(value))

    return lambda: float(np.loadtxt("number.txt")), write


# Each gives a function that reads the number, and one that edits it.
PLACES = {
    "parsed arguments": lambda patch: in_attribute(argparse.Namespace()),
    "an import within forward": imported_within,
    "a module's attribute": lambda patch: in_attribute(types.ModuleType("settings")),
    "the environment": environment,
    "a function's attribute": lambda patch: in_attribute(lambda: None),
    "a cleared cache": cleared_cache,
    "a helper's swapped code": swapped_code,
    "a default argument": default_argument,
    "a closure": closure,
    "a global": global_name,
    "another class": lambda patch: in_attribute(type("Settings", (), {})),
    "a slot": slot,
    "a weak reference": weakly_held,
    "a context variable": context_variable,
    "a dict": lambda patch: in_item({}, "number"),
    "a list": lambda patch: in_item([0], 0),
    "an array": lambda patch: in_item(np.zeros(2), 1),
    "a tensor": lambda patch: in_tensor(tensor(FIRST)),
    "a float32 tensor": lambda patch: in_tensor(torch.tensor(FIRST, dtype=torch.float32)),
    "an array under a tensor": shared_memory,
    "a layer's weight": outer_layer,
    "a file": text_file,
}


class Epidemic(popctrl.Dynamics):
    state_names, control_names, initial_state = ("S", "I", "R"), ("prevention", "contact"), (0.9, 0.1, 0.0)

    def __init__(self, extra=lambda x, u: 0):
        super().__init__()
        self.extra = extra

    def forward(self, x, u):
        s, i, r = x.unbind(-1)
        infections, recoveries = 0.9 * s * i * u[..., 1], (0.1 + self.extra(x, u)) * i
        return torch.stack([s - infections, i + infections - recoveries, r + recoveries], -1)


class Burden(popctrl.Cost):
    def __init__(self, extra=lambda x, u: 0):
        super().__init__()
        self.extra = extra

    def forward(self, x, u):
        return (10 + 50 * self.extra(x, u)) * x[..., 1] ** 2 + u[..., 0] ** 2


def as_rate(read):
    return lambda x, u: read() * u[..., 1]


def as_threshold(read):
    """R passes the threshold in the course of a run. Neither the start nor an example, whose S is below 1/2, does."""
    return lambda x, u: 10 * (x[..., 2] - (read() - 0.2)).clamp(min=0) * (x[..., 0] - 0.5).clamp(min=0)


def played(make, scenario, model):
    run = popctrl.simulate(scenario, make(model))
    return torch.cat([run.states.flatten(), run.controls.flatten(), run.costs.flatten()])


def best_constant(scenario, model):
    return popctrl.best_in_hindsight(scenario, ["constant"], starts=0)["constant"].trajectory.costs


def in_own_loop(scenario, model):
    return drive(popctrl.GPCSimplex(model, HORIZON), scenario, HORIZON)


# Each with how closely two searches must agree. Rounding moves the end of a search by more than it moves a step.
USES = {
    "fixed": (functools.partial(played, lambda model: popctrl.ConstantPolicy(model, [0.2, 0.8])), 1e-12),
    "gpc": (functools.partial(played, lambda model: popctrl.GPCSimplex(model, HORIZON)), 1e-12),
    "own loop": (in_own_loop, 1e-12),
    "planner": (functools.partial(played, lambda model: popctrl.Planner(model, HORIZON)), 1e-7),
    "comparator": (best_constant, 1e-7),
}


def assert_edit_is_followed(patch, place, use, edited, reading):
    read, write = PLACES[place](patch)
    extra, (result_of, tolerance) = reading(read), USES[use]

    def result():
        world = Epidemic(extra) if edited == "model" else Epidemic()
        cost = Burden(extra) if edited == "cost" else Burden()
        model = Epidemic(extra) if edited == "policy's model" else world
        return result_of(popctrl.Scenario(world, cost, HORIZON), model)

    before = result()
    write(np.random.default_rng(zlib.crc32(f"{place} {use}".encode())).uniform(0.205, 0.215))
    after = result()
    patch.setattr("popctrl.native.machine.is_switched_off", lambda: True)
    close(after, result(), tolerance)
    assert (after - before).abs().max() > 100 * tolerance


def drawn_cases():
    """Every place once, under a seeded choice of the rest."""
    rng = np.random.default_rng(0)
    ways = [("fixed", "model"), ("fixed", "cost"), ("gpc", "model"), ("gpc", "cost"), ("gpc", "policy's model")]
    for k, place in enumerate(rng.permutation(list(PLACES)).tolist()):
        yield place, *ways[k % len(ways)], (as_rate, as_threshold)[k % 2]


@pytest.mark.parametrize(("place", "use", "edited", "reading"), list(drawn_cases()))
def test_a_run_follows_an_edit(place, use, edited, reading, monkeypatch, empty_folder):
    assert_edit_is_followed(monkeypatch, place, use, edited, reading)


@pytest.mark.parametrize(
    ("use", "edited"), [("planner", "policy's model"), ("comparator", "model"), ("own loop", "policy's model")]
)
def test_searches_and_a_users_own_loop_follow_a_threshold(use, edited, monkeypatch):
    assert_edit_is_followed(monkeypatch, "parsed arguments", use, edited, as_threshold)


@pytest.mark.slow
@pytest.mark.parametrize("use", ["fixed", "gpc", "planner", "comparator"])
@pytest.mark.parametrize(("k", "place"), list(enumerate(PLACES)))
def test_every_use_follows_every_edit(k, place, use, monkeypatch, empty_folder):
    reading = (as_rate, as_threshold)[k // 2 % 2]
    assert_edit_is_followed(monkeypatch, place, use, ("model", "cost")[k % 2], reading)


def rolled_out(model, method):
    controls = torch.full((HORIZON, 2), 0.5, dtype=torch.float64, requires_grad=True)
    start = torch.eye(len(model.state_names), dtype=torch.float64)[:2].mean(0)
    states = popctrl.roll_out(model, start, controls, method=method)
    return torch.cat([states.flatten(), torch.autograd.grad(states.square().sum(), controls)[0].flatten()])


def test_a_module_that_is_kept_as_an_attribute_is_followed():
    class Configured(Epidemic):
        def __init__(self, settings):
            super().__init__(lambda x, u: self.settings.number)
            self.settings = settings

    settings = types.ModuleType("settings")
    for settings.number in (0.1, 0.3):
        written_out = Epidemic(lambda x, u: float(settings.number))
        close(rolled_out(Configured(settings), "native"), rolled_out(written_out, "loop"), 1e-13)


def test_a_forward_that_is_swapped_in_place_is_followed():
    class Edited(Epidemic):
        def forward(self, x, u):
            return Epidemic.forward(self, x, u)

    model = Edited()
    scenario = popctrl.Scenario(model, Burden(), HORIZON)
    before = USES["gpc"][0](scenario, model)
    Edited.forward.__code__ = (lambda self, x, u: (x + Epidemic.forward(self, x, u)) / 2).__code__
    written = type("Written", (Epidemic,), {"forward": lambda self, x, u: (x + Epidemic.forward(self, x, u)) / 2})()
    after = USES["gpc"][0](scenario, model)
    close(after, USES["gpc"][0](popctrl.Scenario(written, Burden(), HORIZON), written), 1e-13)
    assert (after - before).abs().max() > 0.01


@pytest.mark.parametrize("size", [3, 32])
def test_swapped_code_of_a_linear_system_is_neither_scanned_nor_stale(size, monkeypatch):
    model = popctrl.LDS(torch.eye(size).roll(1, 0) / 2, torch.ones(size, 2))
    before = rolled_out(model, "auto")
    monkeypatch.setattr(type(model).forward, "__code__", (lambda self, x, u: (x @ self.A + u @ self.B.T) / 2).__code__)
    close(rolled_out(model, "auto"), rolled_out(model, "loop"), 1e-13)
    assert (rolled_out(model, "auto") - before).abs().max() > 0.01


def test_an_edit_that_changes_only_the_gradient_is_followed():
    settings = argparse.Namespace(slope=1.0)

    class Surrogate(torch.autograd.Function):
        forward = staticmethod(lambda ctx, value: value / 4)
        backward = staticmethod(lambda ctx, gradient: settings.slope * gradient)

    model = Epidemic(lambda x, u: Surrogate.apply(u[..., 0]))
    before = rolled_out(model, "native")
    settings.slope = 3.0
    close(rolled_out(model, "native"), rolled_out(model, "loop"), 1e-13)
    assert (rolled_out(model, "native") - before).abs().max() > 0.01


def test_a_fit_follows_an_edit():
    settings = argparse.Namespace(share=1.0)

    class Partly(Epidemic):
        def __init__(self, rate):
            nn.Module.__init__(self)
            self.rate = rate

        def extra(self, x, u):
            return settings.share * self.rate

    controls = tensor([[0, 1]] * 15)
    states = popctrl.roll_out(Partly(0.1), tensor(Partly.initial_state), controls[1:], method="loop")
    records = popctrl.Records(tuple(map(str, range(15))), states, tensor([1] * 15), controls, False)
    for settings.share in (1.0, 0.5):
        close(popctrl.fit(Partly(0.15), records, ["rate"]).parameters["rate"], 0.1 / settings.share, 1e-8)


@pytest.mark.parametrize("where", ["attribute", "tensor", "global"])
@pytest.mark.parametrize("use", ["fixed", "gpc"])
def test_an_observer_may_change_a_model_for_a_while(where, use, monkeypatch):
    def result():
        model, settings = Epidemic(), argparse.Namespace(number=FIRST)
        if where == "tensor":
            model.number = tensor(FIRST)
        read, write = (
            in_tensor(model.number) if where == "tensor" else in_attribute(model if where == "attribute" else settings)
        )
        model.extra = as_rate(read)
        policy = popctrl.GPCSimplex(model, HORIZON) if use == "gpc" else popctrl.ConstantPolicy(model, [0.2, 0.8])
        observers = [lambda so_far: write(0.05 if 2 <= so_far.steps < 5 else FIRST)]
        return popctrl.simulate(popctrl.Scenario(model, Burden(), HORIZON), policy, observers).states

    compiled = result()
    monkeypatch.setattr("popctrl.native.machine.is_switched_off", lambda: True)
    close(compiled, result(), 1e-13)


def test_a_policy_may_try_out_values_of_a_global_within_a_step():
    read, write = in_attribute(argparse.Namespace())
    model, gaps = Epidemic(as_rate(read)), []

    class Trying(popctrl.ConstantPolicy):
        def observe(self, step):
            for value in (0.1, FIRST):
                write(value)
                with torch.enable_grad():
                    gaps.append((rolled_out(model, "native") - rolled_out(model, "loop")).abs().max())

    popctrl.simulate(popctrl.Scenario(Epidemic(), Burden(), 2), Trying(model, "idle"))
    assert len(gaps) >= 4 and max(gaps) < 1e-13
