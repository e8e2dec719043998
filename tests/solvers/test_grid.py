"""The grid against SciPy's interpolation, and backward induction against an enumeration of all policies."""

import itertools

import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator
from scipy.sparse import csr_array

from popctrl.solvers.backward_induction import Stage, backward_induction, expected
from popctrl.solvers.grid import Grid, concentrated, spread, thinned


@pytest.mark.parametrize("axes", [1, 2, 3])
def test_interpolation_is_multilinear(axes):
    rng = np.random.default_rng(axes)
    grid = Grid([np.sort(np.append(rng.normal(size=3 + k), -1)) for k in range(axes)])
    values, points = rng.normal(size=grid.size), rng.normal(size=(200, axes))
    nodes, weights = grid.corners(points)
    inside = points.clip(grid.nodes().min(0), grid.nodes().max(0))
    wanted = RegularGridInterpolator(grid.axes, values.reshape(grid.shape))(inside)
    np.testing.assert_allclose((values[nodes] * weights).sum(-1), wanted, atol=1e-12)
    assert grid.is_beyond(points).any()
    assert not grid.is_beyond(inside).any()


def test_nodes_cover_magnitudes_and_move_to_the_visits():
    axis = spread(0, 1, 0, 1e-8)
    assert (np.histogram(thinned(axis, 100), np.logspace(-8, 0, 9))[0] >= 5).all()
    moved = thinned(concentrated(axis, np.random.default_rng(0).uniform(0.5, 0.55, 500), 0.5), 100)
    assert (moved[0], moved[-1]) == (0, 1)
    assert ((moved > 0.4) & (moved < 0.65)).sum() > 50


def test_backward_induction_finds_the_best_of_all_policies():
    rng = np.random.default_rng(0)
    costs, chances = rng.normal(size=(3, 3, 2)), 0.9 * rng.dirichlet(np.ones(3), (3, 3, 2))

    def totals(actions):
        value = np.zeros(3)
        for t in (2, 1, 0):
            value = costs[t, range(3), actions[t]] + chances[t, range(3), actions[t]] @ value
        return value

    stages = [Stage(costs[t], csr_array(chances[t].reshape(6, 3))) for t in (2, 1, 0)]
    found = list(backward_induction(stages))
    best = np.min([totals(np.reshape(each, (3, 3))) for each in itertools.product((0, 1), repeat=9)], 0)
    np.testing.assert_allclose(totals([actions for actions, _ in reversed(found)]), best)
    np.testing.assert_allclose(expected(stages[-1], found[-1][1]).cost.min(-1), best)


def test_weights_in_wide_cells_keep_the_mean_of_the_logarithm():
    axis, points = np.concatenate([[0], np.logspace(-12, 0, 13)]), np.array([[3e-5], [0.5]])
    nodes, weights = Grid([axis]).corners(points)
    np.testing.assert_allclose((np.log(axis[nodes]) * weights).sum(-1), np.log(points[:, 0]), atol=1e-6)
