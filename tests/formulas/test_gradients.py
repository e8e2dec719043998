"""A branch that is not taken has no say in a formula's gradient, and a root has a finite slope at 0."""

import pytest
import torch
from support import close, tensor

import popctrl
from popctrl.formulas.formula import Formula, Names


def value_and_slope(text, a, **more):
    a = tensor(a).requires_grad_()
    values = {"a": a} | {name: tensor(value) for name, value in more.items()}
    value = Formula.of("key", text, Names(list(values), ["a"]))(values)
    return value.detach(), torch.autograd.grad(value.sum(), a)[0]


@pytest.mark.parametrize(
    ("text", "values", "slopes"),
    [
        ("where(a > 1, (a - 1)^1.5, 0)", [0, 8], [0, 3]),
        ("where(a <= 1, a, sqrt(a - 1))", [0, 2], [1, 0.25]),
        ("where(a > 0, 5 / a, 2 * a)", [0, 1], [2, -0.2]),
        ("where(a > -1, where(a > 4, log(a - 4), -a), log(-a - 1))", [0, 0], [-1, 1]),
        ("where(log(a) > 0, a, 0)", [0, 5], [0, 1]),
        ("min(5 / a, 7)", [7, 1], [0, -0.2]),
        ("max(log(a / 5), -3, a - 9)", [-3, 0], [0, 0.2]),
        ("min(exp(1000 * (5 - a)), 2)", [2, 1], [0, -1000]),
    ],
)
def test_only_the_taken_branch_has_a_say(text, values, slopes):
    value, slope = value_and_slope(text, [0, 5])
    close(value, values, 1e-12)
    close(slope, slopes, 1e-12)


def test_a_taken_branch_without_a_gradient_is_not_hidden():
    assert not value_and_slope("where(a < 1, log(a), 0)", [0])[1].isfinite().any()


def test_a_sum_within_a_branch_passes_the_gradient_to_every_group():
    value, slope = value_and_slope("sum(where(a > 1, sqrt(a - 1) * sum(a), 0))", [[0.5, 5], [0, 0.5]])
    close(value, [[11], [0]], 1e-12)
    close(slope, [[2, 2 + 5.5 / 4], [0, 0]], 1e-12)


@pytest.mark.parametrize("text", ["sqrt(a)", "a^0.5", "a^p"])
def test_a_root_rises_steeply_from_zero(text):
    value, slope = value_and_slope(text, [0, 4], p=0.5)
    close(value, [0, 2], 0)
    assert 1000 < slope[0] < torch.inf and slope[1] == 0.25


def test_compiled_code_has_the_gradient_of_finite_differences():
    rates = {"x": "where(x > 2, -sqrt(x - 2), u) + min(1 / y, 0.1)", "y": "sqrt(y) * 0.1 + where(x > 1, u * x, 0)"}
    model = popctrl.Equations({"x": 0.2, "y": 0}, {"u": [0, 1]}, rates, on_simplex=False)

    def end(controls, method):
        return popctrl.roll_out(model, tensor([0.2, 0]), controls, method=method)[..., -1, :].sum(-1)

    controls, steps = torch.full((8, 1), 0.37, dtype=torch.float64), 1e-6 * torch.eye(8).double().unsqueeze(-1)
    expected = (end(controls + steps, "loop") - end(controls - steps, "loop")) / (2 * steps.sum((1, 2)))
    for method in ("loop", "native"):
        close(torch.autograd.grad(end(controls.requires_grad_(), method), controls)[0][:, 0], expected, 1e-7)
