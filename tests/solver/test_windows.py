"""Whole poses from windows."""

import math
import pickle

import pytest
import torch
from helpers import changed, close, degrees_apart, jitter, offsets, rng, uniform, windowed
from torch_geometric.data import Batch

from torch_misync import InputError, MultiIrrepSync, analysis, from_windows, solve
from torch_misync.groups.poses import as_poses
from torch_misync.transforms import SolveRotations

pytestmark = pytest.mark.filterwarnings("error:torch_misync")


def in_gauge(truth):
    """The first view is the identity, and the root mean square distance from the centre is 1."""
    poses = torch.linalg.inv(truth[0]) @ truth
    poses[:, :-1, -1] /= (poses[:, :-1, -1] - poses[:, :-1, -1].mean(0)).square().sum(1).mean().sqrt()
    return poses


def layered(data):
    return MultiIrrepSync(2, refine=True).consensus(data)


@pytest.mark.parametrize("run", [solve, layered])
def test_exact_windows_give_the_exact_poses_and_their_own_transforms(run, dim):
    poses, views, truth = windowed(dim)
    found = run(from_windows(poses, views))
    close(found.poses, in_gauge(truth), 1e-5)
    close((found.window_transform[:, None] @ poses)[..., -1], found.poses[views][..., -1], 1e-5)


def test_every_way_to_state_the_windows_gives_one_answer(backend):
    poses, views, _ = windowed(noise=1)
    wanted, flip = solve(from_windows(poses, views)).poses, torch.tensor([1.0, -1, -1, 1])
    scaled = poses.clone()
    scaled[2, :, :3, 3] *= 1000
    for data in (
        from_windows(list(poses[..., :3, :]), views.tolist()),
        from_windows(torch.linalg.inv(poses * flip), views, convention="world-to-camera,opengl"),
        from_windows(scaled, views, weight=[2.0] * len(poses)),
    ):
        close(solve(data, backend=backend).poses, wanted, 2e-3)


def test_a_consensus_can_be_pickled_before_its_poses_are_read():
    found = layered(from_windows(*windowed(noise=1)[:2]))
    close(pickle.loads(pickle.dumps(found)).poses, found.poses, 1e-9)


def test_known_poses_give_the_frame_and_the_scale():
    poses, views, truth = windowed()
    known = torch.tensor([3, 17])
    close(solve(from_windows(poses, views), fixed=(known, truth[known])).poses, truth, 2e-3)


def test_a_metric_edge_gives_the_scale():
    poses, views, truth = windowed()
    index, rot = torch.tensor([[0, 5, 0], [5, 9, 9]]), truth[:, :3, :3]
    edges = {"edge_rot": rot[index[0]].mT @ rot[index[1]], "edge_translation": offsets(rot, truth[:, :3, 3], index)}
    found = solve(changed(from_windows(poses, views), edge_index=index, **edges))
    close(found.poses, torch.linalg.inv(truth[0]) @ truth, 1e-3)


def test_a_failed_window_and_a_wild_view_are_rejected_and_named():
    poses, views, truth = windowed(noise=0.5, step=2)
    poses[3] = as_poses(uniform(8), torch.randn(8, 3, generator=rng()).double())
    poses[6, 2, :3, 3] += 20 * poses[6, :, :3, 3].std()
    found = solve(from_windows(poses, views))
    assert torch.where(~found.window_inlier)[0].tolist() == [3]
    assert torch.where(~found.pose_inlier.view(-1, 8)[6])[0].tolist() == [2]
    close(found.positions, in_gauge(truth)[:, :3, 3], 0.1)


def test_a_window_that_failed_mildly_yields_where_it_has_one_rival():
    """Four windows show that the first is bad. On the other views it meets only the second."""
    good, _, truth = windowed(noise=0.5, count=30, size=30)
    bad = good[0].clone()
    bad[:, :3, :3] = bad[:, :3, :3] @ jitter(30, 4, 1)
    others = [windowed(noise=0.5, count=30, size=30, seed=k)[0][0, :10] for k in range(1, 4)]
    found = solve(from_windows([bad, good[0], *others], [range(30)] * 2 + [range(10)] * 3))
    assert degrees_apart(found.rotations, in_gauge(truth)[:, :3, :3])[10:].mean() < 1.3


