"""Wrong edges as real matchers make them, uneven noise, and the evidence that tells them from right edges."""

import math

import networkx as nx
import pytest
import torch
from helpers import changed, close, lap, node_error, problem, public_data, rng, scan, small_world, turns, uniform
from torch_geometric.data import Batch

from torch_misync import InputError, functional, read_graph, solve
from torch_misync.analysis import uncertainty
from torch_misync.datasets import synthetic
from torch_misync.evidence.consistency import weigh_cycles
from torch_misync.evidence.reliability import CONTRADICTION
from torch_misync.groups import group_of
from torch_misync.inputs import check_graph
from torch_misync.model import Problem, fit_noise
from torch_misync.transforms import MirrorEdges


def with_translations(data, positions):
    i, j = data.edge_index
    return changed(data, edge_translation=(data.truth[i].mT @ (positions[j] - positions[i])[..., None])[..., 0])


def fitted_sigma_deg(*parts):
    """Of a mixture of (count, σ in degrees) parts."""
    sigma = torch.cat([torch.full((count,), math.radians(s), dtype=torch.float64) for count, s in parts])
    group = group_of(3)
    misfit = group.misfit(group.langevin(0.5 / sigma.square(), rng()))
    ones = torch.ones_like(misfit)
    return float(fit_noise(group, misfit, ones, ones, torch.zeros_like(ones).long(), 1)[0].variance.sqrt().rad2deg())


def test_the_noise_model_finds_a_small_sharp_peak_and_serves_wide_noise():
    assert fitted_sigma_deg((200, 0.3), (5000, 15), (5000, 1000)) == pytest.approx(0.3, rel=0.35)
    assert fitted_sigma_deg((3000, 10), (7000, 1000)) == pytest.approx(10, rel=0.2)


@pytest.mark.parametrize(
    ("dim", "kind", "share"),
    [(2, "near", 0.6), (3, "near", 0.6), (2, "identity", 0.6), (3, "identity", 0.6), (3, "symmetric", 0.65)],
)
def test_each_kind_of_wrong_edge_is_rejected(dim, kind, share):
    data = scan(1, dim, kind, share)
    solution = solve(data)
    assert data.edge_outlier.sum() == round(share * 780)
    assert node_error(solution, data).max() < 2
    assert (solution.edge_inlier != data.edge_outlier).double().mean() > 0.97
    assert solution.noise_scale.rad2deg() < 1


@pytest.mark.parametrize("seed", range(3))
def test_a_bundle_as_precise_as_the_truth_is_beaten_or_flagged(seed):
    data = scan(seed, noise=3)
    solution = solve(data)
    sure = ~solution.node_doubtful
    assert solution.ambiguous or node_error(solution, data).max() < 10
    turn = solution.rotations[sure] @ data.truth[sure].mT
    assert ((turn - turn[:1]).abs() < 0.3).all()


@pytest.mark.parametrize(("graph", "share"), [(small_world(100, 8), 0.3), (nx.complete_graph(30), 0.6)], ids=str)
def test_independent_wrong_edges_are_not_taken_for_correlated(dim, graph, share):
    batch = Batch.from_data_list([problem(graph, dim, outliers=share, seed=seed) for seed in range(20)])
    evidence = weigh_cycles(Problem(check_graph(batch.edge_index, batch.edge_rot, batch=batch.batch).graph))
    assert evidence.contradiction.max() < CONTRADICTION


def test_capture_order_is_used_as_far_as_the_graph_bears_it_out():
    data = read_graph(public_data("scans/3dmatch/office2_3dmatch.npz"))
    assert (node_error(solve(data), data) > 10).sum() == 0
    assert (node_error(solve(changed(data, node_time=None)), data) > 10).sum() > 10


def test_only_the_order_of_times_counts_and_a_false_order_is_idle():
    data = scan(0)
    expected = solve(data).rotations
    assert torch.equal(solve(changed(data, node_time=data.node_time.double().exp() - 7)).rotations, expected)
    unordered = solve(changed(data, node_time=None)).rotations
    close(solve(changed(data, node_time=torch.randperm(40, generator=rng()))).rotations, unordered, 1e-6)
    close(solve(changed(data, node_time=torch.full((40,), math.nan))).rotations, unordered, 1e-6)


def test_translations_expose_a_bundle_that_rotations_cannot():
    data = with_translations(changed(scan(0, noise=3), node_time=None), torch.randn(40, 3, generator=rng()).double())
    data.edge_translation += torch.where(data.edge_outlier, 1, 0.01)[:, None] * torch.randn(780, 3, generator=rng(1))
    bare = solve(changed(data, edge_translation=None))
    assert node_error(bare, data).max() > 80
    for unit in (1, 1000):
        assert node_error(solve(changed(data, edge_translation=unit * data.edge_translation)), data).max() < 10
    directions = data.edge_translation / data.edge_translation.norm(dim=1, keepdim=True)
    for useless in (directions, 0 * directions, math.nan * directions):
        close(solve(changed(data, edge_translation=useless)).rotations, bare.rotations, 1e-9)


