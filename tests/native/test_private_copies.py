"""Other parameters go into a private copy of a model, so that neither threads nor the model itself can mix them up."""

import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import pytest
import torch
from support import close, tensor
from torch import nn

import popctrl

START, CONTROLS = tensor([0.9, 0.1, 0]), tensor([[0.2, 0.8]] * 10)
BETAS = [0.2 + 0.05 * t for t in range(10)]


@pytest.fixture(params=["compiled", "plain"])
def either_way(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr("popctrl.native.machine.is_switched_off", lambda: True)


@pytest.fixture
def restless_threads():
    """Threads take turns so often that each meets whatever another has left half done."""
    usual = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(usual)


def total(model, policy=None):
    scenario = popctrl.Scenario(model, popctrl.WeightedCost(model, quadratic={"I": 10, "prevention": 1}), 10)
    return popctrl.simulate(scenario, policy or popctrl.GPCSimplex(model, 10)).total_cost


@pytest.mark.parametrize("inputs", [None, {"beta": BETAS}])
def test_threads_may_share_a_model(inputs, either_way, restless_threads, nothing_compiled):
    model = popctrl.with_inputs(popctrl.SIR(), inputs)
    own = model.beta, float(model.beta)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(total, [model] * 4))
    assert found == [total(popctrl.with_inputs(popctrl.SIR(), inputs))] * 4
    assert model.beta is own[0] and float(model.beta) == own[1]


def test_threads_may_give_one_model_different_parameters(either_way, restless_threads, nothing_compiled):
    model, betas = popctrl.SIR(), tensor(BETAS[:8]).reshape(4, 2, 1)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda pair: popctrl.roll_out(model, START, CONTROLS, parameters={"beta": pair}), betas))
    for states, beta in zip(torch.cat(found), BETAS, strict=False):
        close(states, popctrl.roll_out(popctrl.SIR(beta=beta), START, CONTROLS, method="loop"), 1e-14)


class Epidemic(popctrl.Dynamics):
    state_names, control_names, initial_state = ("S", "I", "R"), ("prevention", "contact"), (0.9, 0.1, 0.0)

    def __init__(self, beta=0.4):
        super().__init__()
        self.beta = beta

    def rate(self, x):
        return self.beta

    def forward(self, x, u):
        s, i, r = x.unbind(-1)
        infections = self.rate(x) * s * i * u[..., 1]
        return torch.stack([s - infections, i + infections - 0.03 * i, r + 0.03 * i], -1)


def test_no_call_meets_the_shared_model_with_other_parameters():
    model, seen = Epidemic(), set()
    # The model is reached through an iterator, which no copy can follow.
    watch = partial(next, (seen.add(repr(model.beta)) for _ in iter(int, 1)))
    model.register_forward_hook(lambda *_: watch())
    for method in ("native", "loop"):
        popctrl.roll_out(model, START, CONTROLS, method=method, parameters={"beta": tensor(BETAS)})
    assert seen == {"0.4"}


class Halving(Epidemic):
    def rate(self, x):
        beta = self.beta
        beta *= 0.5  # harmless on a float
        return beta


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("make", [lambda model: popctrl.GPCSimplex(model, 10), popctrl.BestResponse])
def test_a_model_that_edits_its_input_in_place_leaves_the_schedule_alone(make, either_way):
    model = popctrl.with_inputs(Halving(), {"beta": BETAS})
    written_out = popctrl.with_inputs(Epidemic(), {"beta": [beta / 2 for beta in BETAS]})
    close([total(model, make(model)) for _ in range(3)], [total(written_out, make(written_out))] * 3, 1e-12)


def test_a_fitted_parameter_may_be_edited_in_place_too(either_way):
    states = popctrl.roll_out(Epidemic(0.3), START, CONTROLS[1:], method="loop")
    records = popctrl.Records(tuple(map(str, range(10))), states, tensor([1] * 10), CONTROLS, False)
    close(popctrl.fit(Halving(), records, ["beta"]).parameters["beta"], 0.6, 1e-8)


@pytest.mark.filterwarnings("ignore:.*changes its parameters in place")
def test_a_tensor_that_is_edited_in_place_is_a_copy(either_way):
    model, betas = Halving(tensor(0.4)), tensor(BETAS)
    states = popctrl.roll_out(model, START, CONTROLS, parameters={"beta": betas})
    close(states, popctrl.roll_out(Epidemic(), START, CONTROLS, parameters={"beta": tensor(BETAS) / 2}), 1e-14)
    assert betas.tolist() == BETAS and model.beta == 0.4


def by_closure(model):
    model.rate = lambda x: model.beta


def by_default(model):
    model.rate = lambda x, own=model: own.beta


def by_bound_method(model):
    forward = model.forward
    model.forward = lambda x, u: forward(x, u)


def by_partial(model):
    model.rate = partial(Epidemic.rate, model)


def by_global(model):
    model.rate = eval("lambda x: model.beta", {"model": model, "__name__": "notebook"})


def by_helper_object(model):
    helper = type("Helper", (), {"__call__": lambda self, x: self.owners[0].beta})()
    helper.owners, model.rate = (model,), helper


@pytest.mark.parametrize("method", ["native", "loop"])
@pytest.mark.parametrize("refer", [by_closure, by_default, by_bound_method, by_partial, by_global, by_helper_object])
def test_a_model_that_refers_to_itself_reads_the_parameters_of_its_copy(refer, method):
    refer(model := Epidemic())
    expected = popctrl.roll_out(Epidemic(0.7), START, CONTROLS, method="loop")
    close(popctrl.roll_out(model, START, CONTROLS, method=method, parameters={"beta": tensor(0.7)}), expected, 1e-14)


class Layered(Epidemic):
    def __init__(self, held):
        super().__init__()
        self.held = held

    def rate(self, x):
        return self.beta * self.held(x).sigmoid()[..., 0] if callable(self.held) else self.beta


def layer():
    linear = nn.Linear(3, 1).double().requires_grad_(False)
    linear.weight.copy_(tensor([[0.5, -1, 2]]))
    linear.bias.zero_()
    return linear


class Unconvertible:
    def __array__(self):
        raise RuntimeError("no array")


@pytest.mark.filterwarnings("ignore:.*torch.jit.*")
@pytest.mark.parametrize("inputs", [None, {"beta": BETAS}])
@pytest.mark.parametrize(
    ("make", "equivalent", "cause"),
    [
        (lambda: torch.jit.script(layer()), layer(), "holds a TorchScript module"),
        (lambda: torch.jit.trace(layer(), START[None]), layer(), "holds a TorchScript module"),
        (lambda: torch.eye(2).to_sparse(), None, "holds a Tensor that cannot be watched"),
        (Unconvertible, None, "holds a Unconvertible that cannot be watched"),
        (lambda: list(range(30_000)), None, "holds over 20,000 objects"),
    ],
)
def test_a_model_that_cannot_be_recorded_takes_the_plain_loop(make, equivalent, cause, inputs):
    model = popctrl.with_inputs(Layered(make()), inputs)
    with pytest.warns(popctrl.PopctrlWarning, match=f"slower plain loop: it {cause}"):
        found = total(model)
    close(found, total(popctrl.with_inputs(Layered(equivalent), inputs)), 1e-12)


def test_a_hook_that_keeps_a_log_sees_every_step():
    model, log = Epidemic(), []
    model.register_forward_hook(lambda module, inputs, after: log.append(after))
    with warnings.catch_warnings(record=True):
        states = popctrl.roll_out(model, START, CONTROLS)
    assert torch.cat(log[-10:]).equal(states[1:])
