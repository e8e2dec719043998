"""Expectations over the noise of one step, without random numbers.

A formula may jump, as `uniform < 0.1` does, or have a kink, and Gauss-Hermite nodes would step over both. So the
formula is evaluated on a fine grid of draws, and the distribution of its *values* is then condensed into a few nodes.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.dynamics.base import Dynamics, metadata
from popctrl.dynamics.noise import NORMAL, UNIFORM, draw_size, noisy_values, read_values, shape_of, shares_draws
from popctrl.dynamics.schedules import Schedules
from popctrl.formulas.formula import Formula

Rule = tuple[Float[np.ndarray, " nodes"], Float[np.ndarray, " nodes"]]  # nodes, and weights that sum to 1
_REACH = 8  # of the grid of a normal number, in standard deviations
_CELLS = {1: (16_000, 10_000), 2: (320, 1_000)}  # of `normal` and `uniform`, if a formula has one of them or both
_TAIL = 10.0 ** (np.arange(-100, -20) / 10)  # further edges near 0 and 1, for a rare catastrophe
_ATOM, _ATOM_AT_END = 0.025, 0.002  # a value that is this likely gets a node of its own
_NUMBERS_A_CALL = 2**22


def noise_nodes(
    dynamics: Dynamics, step: int = 1, count: int = 32, most: int = 1024
) -> tuple[Schedules, Float[Tensor, " nodes"]]:
    """Return values of the noisy parameters at this step, and the weights under which a sum over them is a mean.

    Each parameter's values have the shape (nodes, *its own). Without noise there is one node, of weight 1.

    Args:
        count: the most nodes for one noisy number. One with fewer possible values gets just those, and is exact.
            From 4 nodes on, the first three moments of each number are those of its formula.
        most: the most nodes in all. Several numbers get the product of their rules, with a smaller `count` if need be.
            If even 4 each are too many, or a stochastic matrix is noisy, the nodes are `most` fixed Sobol points.

    >>> from popctrl import SIR
    >>> from popctrl.dynamics.noise import with_noise
    >>> values, weights = noise_nodes(with_noise(SIR(beta=0.5), {"beta": "beta * (uniform > 0.1)"}))
    >>> values["beta"].tolist(), weights.round(decimals=9).tolist()
    ([0.0, 0.5], [0.1, 0.9])
    """
    entries = {name: _entries(dynamics, name, step) for name in metadata(dynamics).noise}
    are_independent = not any(shares_draws(dynamics, name) for name in entries)
    for each in range(count, min(count, 4) - 1, -1) if are_independent else ():
        rules = [_rule(*entry, each) for of_one in entries.values() for entry in of_one]
        if math.prod(len(nodes) for nodes, _ in rules) <= most:
            columns, weights = _product(rules)
            parts = zip(entries, columns.split([len(of_one) for of_one in entries.values()], -1), strict=False)
            return {name: part.reshape(-1, *shape_of(dynamics, name)) for name, part in parts}, weights
    points = torch.quasirandom.SobolEngine(draw_size(dynamics), scramble=True, seed=0).draw(most, dtype=torch.float64)
    values = noisy_values(dynamics, torch.special.ndtri(points.clamp(1e-12, 1 - 1e-12)).unsqueeze(1), step)
    return {name: value[:, 0].detach() for name, value in values.items()}, points.new_full((most,), 1 / most)


def mean_values(dynamics: Dynamics, first: int, count: int, own: Schedules | None = None) -> Schedules:
    """Return each noisy parameter's mean at `count` steps from `first`, in the shape (*batch, count, *its own).

    `own` is as for `noisy_values`. The means are differentiable in what the formulas read. Each distinct set of values
    that a formula reads costs one pass over the grid of draws, so a caller keeps what it needs again.
    """
    found = {}
    for name, formula in metadata(dynamics).noise.items():
        read = read_values(dynamics, name, first, count, own)
        shape = np.broadcast_shapes((count, *shape_of(dynamics, name)), *(value.shape for value in read.values()))
        varying = np.broadcast_shapes(*(value.shape for value in read.values()))
        rows = torch.zeros(math.prod(varying), 1, dtype=torch.float64)  # for a formula that reads only draws
        rows = torch.stack([value.expand(varying).flatten().cpu() for value in read.values()], -1) if read else rows
        rows, places = (rows, slice(None)) if rows.requires_grad else rows.unique(dim=0, return_inverse=True)
        grid, weights = _grid(formula)
        means = []
        for part in rows.split(max(1, _NUMBERS_A_CALL // weights.numel())):
            values = formula(dict(zip(read, part[..., None, None].unbind(1), strict=False)) | grid)
            means.append((values * weights).sum((-2, -1)).expand(len(part)))
        found[name] = torch.cat(means)[places].reshape(varying).expand(shape)
    return found


def _entries(dynamics: Dynamics, name: str, step: int) -> list[tuple[Formula, tuple[tuple[str, float], ...]]]:
    """Return, for each entry of a parameter, the formula and the numbers that it reads at this step."""
    shape, read = (1, *shape_of(dynamics, name)), read_values(dynamics, name, step, 1)
    columns = {key: value.expand(shape).flatten().tolist() for key, value in read.items()}
    formula = metadata(dynamics).noise[name]
    return [(formula, tuple((key, column[k]) for key, column in columns.items())) for k in range(math.prod(shape))]


@lru_cache(maxsize=16)
@torch.inference_mode(False)
def _grid(formula: Formula) -> tuple[dict[str, Tensor], Float[Tensor, "normal uniform"]]:
    """Return the middles of the cells of the formula's draws, and each cell's probability. Round numbers are edges."""
    of_normal, of_uniform = _CELLS[(NORMAL in formula.names) + (UNIFORM in formula.names)]
    grid, weights = {}, np.ones((1, 1))
    if NORMAL in formula.names:
        grid[NORMAL] = ((np.arange(of_normal) + 0.5) * 2 * _REACH / of_normal - _REACH)[:, None]
        weights = weights * np.exp(-(grid[NORMAL] ** 2) / 2)
    if UNIFORM in formula.names:
        edges = np.unique(np.concatenate([np.arange(of_uniform + 1) / of_uniform, _TAIL, 1 - _TAIL]).round(14))
        grid[UNIFORM] = ((edges[1:] + edges[:-1]) / 2)[None]
        weights = weights * np.diff(edges)
    return {kind: torch.from_numpy(middles) for kind, middles in grid.items()}, torch.from_numpy(
        weights / weights.sum()
    )


@lru_cache(maxsize=16)
def _distribution(formula: Formula, read: tuple[tuple[str, float], ...]) -> Rule:
    """Return the formula's distinct values on the grid, in rising order, and their probabilities."""
    grid, weights = _grid(formula)
    values = formula({key: torch.tensor(value, dtype=torch.float64) for key, value in read} | grid)
    distinct, places = np.unique(torch.as_tensor(values).expand_as(weights).numpy().ravel(), return_inverse=True)
    return distinct, np.bincount(places, weights.numpy().ravel())


