"""Compiled code against torch itself: each operator alone, and random models built from them."""

import math

import numpy as np
import pytest
import torch
from support import tensor
from torch import nn
from torch.nn import functional as F

import popctrl
from popctrl.native.compiler import compile_for
from popctrl.native.rules import RULES
from popctrl.rollout.problem import Problem
from popctrl.rollout.programs import PULLBACK, PULLBACK_OPERANDS

ORDER = torch.tensor([2, 0, 2])
MATRIX = tensor([[0.5, -1, 0.2], [0.3, 0.8, 0], [-0.4, 0.1, 1.5]])


def filled(a, b):
    result = torch.zeros_like(a)
    result[..., 0] = b[..., 1] * a[..., 2]
    result[..., 1:] += a[..., :2]
    result[..., ORDER[:2]] *= 2
    return result


def cleared(a, b):
    result = a * b
    result[..., 0].zero_()
    result[..., 1].fill_(0.25)
    return result


def outer(a, b):
    return a.unsqueeze(-1) * b.unsqueeze(-2)


def rows(function):
    """For an operator that takes no batch."""
    return lambda a, b: torch.stack([function(p, q) for p, q in zip(a, b, strict=True)])


def spread(values, like):
    return values.unsqueeze(-1).expand_as(like)


def of_one(function):
    return lambda a, b: function(a)


def of_row(function):
    return lambda a, b: spread(function(a, -1), a)


UNARY = """abs acos acosh asin asinh atan atanh ceil cos cosh erf erfc exp exp2 expm1 floor log log10 log1p log2 neg
    reciprocal relu round rsqrt sigmoid sign sin sinh sqrt square tan tanh trunc nan_to_num"""