def test_laws_hold_among_correlated_errors():
    data = with_translations(changed(scan(2), node_time=None), torch.randn(40, 3, generator=rng(), dtype=torch.float64))
    data.edge_translation += 0.02 * torch.randn(780, 3, generator=rng(3))
    out, frames = solve(data).edge_rot, uniform(40)
    order, labels = torch.randperm(780, generator=rng()), torch.randperm(40, generator=rng())
    both = MirrorEdges()(data)
    close(solve(both).edge_rot[:780], out, 1e-5)
    reverse = order + 780
    edges = {name: both[name][reverse] for name in ("edge_rot", "edge_translation")}
    close(solve(changed(data, edge_index=labels[both.edge_index[:, reverse]], **edges)).edge_rot, out[order].mT, 1e-5)
    left, right = frames[data.edge_index]
    translation = (left.mT @ data.edge_translation[..., None])[..., 0]
    turned = changed(data, edge_rot=left.mT @ data.edge_rot @ right, edge_translation=translation)
    close(solve(turned).edge_rot, left.mT @ out @ right, 1e-5)


def test_a_batch_of_all_kinds_gives_what_each_graph_gives():
    parts = [scan(0), lap(0), problem(small_world(30, 10), outliers=0.2), problem(nx.empty_graph(2)), scan(1)]
    parts = [changed(part, node_time=torch.arange(part.num_nodes), edge_kappa=None) for part in parts]
    together, alone = solve(Batch.from_data_list(parts)), [solve(part) for part in parts]
    close(together.rotations, torch.cat([part.rotations for part in alone]), 1e-4)
    assert torch.equal(together.node_doubtful, torch.cat([part.node_doubtful for part in alone]))


def test_fixed_nodes_with_order_and_translations():
    data, nodes = with_translations(scan(0), torch.randn(40, 3, generator=rng()).double()), torch.tensor([3, 30])
    close(solve(data, fixed=(nodes, data.truth[nodes])).rotations, data.truth, 0.03)


@pytest.mark.parametrize("data", [scan(0), lap(0)], ids=["correlated", "slipping"])
def test_gradcheck(data):
    rot = data.edge_rot.clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda x: solve(changed(data, edge_rot=x)).rotations, rot, fast_mode=True)


def test_slipping_corners_are_noise(dim):
    for seed in range(6):
        data = lap(seed, dim)
        solution = solve(data)
        assert solution.edge_inlier.all() and not solution.node_doubtful.any()
        close(solution.rotations, solve(data, loss="quadratic").rotations, 0.02)


def test_uncertainty_follows_the_long_cycle():
    laps = [lap(seed) for seed in range(10)]
    errors = torch.cat([node_error(solve(data), data) for data in laps])
    radii = torch.cat([uncertainty(data, solve(data)).radius().rad2deg() for data in laps])
    assert (errors < radii).double().mean() > 0.7


def test_a_wrong_edge_on_the_long_cycle_is_still_cut():
    data = lap(0)
    data.edge_rot[30] = data.edge_rot[30] @ turns([1.5])[0]
    solution = solve(data)
    assert (~solution.edge_inlier).sum() == 1 and solution.ambiguous


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"node_time": torch.arange(3)}, r"node_time has shape \(3,\)"),
        ({"node_time": torch.ones(30, dtype=torch.bool)}, "node_time has dtype"),
        ({"edge_translation": torch.ones(90, 2)}, r"edge_translation.*\(90, 3\)"),
        ({"edge_translation": torch.full((90, 3), math.inf)}, r"edge_translation of edge 0 \(.*infinite"),
    ],
)
def test_bad_evidence_is_named(attributes, message):
    with pytest.raises(InputError, match=message):
        functional.solve(problem().edge_index, problem().edge_rot, **attributes)


def test_an_unknown_kind_of_outlier_is_named():
    with pytest.raises(InputError, match="outlier_kind"):
        synthetic(nx.path_graph(3), generator=rng(), outlier_kind="odd")


def test_edge_weights_count_among_correlated_errors():
    data = changed(scan(0, noise=3), node_time=None)
    assert node_error(solve(data), data).max() > 80
    assert node_error(solve(changed(data, edge_weight=1 - 0.98 * data.edge_outlier)), data).max() < 10


@pytest.mark.parametrize("kind", ["uniform", "near", "identity"])
def test_exact_recovery_among_each_kind(dim, kind):
    data = scan(0, dim, kind, outliers=0.3, noise=0)
    assert node_error(solve(data), data).max() < 1e-4


def test_a_lone_loop_closure_that_is_tens_of_degrees_off_is_wrong():
    chords = torch.tensor([(k, k + 2) for k in range(0, 80, 7)]).T
    data = problem(torch.cat([chords, lap(0).edge_index[:, :85]], 1), noise=0.1)
    data.edge_rot[-1] = data.edge_rot[-1] @ turns([0.45])[0]
    assert solve(data, trusted=torch.arange(97) < 96).edge_inlier.tolist() == [True] * 96 + [False]


def test_a_graph_may_grow_after_it_was_read_and_keep_odd_translations():
    data = with_translations(problem(nx.lollipop_graph(6, 1)), torch.zeros(7, 3, dtype=torch.float64))
    expected = solve(data).rotations
    stale = {"node_id": torch.arange(6), "node_time": torch.arange(6.0), "edge_translation": data.edge_translation[:-1]}
    close(solve(changed(data, **stale)).rotations, expected, 1e-9)
    with pytest.warns(UserWarning, match=r"edge_translation is ignored.*\(16, 3\)"):
        close(solve(changed(data, edge_translation=data.edge_translation.numpy())).rotations, expected, 1e-9)
