"""The rules of linear systems and of the matrix exponential, for small matrices.

Compiled code has no branch and raises no error. So rows are swapped and matrices are squared under `where`, and the
result is NaN where it could not be torch's: for a matrix that is singular to rounding, or too large to exponentiate.
A call that meets such a NaN is left to plain torch.
"""

import functools
import math

import numpy as np

from popctrl.native.graph import ONE, ZERO, Unsupported
from popctrl.native.rules import RULES, extreme, rule
from popctrl.native.symbols import Symbols

_LEAST_PIVOT = 1e-13  # relative to its column of the matrix. Rounding alone decides whether a smaller one is 0.
_MOST_SQUARINGS = 16  # each doubles the rounding error, which after more would near 1e-10
_POWERS, _TERMS = 4, 20  # the highest power that is formed, and the terms of the Taylor series, for a norm of 1


def _transposed(a: Symbols) -> Symbols:
    return a.like(a.numbers.swapaxes(-1, -2))


def _identity(a: Symbols) -> Symbols:
    return a.like(np.broadcast_to(np.where(np.eye(a.shape[-1]), ONE, ZERO), a.shape))


def _substituted(a: Symbols, b: Symbols, upper: bool, unit_diagonal: bool) -> Symbols:
    """Return x with a x = b, by forward or back substitution. Only one triangle of `a` is read."""
    size, solved = a.shape[-1], dict[int, Symbols]()
    for row in reversed(range(size)) if upper else range(size):
        rest = b[..., row : row + 1, :]
        for column, known in solved.items():
            rest = rest - a[..., row : row + 1, column : column + 1] * known
        solved[row] = rest if unit_diagonal else rest / a[..., row : row + 1, row : row + 1]
    return a.joined([solved[row] for row in range(size)], -2)


@rule("linalg_solve_triangular")
def _solve_triangular(a: Symbols, b: Symbols, upper: bool, left: bool = True, unitriangular: bool = False) -> Symbols:
    if not left or unitriangular:
        raise Unsupported("uses a triangular solve from the right, or with a unit diagonal")
    return _substituted(a, b, upper, False)


def _swap(rows: list[Symbols], k: int, pivot: Symbols) -> None:
    """Exchange row k with the row that `pivot` names, which is none before it. Pivots count from 1, as in LAPACK."""
    own = rows[k]
    for other in range(k + 1, len(rows)):
        is_named = pivot.equals(other + 1)
        rows[k], rows[other] = is_named.choose(rows[other], rows[k]), is_named.choose(own, rows[other])


def _factored(a: Symbols) -> tuple[Symbols, Symbols, Symbols]:
    """Return LAPACK's LU factors with partial pivoting, its pivots, and its `info`: the first pivot that is 0, if any.

    A pivot that is lost in rounding becomes NaN, and with it every entry of a solution.
    """
    a.graph.uncovered.add("a matrix that is singular to rounding")
    least = _LEAST_PIVOT * abs(a).reduce(Symbols.maximum, -2)
    rows, pivots, info = a.along(-2), [], a.like(np.zeros((*a.shape[:-2], 1, 1)))
    for k in range(len(rows)):
        largest, place = extreme(abs(a.joined(rows[k:], -2)[..., k : k + 1]), -2, lambda x, y: x > y)
        pivots.append(place + (k + 1))
        info = (info.equals(0) & largest.equals(0)).choose(k + 1, info)
        _swap(rows, k, pivots[-1])
        left, pivot, right = rows[k][..., :k], rows[k][..., k : k + 1], rows[k][..., k + 1 :]
        pivot = (largest > least[..., k : k + 1]).choose(pivot, math.nan)
        rows[k] = a.joined([left, pivot, right], -1)
        for below, row in enumerate(rows[k + 1 :], k + 1):
            multiplier = row[..., k : k + 1] / pivot
            rows[below] = a.joined([row[..., :k], multiplier, row[..., k + 1 :] - multiplier * right], -1)
    return a.joined(rows, -2), a.joined(pivots, -1)[..., 0, :], info