BINARY = "add sub mul div pow atan2 hypot maximum minimum logaddexp xlogy fmod remainder rsub"
TESTS = "lt le gt ge eq ne logical_and logical_or logical_xor"
ACTIVATIONS = "softplus elu gelu silu leaky_relu hardtanh"
# Each maps two tensors of shape (rows, 3) to a third.
OPERATORS = {
    **{name: of_one(getattr(torch, name)) for name in UNARY.split()},
    **{name: getattr(torch, name) for name in BINARY.split()},
    **{name: lambda a, b, name=name: getattr(torch, name)(a, b) * a for name in TESTS.split()},
    **{name: of_one(getattr(F, name)) for name in ACTIVATIONS.split()},
    **{name: of_row(getattr(torch, name)) for name in ("sum", "mean", "amax", "amin", "logsumexp", "var", "std")},
    **{f"power {p}": lambda a, b, p=p: a**p for p in (-2, -1, -0.5, 0, 0.5, 1, 2, 3, 1.7)},
    **{f"norm {p}": lambda a, b, p=p: spread(torch.linalg.vector_norm(a, p, -1), a) for p in (1, 2, 3, math.inf)},
    "power of a number": lambda a, b: 1.5**a,
    "floor division": lambda a, b: a.div(0.1, rounding_mode="floor") * b + a.detach() // b.detach(),
    "addcmul": lambda a, b: torch.addcmul(a, a, b, value=2) + torch.addcdiv(a, b, 1 + b * b, value=3),
    "lerp": lambda a, b: torch.lerp(a, b, 0.3) + torch.lerp(a, b, b),
    "clamp": lambda a, b: a.clamp(-0.5, 0.6) + b.clamp(min=0) + b.clamp_max(1) + b.clamp_min(0.1),
    "clamp by tensors": lambda a, b: a.clamp(max=b),
    "where": lambda a, b: torch.where((a > b) & ~(b < 0) | (a == 0), a * a, b),
    "masked_fill": lambda a, b: a.masked_fill(a.isnan() | b.isinf(), 2.0),
    "heaviside": lambda a, b: torch.heaviside(a.detach(), b.detach()) * b,
    "any and all": lambda a, b: spread((a > 0).any(-1), a) * b + spread((b > 0).all(-1), a) * a,
    "softmax": lambda a, b: a.softmax(-1),
    "log_softmax": lambda a, b: a.log_softmax(-1),
    "max": lambda a, b: spread(a.max(-1).values + b.min(-1).values, a),
    "argmax": lambda a, b: a.gather(-1, spread(b.argmax(-1), a)) * spread(b.argmin(-1), a),
    "sort": lambda a, b: a.sort(dim=-1, stable=True).values + b.sort(dim=-1, descending=True, stable=True).values,
    "cumsum": lambda a, b: a.cumsum(-1),
    "prod": lambda a, b: spread(a.prod(-1), a),
    "cumprod": lambda a, b: a.cumprod(-1),
    "matmul": lambda a, b: a @ MATRIX.T + (outer(a, b) @ b.unsqueeze(-1)).squeeze(-1),
    "einsum": lambda a, b: torch.einsum("...i,ij,...j->...j", a, MATRIX, b),
    "linear": lambda a, b: F.linear(a, MATRIX, MATRIX[0]),
    "mv and dot": rows(lambda a, b: MATRIX.mv(a) * a.dot(b) + torch.addmv(a, MATRIX, b)),
    "baddbmm": lambda a, b: torch.baddbmm(a[..., None], outer(a, b), b[..., None])[..., 0],
    "triangles": lambda a, b: (outer(a, b).tril() + outer(b, b).triu(1) + torch.diag_embed(a)).sum(-1),
    "diagonal": lambda a, b: outer(a, b).diagonal(0, -2, -1),
    "index": lambda a, b: a[..., ORDER] + b.index_select(-1, ORDER) + b[..., [1, 1, 0]],
    "block_diag": rows(lambda a, b: torch.block_diag(a[0], outer(b[1:], a[1:])).sum(-1)),
    "index_add": lambda a, b: a.index_add(-1, ORDER, b),
    "index_copy": lambda a, b: a.index_copy(-1, ORDER[:2], b[..., :2]),
    "gather": lambda a, b: a.gather(-1, ORDER.expand_as(a)) + a.scatter_add(-1, ORDER.expand_as(a), b),
    "stack": lambda a, b: torch.stack(a.unbind(-1)[::-1], -1) + torch.cat([a[..., 1:], b[..., :1]], -1),
    "roll": lambda a, b: a.roll(1, -1) - b.flip(-1) + b[..., :1].repeat(1, 3),
    "pad": lambda a, b: F.pad(a[..., 1:], (1, 0), value=0.5),
    "assignment": filled,
    "zero and fill": cleared,
    "triangular solve": lambda a, b: torch.linalg.solve_triangular(MATRIX.tril(), a[..., None], upper=False)[..., 0],
}
# Torch raises an error for a singular matrix, and gives what LAPACK happens to for one that is not finite. So these
# stay out of the random models, and `test_linear_algebra.py` has their extremes.
OF_FINITE_VALUES = {
    "solve": lambda a, b: torch.linalg.solve(MATRIX + outer(a, b), a) + torch.linalg.solve(MATRIX, b.T).T,
    "solve for a matrix": lambda a, b: torch.linalg.solve(MATRIX + outer(a, b), outer(b, a)[..., :2]).prod(-1),
    "solve from the right": lambda a, b: torch.linalg.solve(MATRIX + outer(a, b), b[:, None], left=False)[:, 0],
    "inv": lambda a, b: torch.linalg.inv(MATRIX + outer(a, b))[..., 0],
    "matrix_exp": lambda a, b: torch.linalg.matrix_exp(MATRIX - outer(a, b))[..., 0],
    "layer_norm": lambda a, b: F.layer_norm(a, [3]) + F.layer_norm(outer(a, b), [3, 3], MATRIX, MATRIX.T)[..., 0],
    "layer_norm's weights": rows(lambda a, b: F.layer_norm(outer(a, b) + MATRIX, [3], b, a, 0.1)[0]),
}
SPECIAL = [0.0, 1.0, -1.0, 0.5, math.inf, -math.inf, math.nan]


class Applied(popctrl.Dynamics):
    state_names, control_names = ("a", "b", "c"), ("d", "e", "f")

    def __init__(self, function):
        super().__init__()
        self.function = function

    def forward(self, x, u):
        return self.function(x, u)


