"""Expectations over the noise of one step, without random numbers.

A formula may jump, as `uniform < 0.1` does, or have a kink, and Gauss-Hermite nodes would step over both. So the
formula is evaluated on a fine grid of draws, and the distribution of its *values* is then condensed into a few nodes.
Each branch between two jumps is condensed by itself, so a rare one keeps its probability.
"""

import math
from bisect import bisect_right
from functools import lru_cache

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from popctrl.core.notes import warn
from popctrl.dynamics.base import Dynamics, metadata
from popctrl.dynamics.noise.draw_grid import cell_count, draw_grid
from popctrl.dynamics.noise.formulas import read_values, shape_of, shares_draws
from popctrl.dynamics.noise.joint_rule import Combinations, Rule, product, sampled
from popctrl.dynamics.schedules import Schedules
from popctrl.formulas.formula import Formula

Entry = tuple[tuple[str, float], ...]  # the numbers that a formula reads, for one entry of a parameter
Source = tuple[Formula, tuple[Entry, ...]]  # the entries that share their draws: one, or those of a stochastic matrix
_ATOM, _ATOM_AT_END = 0.025, 0.002  # a value that is this likely gets a node of its own
_MOST_BRANCHES, _NEGLIGIBLE = 12, 1e-9  # further branches are pooled, and so are those that are less likely
_SAMPLES_A_NUMBER, _DOUBLINGS = 8, 4
_NUMBERS_A_CALL = 2**22


def noise_nodes(
    dynamics: Dynamics, step: int = 1, count: int = 32, most: int = 1024, fewest: int = 4
) -> tuple[Schedules, Float[Tensor, " nodes"]]:
    """Return values of the noisy parameters at this step, and the weights under which a sum over them is a mean.

    Each parameter's values have the shape (nodes, *its own). Without noise there is one node, of weight 1.

    Args:
        count: the nodes for one noisy number. One with fewer possible values gets just those, and is exact.
            From 4 nodes on, the first three moments of each number are those of its formula.
        most: the nodes in all. Several numbers get the product of their rules, with a smaller `count` if need be.
        fewest: the least `count` of such a product. If that is too large, the nodes are a sample of the combinations.

    Each branch of a formula keeps its probability, and `count` and `most` are passed where that takes more nodes.

    >>> from popctrl import SIR
    >>> from popctrl.dynamics.noise.formulas import with_noise
    >>> values, weights = noise_nodes(with_noise(SIR(beta=0.5), {"beta": "beta * (uniform > 0.1)"}))
    >>> values["beta"].tolist(), weights.round(decimals=9).tolist()
    ([0.0, 0.5], [0.1, 0.9])
    """
    by_name = {name: _sources(dynamics, name, step) for name in metadata(dynamics).noise}
    sources = [source for own in by_name.values() for source in own]
    each, found = _combined(sources, count, most, min(count, fewest))
    if not found.is_exact:
        warn(
            f"{len(found.weights):,} combinations do not suffice for the {len(sources)} noisy numbers of "
            f"{', '.join(by_name)}. The chance of a value is off by up to {100 * found.miss:.2g}% of itself, so an "
            "expectation over the noise may misjudge a rare event. Make fewer parameters noisy."
        )
    columns = (_nodes(source, each)[0][places] for source, places in zip(sources, found.places.T, strict=True))
    values = {name: np.concatenate([next(columns) for _ in own], -1) for name, own in by_name.items()}
    shaped = {name: torch.from_numpy(own).reshape(-1, *shape_of(dynamics, name)) for name, own in values.items()}
    return shaped, torch.tensor(found.weights)


