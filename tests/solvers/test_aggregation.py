import numpy as np
import pytest

from popctrl.solvers import aggregation


def cloud(k, n=2000, problems=2):
    rng = np.random.default_rng(k)
    return rng.random((problems, k, n)), rng.random((problems, n)), np.zeros((problems, n), dtype=int)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_every_point_has_a_representative_nearby_that_is_no_dearer(k):
    points, costs, classes = cloud(k)
    kept = aggregation.representatives(points, classes, costs, costs >= 0, 128)
    side = 0.5 ** (6 // k)  # of a grid with 64 cells
    for own, cost, chosen in zip(points, costs, kept, strict=True):
        is_near = np.abs(own[:, :, None] - own[:, None, chosen]).max(0) <= side * 1.001
        assert (is_near & (cost[chosen] <= cost[:, None])).any(-1).all()


def test_the_edge_of_the_reachable_states_is_kept_whatever_it_costs():
    points, costs, classes = cloud(2)
    kept = aggregation.representatives(points, classes, costs, costs >= 0, 64)
    for own, chosen in zip(points, kept, strict=True):
        assert {own[1].argmin(), own[1].argmax()} <= set(chosen)


def test_a_rare_class_keeps_its_own_representative_and_problems_stay_apart():
    points, costs, classes = cloud(2)
    classes[:, 7], costs[:, 7] = 3, 99
    kept = aggregation.representatives(points, classes, costs, costs >= 0, 32)
    assert (kept == 7).any(-1).all()
    assert (kept[:1] == aggregation.representatives(points[:1], classes[:1], costs[:1], costs[:1] >= 0, 32)).all()


def test_principal_axes_keep_the_distances_of_a_flat_cloud():
    rng = np.random.default_rng(0)
    points = (np.linalg.qr(rng.normal(size=(7, 3))).Q @ rng.random((3, 50)))[None]
    reduced = aggregation.principal_axes(points, np.ones((1, 50), dtype=bool))
    before, after = (np.linalg.norm(each[0, :, 1:] - each[0, :, :1], axis=0) for each in (points, reduced))
    assert reduced.shape == (1, 3, 50) and np.allclose(after / after[0], before / before[0])