def assert_native_equals_loop(model, start, controls, rng):
    weights = tensor(rng.normal(size=(len(start), controls.shape[-2] + 1, start.shape[-1])))

    def rolled_out(method):
        leaves = [start.clone().requires_grad_(), controls.clone().requires_grad_(), *model.parameters()]
        states = popctrl.roll_out(model, *leaves[:2], method=method)
        return states, *torch.autograd.grad((states * weights).sum(), leaves, materialize_grads=True)

    for ours, theirs in zip(rolled_out("native"), rolled_out("loop"), strict=True):
        torch.testing.assert_close(ours, theirs, atol=1e-10, rtol=1e-10, equal_nan=True)


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("special", [0, 0.4])
def test_an_operator_equals_torchs(name, special):
    rng = np.random.default_rng(0)
    values = np.where(rng.random((2, 203, 3)) < special, rng.choice(SPECIAL, (2, 203, 3)), rng.normal(size=(2, 203, 3)))
    assert_native_equals_loop(Applied(OPERATORS[name]), tensor(values[0]), tensor(values[1, :, None]), rng)


@pytest.mark.parametrize("name", OF_FINITE_VALUES)
def test_an_operator_of_finite_values_equals_torchs(name):
    rng = np.random.default_rng(0)
    start, controls = tensor(rng.normal(size=(203, 3))), tensor(rng.normal(size=(203, 1, 3)))
    assert_native_equals_loop(Applied(OF_FINITE_VALUES[name]), start, controls, rng)


def test_no_rule_goes_untested(monkeypatch):
    used = set()
    for name, rule in RULES.items():
        monkeypatch.setitem(RULES, name, lambda *a, name=name, rule=rule, **k: used.add(name) or rule(*a, **k))
    start = torch.ones(1, 3, dtype=torch.float64)
    given = Problem.broadcast(Applied(None), start, start[None], None, None, None).operands()
    for operator in (OPERATORS | OF_FINITE_VALUES).values():
        model = Applied(operator)
        model.unlike_any_compiled_before = object()
        # This records the step and its backward pass, and makes no machine code.
        compile_for(PULLBACK, [model, ("controls",)], (*given, *PULLBACK_OPERANDS), [*given.values(), start, start])
    assert " ".join(sorted(set(RULES) - used)) == ""


class Random(popctrl.Dynamics):
    """A few random operators, each on two earlier results. Squashing keeps rounding from growing without bound."""

    state_names, control_names = ("a", "b", "c"), ("d", "e")

    def __init__(self, rng):
        super().__init__()
        self.layer = nn.Linear(2, 3, dtype=torch.float64)
        self.scale = nn.Parameter(tensor(rng.normal(size=3)))
        self.rate = rng.random()
        with torch.no_grad():
            for parameter in self.layer.parameters():
                parameter.copy_(tensor(rng.normal(size=parameter.shape)))
        names = rng.choice(list(OPERATORS), rng.integers(2, 7))
        self.steps = [(OPERATORS[name], *map(int, rng.integers(0, 3 + k, 2))) for k, name in enumerate(names)]

    def forward(self, x, u):
        values = [x, self.layer(u), x * self.scale + u[..., :1]]
        for operator, first, second in self.steps:
            values.append(operator(values[first], values[second]))
        return self.rate * x + sum(value.atan() for value in values[3:]) / 5


@pytest.mark.parametrize("seed", range(60))
def test_a_random_model_equals_the_loop(seed):
    """About one model in 250 does not: it sits on a jump, or torch's own gradient at NaN depends on the batch."""
    rng, replicates, steps = np.random.default_rng(seed), (1, 3, 11)[seed % 3], 1 + seed // 10
    start = rng.normal(size=(replicates, 3))
    if seed % 2:
        start[0, 0] = rng.choice(SPECIAL)
    assert_native_equals_loop(Random(rng), tensor(start), tensor(rng.normal(size=(replicates, steps, 2))), rng)
