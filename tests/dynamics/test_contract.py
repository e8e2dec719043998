"""The optional members of `Dynamics` take no name away from a plugin."""

import copy
import pickle

import pytest
import torch
from support import close, tensor
from torch import nn

import popctrl

OPTIONAL = ["dt", "substeps", "arrivals", "flows"]
HOLDERS = {
    "float": lambda model, name: setattr(model, name, 2.0),
    "buffer": lambda model, name: model.register_buffer(name, tensor(2.0)),
    "parameter": lambda model, name: setattr(model, name, nn.Parameter(tensor(2.0))),
}


class Decay(popctrl.Dynamics):
    """Its rate is a tenth of the attribute `name`."""

    state_names, control_names, initial_state = ("a", "b"), ("c", "d"), (1, 0)

    def __init__(self, name, hold):
        super().__init__()
        self.name = name
        hold(self, name)

    def moved(self, x):
        return getattr(self, self.name) / 10 * x[..., 0]

    def forward(self, x, u):
        return torch.stack([x[..., 0] - self.moved(x), x[..., 1] + self.moved(x)], -1)


class Counted(Decay):
    def arrivals(self, x, u):
        return torch.stack([0 * x[..., 0], self.moved(x)], -1)

    def flows(self, x, u):
        return {("a", "b"): self.moved(x)}


def run(model, cost="a", **options):
    scenario = popctrl.Scenario(model, popctrl.FormulaCost(model, cost), 4, **options)
    return popctrl.simulate(scenario, popctrl.ConstantPolicy(model))


def test_the_base_class_declares_and_documents_every_optional_member():
    for name in [*OPTIONAL, "unread_parameters"]:
        assert name in popctrl.Dynamics.__annotations__ and f"  {name}: " in popctrl.Dynamics.__doc__


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("name", OPTIONAL)
def test_a_plugin_may_have_a_parameter_of_an_optional_members_name(name, holder):
    model = Decay(name, HOLDERS[holder])
    for twin in (model, copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        close(run(twin).costs[0], [1, 0.8, 0.64, 0.512], 1e-15)
    close(run(model, "time").costs[0], (2 if name == "dt" else 1) * torch.arange(4), 0)
    assert run(model, population=10).states.shape == (1, 4, 2)
    with pytest.raises(popctrl.PopctrlError, match="does not say what flows"):
        run(model, observation=popctrl.Reports(new=["b"]))


@pytest.mark.parametrize("name", OPTIONAL)
def test_a_submodule_of_such_a_name_is_not_hidden(name):
    layer = nn.Identity()
    assert getattr(Decay(name, lambda model, name: setattr(model, name, layer)), name) is layer


@pytest.mark.parametrize("name", ["arrivals", "flows"])
def test_a_model_may_have_both_the_method_and_a_parameter_of_its_name(name):
    model, plain = Counted(name, HOLDERS["float"]), Counted("rate", HOLDERS["float"])
    popctrl.check_dynamics(model)
    options = {"population": 1000, "observation": popctrl.Reports(new=["b"])}
    assert run(model, **options).states.equal(run(plain, **options).states)


def test_flows_are_applied_once_in_each_substep():
    class Twice(Counted):
        def forward(self, x, u):
            return super().forward(super().forward(x, u), u)

        flows = Counted.flows

    model = Twice("rate", HOLDERS["float"])
    with pytest.raises(popctrl.PopctrlError, match=r"1 round\(s\)"):
        run(model, population=10**9)
    model.register_buffer("substeps", torch.tensor(2))
    close(run(model, population=10**9).costs[0], 0.64 ** torch.arange(4), 1e-4)
