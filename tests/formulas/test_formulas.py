import math
import pickle
import random

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import close, tensor

from popctrl.core.errors import SettingError
from popctrl.formulas.formula import Formula, Names, constant

NAMES = Names(["a", "b", "lambda", "in", "I_0-4"])
COMPARISON, SUM, PRODUCT, SIGN, POWER, ATOM = range(6)
BINARY = {
    "+": (SUM, torch.add),
    "-": (SUM, torch.sub),
    "*": (PRODUCT, torch.mul),
    "/": (PRODUCT, torch.div),
    "^": (POWER, torch.pow),
    "**": (POWER, torch.pow),
    "<": (COMPARISON, lambda a, b: (a < b).double()),
    ">=": (COMPARISON, lambda a, b: (a >= b).double()),
    "!=": (COMPARISON, lambda a, b: (a != b).double()),
}
CALLS = {
    **{name: (1, getattr(torch, name)) for name in ("exp", "log", "sqrt", "sin", "cos", "abs", "sigmoid")},
    "min": (2, torch.minimum),
    "max": (3, lambda a, b, c: a.maximum(b).maximum(c)),
    "where": (3, lambda test, a, b: torch.where(test != 0, a, b)),
}


def value_of(text, **values):
    return Formula.of("key", text, NAMES)({name: tensor(value) for name, value in values.items()})


@torch.no_grad()
def differences(text, values, step=1e-6):
    """The central difference in each name, for a formula whose entries do not depend on each other."""
    formula = Formula.of("key", text, NAMES)
    moved = [[formula(values | {name: value + way}) for way in (step, -step)] for name, value in values.items()]
    return torch.stack([(up - down) / (2 * step) for up, down in moved])


def random_formula(rng, values, depth):
    """Its text with no more brackets than it needs, how tightly that binds, and its value in plain torch."""

    def operand(at_least):
        text, binding, value = random_formula(rng, values, depth - 1)
        return (text if binding >= at_least else f"({text})"), value

    kind = rng.choice(["name", "number"] if depth == 0 else ["binary"] * 4 + ["call", "call", "minus", "name"])
    if kind == "name":
        name = rng.choice(list(values))
        return (name if name.isidentifier() else f"`{name}`"), ATOM, values[name]
    if kind == "number":
        text = rng.choice(["2", "3.", ".5", "1.25", "1e-1", "2E0"])
        return text, ATOM, tensor(float(text))
    if kind == "minus":
        text, value = operand(SIGN)
        return f"-{text}", SIGN, -value
    if kind == "call":
        name = rng.choice(list(CALLS))
        texts, arguments = zip(*(operand(COMPARISON) for _ in range(CALLS[name][0])), strict=True)
        return f"{name}({', '.join(texts)})", ATOM, CALLS[name][1](*arguments)
    sign = rng.choice(list(BINARY))
    binding, apply = BINARY[sign]
    needs = {COMPARISON: (SUM, SUM), POWER: (ATOM, SIGN)}.get(binding, (binding, binding + 1))
    (left, a), (right, b) = map(operand, needs)
    return rng.choice(["", " "]).join([left, sign, right]), binding, apply(a, b)


@pytest.mark.parametrize("seed", range(4))
def test_random_formulas_equal_plain_torch_in_value_and_gradient(seed):
    rng, compared = random.Random(seed), 0
    for _ in range(150):
        values = {name: tensor([rng.uniform(-1, 3) for _ in range(5)]).requires_grad_() for name in NAMES.plain}
        text, _, expected = random_formula(rng, values, 4)
        try:
            actual = tensor(Formula.of("key", text, NAMES)(values))
        except SettingError as error:  # a part without names, such as log(-2)
            assert "this gives" in str(error), text
            continue
        torch.testing.assert_close(actual, expected, rtol=1e-9, atol=1e-12, equal_nan=True, msg=text)
        if expected.requires_grad and expected.isfinite().all():
            ours, plain = (
                torch.stack(torch.autograd.grad(y.sum(), list(values.values()), materialize_grads=True))
                for y in (actual, expected)
            )
            mended = ours.isfinite() & plain.isnan()  # plain torch lets a branch that is not taken spoil the gradient
            torch.testing.assert_close(ours[~mended], plain[~mended], rtol=1e-7, atol=1e-10, equal_nan=True, msg=text)
            if mended.any():
                close(ours[mended], differences(text, values)[mended], 1e-6, 1e-5)
            compared += 1
    assert compared > 40


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-a^2", -9),
        ("2^a^2", 512),
        ("2**-a", 0.125),
        ("a - 2 - 1", 0),
        ("18 / a / 2", 3),
        ("1 + a > 3", 1),
        ("cos(pi * a)", -1),
        ("1e-3 * a", 0.003),
        ("where(a == 3, 1, 2)", 1),
        ("min(a, 5, 2)", 2),
        ("a\n  + 1", 4),
    ],
)
def test_a_formula_reads_as_on_paper(text, expected):
    close(value_of(text, a=3.0), expected, 1e-15)