@lru_cache(maxsize=4096)
def _rule(formula: Formula, read: tuple[tuple[str, float], ...], count: int) -> Rule:
    """Return at most `count` nodes: the likeliest single values, and two Gauss nodes for each bin of the others."""
    values, chances = _distribution(formula, read)
    if len(values) <= count:
        return values, chances
    if not np.isfinite(values).all():  # the caller's check of the range then names the value
        return values[~np.isfinite(values)][:1], np.ones(1)
    if count == 1:
        return np.array([values @ chances]), np.ones(1)
    is_atom = chances >= _ATOM
    is_atom[[0, -1]] = chances[[0, -1]] >= _ATOM_AT_END
    atoms = np.flatnonzero(is_atom)
    atoms = atoms[np.argsort(-chances[atoms], kind="stable")][: min(count // 2, count - 2)]
    rules = [(values[atoms], chances[atoms])]
    values, chances = np.delete(values, atoms), np.delete(chances, atoms)
    # For a normal number, these bins have the widths that give a quantiser its least error.
    bins = (count - len(atoms)) // 2
    edges = torch.special.ndtr(math.sqrt(3) * torch.special.ndtri(torch.arange(1, bins).double() / bins)).numpy()
    cuts = np.searchsorted(chances.cumsum() / chances.sum(), edges)
    rules += [_two_nodes(*of_bin) for of_bin in zip(np.split(values, cuts), np.split(chances, cuts), strict=True)]
    nodes, weights = (np.concatenate(part) for part in zip(*rules, strict=True))
    order = nodes.argsort()
    return nodes[order], weights[order]


def _two_nodes(values: np.ndarray, chances: np.ndarray) -> Rule:
    """Return the Gauss rule of two nodes, which keeps the first three moments and lies among the values."""
    if len(values) <= 2:
        return values, chances
    total = chances.sum()
    mean = values @ chances / total
    variance, third = ((values - mean) ** power @ chances / total for power in (2, 3))
    if variance == 0:  # the squares of tiny values have underflowed
        return np.array([mean]), np.array([total])
    shift = third / (2 * variance)
    half = math.sqrt(shift**2 + variance)
    nodes = (mean + shift + np.array([-half, half])).clip(values[0], values[-1])  # only rounding leads outside
    return nodes, total * np.array([half + shift, half - shift]) / (2 * half)


def _product(rules: Sequence[Rule]) -> tuple[Float[Tensor, "nodes numbers"], Float[Tensor, " nodes"]]:
    """Return every combination of the rules' nodes, with the product of their weights."""
    columns, weights = np.empty((1, 0)), np.ones(1)
    for nodes, of_nodes in rules:
        columns = np.column_stack([columns.repeat(len(nodes), 0), np.tile(nodes, len(columns))])
        weights = np.outer(weights, of_nodes).ravel()
    return torch.from_numpy(columns), torch.from_numpy(weights)