def _combined(sources: list[Source], count: int, most: int, fewest: int) -> tuple[int, Combinations]:
    """Return the `count` of each source's rule, and the combinations of their nodes."""

    def rules(each: int) -> list[Rule]:
        return [(_summary(nodes), weights) for nodes, weights in (_nodes(source, each) for source in sources)]

    def size(each: int) -> int:
        return math.prod(len(_nodes(source, each)[1]) for source in sources)

    if len(sources) <= 1 or size(fewest) <= most:
        each = fewest + bisect_right(range(fewest + 1, count + 1), most, key=size)
        return each, product(rules(each))
    samples = max(most, _SAMPLES_A_NUMBER * len(sources))
    own = rules(each := min(count, max(4, samples // (4 * len(sources)))))
    samples = max(samples, 2 * max(len(weights) for _, weights in own))
    for doubling in range(_DOUBLINGS + 1):
        if size(each) <= samples << doubling:
            return each, product(own)
        if (found := sampled(own, samples << doubling)).is_exact:
            break
    return each, found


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
        means = []
        for part in rows.split(max(1, _NUMBERS_A_CALL // cell_count(formula))):
            grid, weights = draw_grid(formula, dict(zip(read, part.unbind(1), strict=False)))
            values = formula(dict(zip(read, part[..., None, None].unbind(1), strict=False)) | grid)
            means.append((values * weights).sum((-2, -1)).expand(len(part)))
        found[name] = torch.cat(means)[places].reshape(varying).expand(shape)
    return found


def _sources(dynamics: Dynamics, name: str, step: int) -> list[Source]:
    """Return the independent parts of a noisy parameter at this step."""
    shape, read = (1, *shape_of(dynamics, name)), read_values(dynamics, name, step, 1)
    columns = {key: value.expand(shape).flatten().tolist() for key, value in read.items()}
    entries = tuple(tuple((key, column[k]) for key, column in columns.items()) for k in range(math.prod(shape)))
    formula = metadata(dynamics).noise[name]
    return [(formula, entries)] if shares_draws(dynamics, name) else [(formula, (entry,)) for entry in entries]


def _summary(values: Float[np.ndarray, "*batch entries"]) -> Float[np.ndarray, "*batch"]:
    """Return a single entry itself, and for several a sum with unrelated factors, which tells matrices apart."""
    return values @ np.cos(np.arange(values.shape[-1]) ** 2)


@lru_cache(maxsize=16)
def _distribution(source: Source) -> list[tuple[Rule, Float[np.ndarray, "values entries"]]]:
    """Return for each branch the distinct summaries in rising order, their probabilities, and the entries of each."""
    formula, entries = source
    read = {key: torch.tensor([dict(each)[key] for each in entries], dtype=torch.float64) for key, _ in entries[0]}
    grid = draw_grid(formula, read)
    found = torch.as_tensor(formula({key: value[:, None, None] for key, value in read.items()} | grid.middles))
    values = np.moveaxis(found.double().expand(len(entries), *grid.weights.shape).numpy(), 0, -1)
    summaries, chances = _summary(values), grid.weights.numpy()
    branches = _pooled(grid.branches(summaries).ravel(), summaries.ravel(), chances.ravel()).reshape(chances.shape)
    parts = []
    for cells in (branches == k for k in np.unique(branches)):
        distinct, first, places = np.unique(summaries[cells], return_index=True, return_inverse=True)
        parts.append(((distinct, np.bincount(places, chances[cells])), values[cells][first]))
    return parts


def _pooled(branches: np.ndarray, values: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Return the branch of each cell, after pooling those that add least to the variance if there are too many."""
    if not (branches.any() and np.isfinite(values).all()):
        return np.zeros_like(branches)
    branches = np.unique(branches, return_inverse=True)[1]
    totals, variation = (np.bincount(branches, chances * each) for each in (1, (values - values @ chances) ** 2))
    kept = [k for k in np.argsort(-variation, kind="stable") if totals[k] > _NEGLIGIBLE]
    rest = -1 if len(kept) > _MOST_BRANCHES else totals.argmax()
    return np.where(np.isin(branches, kept[:_MOST_BRANCHES]), branches, rest)


@lru_cache(maxsize=4096)
def _nodes(source: Source, count: int) -> tuple[Float[np.ndarray, "nodes entries"], Float[np.ndarray, " nodes"]]:
    """Return about `count` nodes and their weights. A branch gets at least two, and more by its chance's cube root."""
    parts = _distribution(source)
    sizes = np.array([len(values) for (values, _), _ in parts])
    if sizes.sum() > count:
        least = sizes.clip(max=2)
        claims = (np.array([chances.sum() for (_, chances), _ in parts]) ** (1 / 3) * (sizes > 2)).cumsum()
        pairs = (max(0, count - least.sum()) // 2 * claims / (claims[-1] or 1)).round().astype(int)
        sizes = least + 2 * np.diff(pairs, prepend=0)
    found = []
    for ((values, chances), entries), size in zip(parts, sizes.tolist(), strict=True):
        nodes, weights = _condensed(values, chances, size)
        if entries.shape[1] == 1:
            found.append((nodes[:, None], weights))
        else:  # a mix of two stochastic matrices is one too
            found.append((np.stack([np.interp(nodes, values, column) for column in entries.T], -1), weights))
    nodes, weights = (np.concatenate(part) for part in zip(*found, strict=True))
    order = _summary(nodes).argsort(kind="stable")
    return nodes[order], weights[order]


def _condensed(values: np.ndarray, chances: np.ndarray, count: int) -> Rule:
    """Return at most `count` nodes: the likeliest single values, and two Gauss nodes for each bin of the others."""
    if len(values) <= count:
        return values, chances
    if not np.isfinite(values).all():  # the caller's check of the range then names the value
        return values[~np.isfinite(values)][:1], np.ones(1)
    is_atom = chances >= _ATOM * chances.sum()
    is_atom[[0, -1]] = chances[[0, -1]] >= _ATOM_AT_END * chances.sum()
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
    return nodes[weights > 0], weights[weights > 0]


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