def test_pythons_keywords_and_odd_names_are_names():
    close(value_of("lambda * in + `I_0-4`", **{"lambda": 2.0, "in": 3.0, "I_0-4": 1.0}), 7, 0)


@pytest.mark.parametrize(
    ("text", "place", "said"),
    [
        ('__import__("os")', 1, "is not a function"),
        ('a + "os"', 5, "holds no text"),
        ("a.__class__", 2, "no attributes"),
        ("9**9**9**9", 5, "too large"),
        ("1e999", 1, "too large"),
        ("0/0", 2, "no number"),
        pytest.param("(" * 10_000 + "a" + ")" * 10_000, 10_001, "the limit is 10,000", id="long"),
        pytest.param("(" * 4000 + "a" + ")" * 4000, 52, "the limit is 50 levels", id="brackets"),
        pytest.param("-" * 9000 + "a", 52, "the limit is 50 levels", id="signs"),
        pytest.param("a^" * 4000 + "a", 103, "the limit is 50 levels", id="powers"),
        ("a * lamda", 5, "Did you mean 'lambda'"),
        ("2 * I_0-4", 5, "goes in backticks: `I_0-4`"),
        ("expp(a)", 1, "Did you mean 'exp'"),
        ("a (1 - b)", 1, "put * before the bracket"),
        ("2a", 2, "an operator is missing"),
        ("a * (1 - b", 5, "never closed"),
        ("a)", 2, "never opened"),
        ("a +", 4, "the formula ends"),
        ("", 1, "the formula ends"),
        ("0,5 * a", 2, "The decimal sign is a point"),
        ("0 < a < 1", 7, "do not chain"),
        ("a if b else 1", 3, "where(test, a, b)"),
        ("a = 1", 3, "right-hand side"),
        ("exp", 1, "is a function"),
        ("exp(a, b)", 1, "takes 1 argument"),
        ("sum(a)", 1, "nothing in this one differs by group"),
        ("a \N{MINUS SIGN} b", 3, "plain -"),
    ],
)
def test_a_mistake_gets_its_place_and_advice(text, place, said):
    with pytest.raises(SettingError) as caught:
        value_of(text)
    message = str(caught.value)
    assert message.startswith(f"key: at character {place}, ") and said in message and len(message) < 400


def test_the_mark_stands_under_the_mistake():
    with pytest.raises(SettingError) as caught:
        value_of("a + " * 20 + "oops" + " + a" * 20)
    _, text, mark = str(caught.value).splitlines()
    assert text[mark.index("^") :].startswith("oops")


def test_the_longest_flat_formula_needs_no_recursion():
    close(value_of("a+" * 4999 + "a", a=1.0), 5000, 0)


def test_definitions_cannot_grow_without_bound():
    with pytest.raises(SettingError, match=r"definitions written out.*the limit is 10,000"):
        Formula.of("key", "big * big", Names(["a"], definitions={"big": "a+" * 3000 + "a"}))


@settings(max_examples=400)
@given(st.lists(st.sampled_from([*"ab()+-*/^<=,.` 019e\n\x00é", "min", "sum", "where", "pi"]), max_size=12))
def test_any_text_gives_a_value_or_a_refusal(words):
    try:
        value = value_of("".join(words), a=[0.5, 2.0], b=[0.0, -1.0])
    except SettingError as error:
        assert "at character" in str(error)
    else:
        assert tensor(value).shape in ((), (2,))


def test_a_constant_may_be_a_formula_and_a_formula_pickles():
    assert constant("beta", "3/14") == 3 / 14 and constant("angle", "2 * pi") == math.tau
    formula = Formula.of("key", "a^2", NAMES)
    assert pickle.loads(pickle.dumps(formula)) == formula
