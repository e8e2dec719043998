"""Torch's arithmetic, written in scalars. A rule has the name and the arguments of its operator in `torch.ops.aten`.

The tracer gives each result the shape and the type of torch's own, so a rule need not drop or keep axes.
Gradients come from autograd: the rules named `..._backward` are the operators that it calls.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from popctrl.native.graph import LIBRARY, ONE, Unsupported
from popctrl.native.symbols import Axes, Symbols, Value

Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Return a decorator that registers a function as the rule of these operators."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def _primitive(operation: str) -> Rule:
    return lambda a, *others: a.apply(operation, *others)


_SAME_NAME = {*LIBRARY, "mul", "neg", "abs", "sqrt", "lt", "le", "eq", "ne"} - {"rint"}
RULES |= {name: _primitive(name) for name in _SAME_NAME}
RULES |= {
    "add": lambda a, b, alpha=1: a + alpha * b,
    "sub": lambda a, b, alpha=1: a - alpha * b,
    "rsub": lambda a, b, alpha=1: b - alpha * a,
    "addcmul": lambda a, b, c, value=1: a + value * b * c,
    "addcdiv": lambda a, b, c, value=1: a + value * b / c,
    "reciprocal": lambda a: 1 / a,
    "rsqrt": lambda a: 1 / a.sqrt(),
    "exp2": lambda a: a.lift(2).apply("pow", a),
    "round": _primitive("rint"),
    "xlogy": lambda a, b: (a.equals(0) & a.lift(b).equals(b)).choose(0, a * a.lift(b).log()),
    "logaddexp": lambda a, b: a.equals(b).choose(a + math.log(2), a.maximum(b) + (-abs(a - b)).exp().apply("log1p")),
    # Tests and choices
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "isnan": Symbols.is_nan,
    "isinf": lambda a: abs(a).equals(math.inf),
    **dict.fromkeys(("sign", "sgn"), lambda a: (a > 0) - (a < 0)),
    "logical_not": lambda a: a.equals(0),
    "logical_and": _primitive("and"),
    "logical_or": _primitive("or"),
    "logical_xor": lambda a, b: a.differs(0).differs(a.lift(b).differs(0)),
    "where": lambda test, a, b: test.choose(a, b),
    "masked_fill": lambda a, mask, value: mask.choose(value, a),
    "fill": lambda a, value: a.lift(value),
    "zero": lambda a: a.lift(0),
    "heaviside": lambda a, at_zero: a.equals(0).choose(at_zero, a > 0),
    **dict.fromkeys(("maximum", "clamp_min"), Symbols.maximum),
    **dict.fromkeys(("minimum", "clamp_max"), Symbols.minimum),
    # Activations
    "sigmoid": lambda a: 1 / (1 + (-a).exp()),
    "sigmoid_backward": lambda grad, y: grad * (1 - y) * y,
    "tanh_backward": lambda grad, y: grad * (1 - y * y),
    "relu": lambda a: a.maximum(0),
    "threshold_backward": lambda grad, a, threshold: (a <= threshold).choose(0, grad),
    "hardtanh": lambda a, min_val=-1, max_val=1: a.maximum(min_val).minimum(max_val),
    "hardtanh_backward": lambda grad, a, low, high: ((a <= low) | (a >= high)).choose(0, grad),
    "leaky_relu": lambda a, slope=0.01: (a > 0).choose(a, a * slope),
    "leaky_relu_backward": lambda grad, a, slope, is_result: (a > 0).choose(grad, grad * slope),
    "silu": lambda a: a / (1 + (-a).exp()),
    "_softmax_backward_data": lambda grad, y, dim, dtype: (grad - (grad * y).sum(dim)) * y,
    "_log_softmax_backward_data": lambda grad, y, dim, dtype: grad - y.exp() * grad.sum(dim),
    # Reductions
    "sum": lambda a, dim=None, keepdim=False, dtype=None: a.sum(dim),
    "prod": lambda a, dim=None, keepdim=False, dtype=None: a.reduce(lambda x, y: x * y, dim, ONE),
    "amax": lambda a, dim=None, keepdim=False: a.reduce(Symbols.maximum, dim),
    "amin": lambda a, dim=None, keepdim=False: a.reduce(Symbols.minimum, dim),
    "any": lambda a, dim=None, keepdim=False: a.reduce(lambda x, y: x | y, dim),
    "all": lambda a, dim=None, keepdim=False: a.reduce(lambda x, y: x & y, dim, ONE),
    "cumsum": lambda a, dim, dtype=None: a.joined(list(itertools.accumulate(a.along(dim))), dim),
    "cumprod": lambda a, dim, dtype=None: a.joined(list(itertools.accumulate(a.along(dim), lambda x, y: x * y)), dim),
    "argmax": lambda a, dim=None, keepdim=False: extreme(a, dim, lambda x, y: x > y)[1],
    "argmin": lambda a, dim=None, keepdim=False: extreme(a, dim, lambda x, y: x < y)[1],
    # Products
    **dict.fromkeys(("mv", "dot"), lambda a, b: (a * b).sum(-1)),
    "addmv": lambda bias, a, b, beta=1, alpha=1: beta * bias + alpha * (a * b).sum(-1)[..., 0],
    **dict.fromkeys(("addmm", "baddbmm"), lambda bias, a, b, beta=1, alpha=1: beta * bias + alpha * _matmul(a, b)),
}


@rule("mm", "bmm")
def _matmul(a: Symbols, b: Symbols) -> Symbols:
    return (a[..., :, None, :] * b.like(b.numbers.swapaxes(-1, -2))[..., None, :, :]).sum(-1)[..., 0]


@rule("remainder")
def _remainder(a: Symbols, b: Value) -> Symbols:
    """Return the remainder with the sign of b, where fmod gives it that of a."""
    rest = a.apply("fmod", b)
    return (rest.differs(0) & (rest < 0).differs(a.lift(b) < 0)).choose(rest + b, rest)


@rule("floor_divide")
def _floor_divide(a: Symbols, b: Value) -> Symbols:
    """Divide as Python does, for which `1 // 0.1` is 9, though `1 / 0.1` rounds to 10."""
    rest = a.apply("fmod", b)
    whole = ((a - rest) / b).apply("rint") - (rest.differs(0) & (rest < 0).differs(a.lift(b) < 0))
    return a.lift(b).equals(0).choose(a / b, whole)


@rule("div")
def _div(a: Symbols, b: Value, rounding_mode: str | None = None) -> Symbols:
    if rounding_mode == "floor":
        return _floor_divide(a, b)
    return a / b if rounding_mode is None else (a / b).apply(rounding_mode)


@rule("pow")
def _pow(base: Value, exponent: Value) -> Value:
    """Return the power. Torch computes a few powers without `pow`, and so must we, to agree at 0 and at infinity."""
    if isinstance(exponent, Symbols):
        return exponent.lift(base).apply("pow", exponent)
    assert isinstance(base, Symbols)
    if exponent < 0 and -exponent in (0.5, 1, 2):
        return 1 / _pow(base, -exponent)
    if exponent in (0, 1, 2, 3):
        return math.prod([base] * int(exponent), start=base.lift(1))
    return base.sqrt() if exponent == 0.5 else base.apply("pow", exponent)


@rule("clamp")
def _clamp(a: Symbols, min: Value | None = None, max: Value | None = None) -> Symbols:
    a = a if min is None else a.maximum(min)
    return a if max is None else a.minimum(max)


@rule("lerp")
def _lerp(a: Symbols, b: Symbols, weight: Value) -> Symbols:
    return (abs(a.lift(weight)) < 0.5).choose(a + weight * (b - a), b - (b - a) * (1 - weight))


@rule("nan_to_num")
def _nan_to_num(a: Symbols, nan: float | None = None, high: float | None = None, low: float | None = None) -> Symbols:
    largest = float(np.finfo(float).max)
    finite = a.equals(math.inf).choose(largest if high is None else high, a)
    finite = a.equals(-math.inf).choose(-largest if low is None else low, finite)
    return a.is_nan().choose(nan or 0, finite)


@rule("softplus")
def _softplus(a: Symbols, beta: float = 1, threshold: float = 20) -> Symbols:
    return (a * beta > threshold).choose(a, (a * beta).exp().apply("log1p") / beta)


@rule("softplus_backward")
def _softplus_backward(grad: Symbols, a: Symbols, beta: float, threshold: float) -> Symbols:
    grown = (a * beta).exp()
    return (a * beta > threshold).choose(grad, grad * grown / (grown + 1))


@rule("silu_backward")
def _silu_backward(grad: Symbols, a: Symbols) -> Symbols:
    gate = 1 / (1 + (-a).exp())
    return grad * gate * (1 + a * (1 - gate))


@rule("elu")
def _elu(a: Symbols, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Symbols:
    return (a > 0).choose(a * scale, (a * input_scale).apply("expm1") * (alpha * scale))


@rule("elu_backward")
def _elu_backward(grad: Symbols, alpha: float, scale: float, inner: float, is_result: bool, a: Symbols) -> Symbols:
    below = a + alpha * scale if is_result else alpha * scale * (a * inner).exp()
    return (a <= 0).choose(grad * inner * below, grad * scale)


def _normal_cdf(a: Symbols, approximate: str) -> Symbols:
    if approximate != "none":
        raise Unsupported("uses the approximate gelu")
    return 0.5 * (1 + (a * math.sqrt(0.5)).apply("erf"))


RULES["gelu"] = lambda a, approximate="none": a * _normal_cdf(a, approximate)
RULES["gelu_backward"] = lambda grad, a, approximate="none": (
    grad * (_normal_cdf(a, approximate) + a * (-0.5 * a * a).exp() / math.sqrt(2 * math.pi))
)


@rule("_softmax")
def _softmax(a: Symbols, dim: int, half_to_float: bool) -> Symbols:
    grown = (a - a.reduce(Symbols.maximum, dim)).exp()
    return grown / grown.sum(dim)


@rule("_log_softmax")
def _log_softmax(a: Symbols, dim: int, half_to_float: bool) -> Symbols:
    shifted = a - a.reduce(Symbols.maximum, dim)
    return shifted - shifted.exp().sum(dim).log()


@rule("logsumexp")
def _logsumexp(a: Symbols, dim: Axes, keepdim: bool = False) -> Symbols:
    top = a.reduce(Symbols.maximum, dim)
    top = abs(top).equals(math.inf).choose(0, top)
    return (a - top).exp().sum(dim).log() + top


@rule("mean")
def _mean(a: Symbols, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> Symbols:
    total = a.sum(dim)
    return total / (a.numbers.size / total.numbers.size)


@rule("var")
def _var(a: Symbols, dim: Axes = None, correction: float | None = None, keepdim: bool = False) -> Symbols:
    centred = a - _mean(a, dim)
    total = (centred * centred).sum(dim)
    return total / (a.numbers.size / total.numbers.size - (1 if correction is None else correction))


RULES["std"] = lambda *arguments, **options: _var(*arguments, **options).sqrt()


@rule("native_layer_norm")
def _layer_norm(
    a: Symbols, shape: Sequence[int], weight: Symbols | None, bias: Symbols | None, eps: float
) -> tuple[Symbols, Symbols, Symbols]:
    """Return the result, and for the backward pass the mean and the reciprocal of the standard deviation."""
    axes = range(-len(shape), 0)
    mean, scale = _mean(a, axes), 1 / (_var(a, axes, 0) + eps).sqrt()
    return (a - mean) * scale * (1 if weight is None else weight) + (0 if bias is None else bias), mean, scale


@rule("native_layer_norm_backward")
def _layer_norm_backward(
    grad: Symbols, a: Symbols, shape: Sequence[int], mean: Symbols, scale: Symbols, weight: Symbols | None, *rest: Any
) -> tuple[Symbols, ...]:
    """Return the gradients in `a`, the weight and the bias, as far as the last argument marks them as wanted."""
    axes, normal, inner = range(-len(shape), 0), (a - mean) * scale, grad * (1 if weight is None else weight)
    of_input = scale * (inner - _mean(inner, axes) - normal * _mean(inner * normal, axes))
    of_weight, of_bias = (a.like(part.numbers.reshape(-1, *shape)).sum(0) for part in (grad * normal, grad))
    return tuple(itertools.compress((of_input, of_weight, of_bias), rest[-1]))


@rule("linalg_vector_norm")
def _norm(a: Symbols, ord: float = 2, dim: Axes = None, keepdim: bool = False, dtype: object = None) -> Value:
    if ord == math.inf:
        return abs(a).reduce(Symbols.maximum, dim)
    if not 0 < ord < math.inf:
        raise Unsupported(f"uses a norm of order {ord}")
    return _pow(a.lift(_pow(abs(a), ord)).sum(dim), 1 / ord)


def extreme(a: Symbols, dim: int | None, beats: Callable[[Symbols, Symbols], Symbols]) -> tuple[Symbols, Symbols]:
    """Return the best value and its index. The first among equals wins, and NaN beats every number."""
    best, *others = a.like(a.numbers.ravel()).along(0) if dim is None else a.along(dim)
    place = best.like(np.zeros(best.shape))
    for k, other in enumerate(others, 1):
        wins = beats(other, best) | (other.is_nan() & best.equals(best))
        best, place = wins.choose(other, best), wins.choose(k, place)
    return best, place


def _max_or_min(combine: Callable[[Symbols, Symbols], Symbols], beats: Callable[[Symbols, Symbols], Symbols]) -> Rule:
    return lambda a, dim=None, keepdim=False: a.reduce(combine) if dim is None else extreme(a, dim, beats)


RULES["max"] = _max_or_min(Symbols.maximum, lambda x, y: x > y)
RULES["min"] = _max_or_min(Symbols.minimum, lambda x, y: x < y)


@rule("sort")
def _sort(a: Symbols, dim: int = -1, descending: bool = False, stable: bool | None = None) -> tuple[Symbols, Symbols]:
    """Sort by odd-even transposition, which is stable and has no branch. NaN counts as the greatest value."""
    values = a.along(dim)
    places = [value.like(np.zeros(value.shape)) + k for k, value in enumerate(values)]
    for turn in range(len(values)):
        for k in range(turn % 2, len(values) - 1, 2):
            low, high = (values[k + 1], values[k]) if descending else (values[k], values[k + 1])
            swap = (low > high) | (low.is_nan() & high.equals(high))
            for row in (values, places):
                row[k], row[k + 1] = swap.choose(row[k + 1], row[k]), swap.choose(row[k], row[k + 1])
    return a.joined(values, dim), a.joined(places, dim)
