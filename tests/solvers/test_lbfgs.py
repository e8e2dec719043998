"""The search between two evaluations: its direction, and its independence of the batch and the type."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import null_space
from scipy.optimize import LbfgsInvHessProduct
from support import close, tensor

import popctrl
from popctrl.solvers import curvature
from popctrl.solvers.feasible_set import FeasibleSet
from popctrl.solvers.lbfgs import minimize


def test_the_direction_on_a_face_is_scipys_in_a_basis_of_that_face():
    rng, point = np.random.default_rng(0), tensor([[0.2, 0.3, 0.5], [0, 0.6, 0.4], [0.1, 0.8, 0.1], [0.5, 0.2, 0.3]])
    effort = tensor([1, 2, 0])
    region = FeasibleSet(tensor([0] * 3), tensor([1] * 3), 1.0, 1.0, effort, (point * effort).sum())
    polytope = region.polytope(point)
    layout, memory = polytope.layout, curvature.Memory(polytope.layout, None)
    # The face keeps the sum of each row, the entry at 0, and the spending.
    kept = np.vstack([np.kron(np.eye(4), np.ones(3)), np.eye(12)[3], np.tile(effort, 4)])
    basis, steps, gradient = null_space(kept), rng.normal(size=(13, 12)), rng.normal(size=12)
    changes, every = steps * rng.uniform(1, 2, 12), np.ones((1, 1), bool)

    def flat(vector):
        return layout.vectors(tensor(vector).reshape(4, 3))

    for step, change in zip(steps, changes, strict=True):
        memory.add(flat(step), flat(change), every)
    found, scale = memory.inverse_hessian_times(flat(gradient), polytope.face(flat(point)), np.ones((1, 1)), every)
    s, y = steps[-curvature.PAIRS :] @ basis, changes[-curvature.PAIRS :] @ basis
    first = s[-1] @ y[-1] / (y[-1] @ y[-1])  # SciPy begins from the identity, so the changes are scaled instead
    expected = first * basis @ LbfgsInvHessProduct(s, first * y).matvec(gradient @ basis)
    close(layout.rows(found).flatten(), expected, 1e-10)
    assert scale.item() == pytest.approx(first)
    close(memory.curvature()[..., curvature.PAIRS - 1].flatten(), steps[-1], 0)


def valley(z):
    return (z[..., 1:, :] - z[..., :-1, :] ** 2).square().sum((-2, -1)) + (z - 0.7).cosh().sum((-2, -1))


@pytest.mark.parametrize("controls", [popctrl.ControlSet(2, 0.5, 1), popctrl.Dials([-1, 0], [1, 0.2])])
def test_no_problem_of_a_batch_affects_another(controls, monkeypatch):
    starts = controls.sample([7, 5], np.random.default_rng(0))
    region = replace(FeasibleSet.of(controls, starts), effort=tensor([1, 2]), budget=tensor(3))
    monkeypatch.setattr(curvature, "_CACHED_FLOATS", 1000)  # the batch is then taken in several parts
    together = minimize(valley, starts, region, 100)
    assert together.converged.all() and (together.value < valley(region.project(starts))).all()
    close(torch.stack([minimize(valley, start, region, 100).point for start in starts]), together.point, 1e-12)


def test_a_search_keeps_to_the_type_of_its_start():
    start, box = torch.zeros(3, 5, 2), popctrl.Dials([0, 0], [1, 1])
    single, double = (minimize(valley, z, FeasibleSet.of(box, z), 40) for z in (start.float(), start.double()))
    assert single.point.dtype == single.value.dtype == single.curvature.dtype == torch.float32
    close(single.point.double(), double.point, 2e-3)


def test_a_search_that_converges_with_its_last_evaluation_says_so():
    start, calls = torch.zeros(5, 1, dtype=torch.float64), []
    region = FeasibleSet.of(popctrl.Dials([0], [1]), start)
    whole = minimize(lambda z: calls.append(z) or valley(z), start, region, 100)
    just, short = (minimize(valley, start, region, len(calls) - fewer) for fewer in (0, 1))
    assert just.point.equal(whole.point) and just.converged and not short.converged
