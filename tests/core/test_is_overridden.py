import functools

import pytest
from torch import nn

from popctrl import SIR, ControlSet, Dials
from popctrl.core.overrides import is_overridden


def test_an_inherited_method_is_not_overridden():
    class Renamed(SIR):
        state_names = ("a", "b", "c")

    assert not is_overridden(Renamed(), "forward", SIR)
    assert not is_overridden(Dials([0], [1]), "is_box", ControlSet)


def test_a_subclass_an_instance_and_another_class_override():
    class Still(SIR):
        def forward(self, x, u):
            return x

    patched = SIR()
    patched.forward = lambda x, u: x
    assert all(is_overridden(model, "forward", SIR) for model in (Still(), patched, nn.Identity()))
    assert not is_overridden(Still(), "arrivals", SIR)


def test_a_function_assigned_to_the_class_overrides(monkeypatch):
    monkeypatch.setattr(SIR, "forward", functools.wraps(SIR.forward)(lambda self, x, u: x))
    assert is_overridden(SIR(), "forward", SIR)


def test_a_call_of_its_own_overrides_forward():
    class Called(SIR):
        def __call__(self, x, u):
            return x

    assert is_overridden(Called(), "forward", SIR)


@pytest.mark.parametrize(
    "register",
    [
        nn.Module.register_forward_hook,
        nn.Module.register_forward_pre_hook,
        nn.Module.register_full_backward_hook,
        nn.Module.register_full_backward_pre_hook,
        lambda model, hook: nn.modules.module.register_module_forward_hook(hook),
    ],
)
def test_a_hook_overrides_forward_until_it_is_removed(register):
    model = SIR()
    with register(model, lambda *_: None):
        assert is_overridden(model, "forward", SIR)
        assert not is_overridden(model, "arrivals", SIR)
    assert not is_overridden(model, "forward", SIR)
