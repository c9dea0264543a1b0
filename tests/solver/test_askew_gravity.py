"""Gravity that would bend the answer."""

import math
import re

import pytest
import torch
from helpers import between, changed, close, drive, jitter, node_error, turn_about, turns, uniform
from torch_geometric.data import Batch

from torch_misync import MultiIrrepSync, solve


def with_gravity(data, mount=(0, 0, 0), seed=1):
    return changed(data, node_gravity=-(data.truth @ jitter(160, 0.5, seed))[:, 2] @ turn_about(mount))


def solved(data):
    """The solution, and the angle of the mount that was named."""
    with pytest.warns(UserWarning, match="mount is turned by") as caught:
        solution = solve(data)
    assert len(caught) == 1
    return solution, float(re.search(r"turned by (\S+)", str(caught[0].message))[1])


@pytest.mark.parametrize("sway", [0, 0.03, 0.4])
@pytest.mark.parametrize("mount", [(0, 1, 0), (4, -3, 0), (48, 36, 0)])
def test_a_mount_is_found_and_gravity_does_no_harm(sway, mount):
    data = drive(sway=sway)
    solution, angle = solved(with_gravity(data, mount))
    assert (
        angle == pytest.approx(math.hypot(*mount), abs=0.3) and (solution.gravity_precision > 0).float().mean() > 0.95
    )
    assert node_error(solution, data).mean() < 1.05 * node_error(solve(data), data).mean()
    assert (solution.rotations[:, 2] - data.truth[:, 2]).norm(dim=1).mean() < 0.01  # It is upright.


def test_a_sensor_on_its_side_with_gaps():
    data = with_gravity(drive(sway=0.3), (70, 70, 70))
    data.node_gravity[torch.arange(160) % 4 > 0] = math.nan
    solution, angle = solved(data)
    assert angle == pytest.approx(121.2, abs=1) and node_error(solution, data).mean() < 0.3


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", range(4))
def test_drift_is_not_taken_for_a_mount(seed):
    data = drive(noise=0.5, seed=seed)
    assert solve(with_gravity(data, seed=seed + 9)).gravity_precision.all()


def test_each_graph_has_its_own_mount_and_the_layer_finds_it_too():
    straight, askew = with_gravity(drive()), with_gravity(drive(), (5, 0, 0))
    alone = torch.cat([solve(straight).rotations, solved(askew)[0].rotations])
    with pytest.warns(UserWarning, match="gravity of graph 1 fits"):
        close(solve(Batch.from_data_list([straight, askew])).rotations, alone, 1e-3)
    with pytest.warns(UserWarning, match="mount is turned by 5"):
        found = MultiIrrepSync(3, refine=True).consensus(askew.requires_grad_("node_gravity"))
    close(found.rotations, alone[160:], 1e-2)
    assert torch.autograd.grad(found.rotations[80, 2, 0], askew.node_gravity)[0][80].any()


def test_on_a_rig_the_mount_is_that_of_the_frames():
    car, camera = with_gravity(drive(), (0, 6, 0)), turn_about((20, 0, 90))
    data = changed(
        car,
        num_nodes=320,
        truth=torch.cat([car.truth, car.truth @ camera]),
        node_time=car.node_time.repeat(2),
        node_frame=torch.arange(320) % 160,
        node_mount=torch.stack([torch.eye(3).double(), camera]).repeat_interleave(160, 0),
        node_gravity=torch.cat([math.nan * car.node_gravity, car.node_gravity @ camera]),
    )
    solution, angle = solved(data)
    assert angle == pytest.approx(6, abs=0.3) and node_error(solution, data).mean() < 0.3


def test_gravity_with_errors_that_neighbours_share_only_sets_the_upright():
    data = with_gravity(drive(noise=0.15))
    data.node_gravity[:, :2] += 0.03 * (data.node_time[:, None] / torch.tensor([9, 13])).sin()
    with pytest.warns(UserWarning, match="only sets its upright"):
        solution = solve(data)
    assert node_error(solution, data).mean() < 1.05 * node_error(solve(drive(noise=0.15)), data).mean()
    assert (solution.rotations[:, 2] - data.truth[:, 2]).norm(dim=1).mean() < 0.03


@pytest.mark.filterwarnings("ignore:.*or as well if the odometry has a bias; it was not corrected")
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("turning", [0, 1])
def test_right_gravity_still_takes_out_a_bias_of_the_odometry(turning):
    data = with_gravity(changed(drive(), truth=drive().truth if turning else torch.eye(3).double().repeat(160, 1, 1)))
    index = data.edge_index[:, :159]
    rot = between(data.truth, index) @ turn_about((0, 0.08, 0)) @ jitter(159, 0.03, 0)
    data = changed(data, edge_index=index, edge_rot=rot, edge_translation=None)
    assert (solve(data).rotations[:, 2] - data.truth[:, 2]).norm(dim=1).mean() < 0.01


def test_in_a_steady_turn_both_explanations_are_named():
    truth, index = turns(torch.arange(160) * 0.02), drive().edge_index[:, :159]
    rot = between(truth, index) @ jitter(159, 0.03, 0)
    data = with_gravity(changed(drive(), truth=truth, edge_index=index, edge_rot=rot, edge_translation=None), (0, 5, 0))
    with pytest.warns(UserWarning, match="or as well if the odometry has a bias; it was corrected"):
        assert node_error(solve(data), data).mean() < 0.5


@pytest.mark.parametrize("seed", range(4))
def test_wrong_readings_do_not_turn_the_world_over(seed):
    data = with_gravity(drive(sway=0), (3, 4, 0), seed)
    data.node_gravity[::5] = uniform(32, seed=seed)[:, 0]
    solution, angle = solved(data)
    assert angle == pytest.approx(5, abs=0.4) and (solution.rotations[:, 2, 2] > 0.999).all()
