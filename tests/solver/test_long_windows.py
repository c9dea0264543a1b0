"""Long chains of windows with loops, where drift and false loops decide the answer."""

import pytest
import torch
from helpers import degrees_apart, uniform

from benchmarks.poses import laps, position_errors
from torch_misync import solve
from torch_misync.groups.poses import as_poses


def errors_deg(found, data):
    turn = data.truth[len(data.truth) // 3] @ found.rotations[len(data.truth) // 3].T
    return degrees_apart(turn @ found.rotations, data.truth)


def turned(data, rows, seed):
    data.pose_matrix[rows] = as_poses(uniform(1, seed=seed), torch.zeros(1, 3).double()) @ data.pose_matrix[rows]


@pytest.mark.parametrize("seed", range(4))
def test_a_false_loop_gives_way_where_one_cut_of_the_chain_would_satisfy_it(seed):
    """The first loop window gets six views of each lap, where the chain's windows share eight."""
    data = laps(128, seed)
    loop = torch.where(data.pose_window == 15)[0]
    views = data.pose_index[loop] = data.pose_index[loop] + 8
    data.pose_matrix[loop] = as_poses(data.truth[views], data.truth_position[views])
    data.pose_matrix[loop[[6, 7, 14, 15]]] = torch.nan
    turned(data, loop[8:], seed)
    found = solve(data)
    assert torch.where(~found.window_inlier)[0].tolist() == [15]
    assert errors_deg(found, data).max() < 10


def test_of_two_poses_of_a_view_the_one_unlike_its_window_is_rejected():
    data, wild = laps(256, 0), torch.tensor([26, 50, 75, 100, 141, 180])
    for row in wild.tolist():
        turned(data, [row], row)
    found = solve(data)
    assert not found.pose_inlier[wild].any() and found.node_doubtful[data.pose_index[wild]].all()
    assert errors_deg(found, data).max() < 10


def test_loops_do_not_pinch_a_long_chain():
    data = laps(20_000, 0)
    positions = solve(data).positions
    assert positions.isfinite().all() and position_errors(positions, data.truth_position).mean() < 18