@rule("linalg_lu_solve")
def _lu_solve(lu: Symbols, pivots: Symbols, b: Symbols, left: bool = True, adjoint: bool = False) -> Symbols:
    """Return x with a x = b, from the factors of a. With `adjoint` a is transposed, and without `left` x a = b."""
    if not left:
        return _transposed(_lu_solve(lu, pivots, _transposed(b), adjoint=not adjoint))
    b = b.like(np.broadcast_to(b.numbers, (*np.broadcast_shapes(lu.shape[:-2], b.shape[:-2]), *b.shape[-2:])))
    if adjoint:
        b = _substituted(_transposed(lu), _substituted(_transposed(lu), b, False, False), True, True)
    rows = b.along(-2)
    for k in reversed(range(len(rows))) if adjoint else range(len(rows)):
        _swap(rows, k, pivots[..., k, None, None])
    b = b.joined(rows, -2)
    return b if adjoint else _substituted(lu, _substituted(lu, b, False, True), True, False)


@rule("_linalg_solve_ex")
def _solve(a: Symbols, b: Symbols, left: bool = True, check_errors: bool = False) -> tuple[Symbols, ...]:
    lu, pivots, info = _factored(a)
    is_vector = len(b.shape) == 1 or b.shape == a.shape[:-1]
    return _lu_solve(lu, pivots, b[..., None] if is_vector else b, left), lu, pivots, info


@rule("linalg_inv_ex")
def _inverse(a: Symbols, check_errors: bool = False) -> tuple[Symbols, Symbols]:
    lu, pivots, info = _factored(a)
    return _lu_solve(lu, pivots, _identity(a)), info


# This is where torch raises its error for a singular matrix. The solution is then NaN already.
RULES["_linalg_check_errors"] = lambda info, api_name, is_matrix: ()


def _sparse_product(a: Symbols, b: Symbols) -> Symbols:
    """Return the product of two finite matrices, without the terms in which a factor is the constant 0."""
    graph, product = a.graph, np.full(a.shape, ZERO)
    for i, j in np.ndindex(*a.shape):
        pairs = [pair for pair in zip(a.numbers[i].tolist(), b.numbers[:, j].tolist(), strict=True) if ZERO not in pair]
        graph.reserve(2 * len(pairs))
        terms = [graph.apply("mul", *pair) for pair in pairs]
        product[i, j] = functools.reduce(functools.partial(graph.apply, "add"), terms, ZERO)
    return a.like(product)


def _scaled(a: Symbols, factor: Symbols | float) -> Symbols:
    """Return a finite multiple of the matrix, in which each constant 0 stays one."""
    return a.like(np.where(a.numbers == ZERO, ZERO, (a * factor).numbers))


def _deciding_block(a: Symbols) -> Symbols:
    """Return the part of the matrix whose norm decides the number of squarings.

    Autograd's backward pass is the exponential of [[A, G], [0, A]], whose corner is linear in the gradient G. So A
    alone decides (Al-Mohy and Higham, 2009), and a gradient may have any size.
    """
    half, numbers = a.shape[-1] // 2, a.numbers
    is_derivative = np.array_equal(numbers[:half, :half], numbers[half:, half:])
    return a[:half, :half] if is_derivative and (numbers[half:, :half] == ZERO).all() else a


def _taylor(a: Symbols) -> Symbols:
    """Return the exponential's Taylor series, by Horner's rule in a power of `a` (Paterson and Stockmeyer, 1973)."""
    powers, total = [_identity(a), a], a.like(np.zeros(a.shape))
    while len(powers) <= _POWERS:
        powers.append(_sparse_product(powers[-1], a))
    for first in reversed(range(0, _TERMS, _POWERS)):
        total = _sparse_product(total, powers[_POWERS])
        for k in reversed(range(_POWERS)):
            total = total + _scaled(powers[k], 1 / math.factorial(first + k))
    return total


@rule("linalg_matrix_exp")
def _matrix_exp(a: Symbols) -> Symbols:
    """Return the exponential by scaling and squaring: exp(a) is exp(a / 2^s), squared s times."""
    if a.shape[-1] <= 1:
        return a.exp()
    if len(a.shape) > 2:
        return a.like([_matrix_exp(a[k]).numbers for k in range(a.shape[0])])
    a.graph.uncovered.add(f"matrix_exp of a norm above {2**_MOST_SQUARINGS:,}")
    block = _deciding_block(a)
    norm = (block * block).sum().sqrt()  # Frobenius's, which is the same for the transpose in the backward pass
    squarings, scale = [norm > 2.0**k for k in range(_MOST_SQUARINGS)], a.lift(1)
    for k, is_due in enumerate(squarings, 1):
        scale = is_due.choose(2.0**-k, scale)
    result = _taylor(_scaled(a, scale))
    for is_due in squarings:
        result = is_due.choose(_sparse_product(result, result), result)
    return ((norm <= 2.0**_MOST_SQUARINGS) & (abs(a).sum() < math.inf)).choose(result, math.nan)