def test_a_window_that_shares_one_view_has_no_scale():
    poses, views, _ = windowed(count=16)
    last = windowed(count=4, size=4)[0][0]
    data = from_windows([*poses, last], [*views, [15, 16, 17, 18]])
    found, consensus = solve(data), layered(data)
    assert found.positions.isfinite().all(1).tolist() == consensus.node_located.tolist() == [True] * 16 + [False] * 3
    assert found.window_transform.isfinite().flatten(1).all(1).tolist() == [True] * len(poses) + [False]
    assert found.rotations.isfinite().all() and consensus.poses.isfinite().all()


def test_an_unknown_pose_is_one_of_no_weight():
    poses, views, _ = windowed(noise=1)
    weight = torch.ones(views.shape).index_put((torch.tensor(1), torch.tensor(2)), torch.tensor(0.0))
    wanted = solve(from_windows(poses, views, weight=weight))
    poses[1, 2, 0, 3] = math.nan
    close(solve(from_windows(poses, views)).poses, wanted.poses, 1e-9)
    assert torch.where(~wanted.pose_inlier)[0].tolist() == [10]


@pytest.mark.parametrize("run", [lambda data: solve(data, tolerance=1e-10), layered])
def test_a_batch_gives_what_its_graphs_give(run):
    graphs = [from_windows(*windowed(noise=1, count=count, seed=count)[:2]) for count in (16, 24)]
    found = run(Batch.from_data_list(graphs))
    for name in ("poses", "window_transform"):
        close(getattr(found, name), torch.cat([getattr(run(data), name) for data in graphs]), 1e-4)


@pytest.mark.parametrize("run", [solve, layered])
def test_gradients_reach_the_poses_and_the_weights(run):
    poses, views, _ = windowed(noise=1, count=12)
    push, shift = (torch.randn(x, generator=rng()).double() for x in (poses[..., :3, :].shape, views.shape))

    def answer(step):
        found = run(from_windows(poses[..., :3, :] + step[0] * push, views, weight=(shift * (0.1 + step[1])).exp()))
        return found.poses[-1], found.window_transform[-1]

    assert torch.autograd.gradcheck(answer, torch.zeros(2).double().requires_grad_(), atol=1e-4, fast_mode=True)


def test_inverted_poses_get_a_warning_that_names_the_convention():
    poses, views, _ = windowed(noise=0.5)
    with pytest.warns(UserWarning, match='convention="world-to-camera"'):
        solve(from_windows(torch.linalg.inv(poses), views))


def test_bad_input_names_the_window_and_the_view():
    poses, views, _ = windowed()
    twice, skewed = views.clone(), poses.clone()
    twice[1, 0], skewed[2, 1, 0, :3] = 5, 2
    for arguments, cause in (
        ((poses, twice), "window 1, view 5 is listed twice"),
        ((skewed, views), "window 2, view 9 has a pose whose upper left block"),
        ((poses.mT, views), "window 0, view 0 has a last row"),
        (([poses[0], poses[1, :7]], views[:2]), "window 1 has 7 poses"),
    ):
        with pytest.raises(InputError, match=cause):
            solve(from_windows(*arguments))


def test_what_cannot_take_windows_says_so():
    data = from_windows(*windowed()[:2])
    found = solve(data)
    for analyse in (analysis.uncertainty, analysis.certify, analysis.spectral_error_bound):
        with pytest.raises(InputError, match="does not cover windows"):
            analyse(data, found)
    with pytest.raises(InputError, match="refine=True"):
        MultiIrrepSync(2)(data)
    close(SolveRotations()(data).positions, found.positions, 1e-12)
