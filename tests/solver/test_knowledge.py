"""Gravity, priors, rigs and anisotropic information."""

import math

import gtsam
import networkx as nx
import numpy as np
import pytest
import roma
import torch
from helpers import between, changed, close, degrees_apart, jitter, node_error, problem, small_world, uniform
from torch_geometric.data import Batch, Data

from torch_misync import InputError, solve
from torch_misync.analysis import certify, uncertainty
from torch_misync.transforms import MirrorEdges


def with_gravity(data, degrees=0.3, seed=5):
    return changed(data, node_gravity=-(data.truth @ jitter(data.num_nodes, degrees, seed))[:, 2])


def with_priors(data, degrees=1.0, seed=6):
    return changed(data, node_prior=data.truth @ jitter(data.num_nodes, degrees, seed, data.truth.shape[1]))


def on_rigs(data, frames=None):
    """The same noise and wrong edges, with node k on the frame k mod `frames`."""
    frames, dim, nodes = frames or data.num_nodes // 2, data.truth.shape[1], torch.arange(data.num_nodes)
    mount = uniform(data.num_nodes, dim, 7)[nodes // frames]
    truth = data.truth[nodes % frames] @ mount
    edge_rot = between(truth, data.edge_index) @ between(data.truth, data.edge_index).mT @ data.edge_rot
    return changed(data, truth=truth, edge_rot=edge_rot, node_frame=nodes % frames, node_mount=mount)


def with_information(data):
    axes = uniform(data.num_edges, 3, 8)
    return changed(data, edge_information=axes * torch.tensor([3000.0, 1000, 100]) @ axes.mT)


KINDS = {"gravity": with_gravity, "priors": with_priors, "rigs": on_rigs, "information": with_information}
every_kind = pytest.mark.parametrize("kind", KINDS)


@every_kind
@pytest.mark.parametrize("loss", ["auto", "quadratic", "cauchy"])
def test_exact_recovery(kind, loss, backend):
    data = problem(noise=0)
    data = KINDS[kind](data, 0) if kind in ("gravity", "priors") else KINDS[kind](data)
    solution = solve(data, loss=loss, backend=backend, tolerance=1e-12)
    assert node_error(solution, data).max() < 1e-5 and solution.converged


def test_gravity_makes_a_hard_graph_easy_and_upright_although_some_is_wrong():
    hard = problem(small_world(40, 12), outliers=0.6, seed=2)
    data = with_gravity(hard)
    data.node_gravity[:3], data.node_gravity[3:8] = uniform(3)[:, 0], torch.nan
    solution = solve(data)
    assert node_error(solution, data).median() < 0.7 * node_error(solve(hard), hard).median()
    assert (solution.rotations[:, 2] - data.truth[:, 2]).norm(dim=1).median() < math.radians(1)
    assert not solution.gravity_precision[:8].any() and (solution.gravity_precision[8:] > 0).sum() > 29


def test_priors_set_the_gauge_and_tie_components_although_some_are_wrong(dim):
    data = with_priors(problem(nx.disjoint_union(small_world(15, 6), small_world(15, 6)), dim, outliers=0.1))
    data.node_prior[::5], data.node_prior[1::5] = data.truth[::5] @ jitter(6, 90, 3, dim), torch.nan
    solution = solve(data)
    assert degrees_apart(solution.rotations, data.truth).max() < 4
    assert not solution.component.any() and not solution.prior_precision[1::5].any()


def test_a_rig_joins_cameras_that_never_see_the_same_thing(dim):
    data = on_rigs(problem(nx.disjoint_union(small_world(15, 4), small_world(15, 4, 1)), dim, outliers=0.1))
    solution = solve(data)
    assert not solution.component.any() and node_error(solution, data).max() < 4
    close(solution.rotations[:15].mT @ solution.rotations[15:], data.node_mount[:15].mT @ data.node_mount[15:], 1e-12)


def test_anisotropic_least_squares_is_gtsams():
    data = with_information(problem(small_world(10, 4), noise=0.5))
    factors, start = gtsam.NonlinearFactorGraph(), gtsam.Values()
    for (i, j), rot, information in zip(data.edge_index.T.tolist(), data.edge_rot.numpy(), data.edge_information):
        noise = gtsam.noiseModel.Gaussian.Information(information.numpy())
        factors.add(gtsam.BetweenFactorRot3(i, j, gtsam.Rot3(rot), noise))
    for node, rot in enumerate(data.truth.numpy()):
        start.insert(node, gtsam.Rot3(rot))
    best = gtsam.LevenbergMarquardtOptimizer(factors, start).optimize()
    theirs = torch.tensor(np.array([best.atRot3(node).matrix() for node in range(10)]))
    close(solve(data, loss="quadratic").rotations, theirs[0].T @ theirs, 1e-4)


def test_mirrored_information_is_the_same_measurement():
    data = with_information(problem())
    close(solve(MirrorEdges()(data), tolerance=1e-12).rotations, solve(data, tolerance=1e-12).rotations, 1e-8)


@every_kind
def test_a_batch_is_its_graphs_alone(kind):
    graphs = [KINDS[kind](problem(small_world(20, 8, seed), outliers=0.15, seed=seed)) for seed in range(3)]
    for name in set(graphs[1].keys()) & {"node_gravity", "node_prior", "node_mount", "edge_information"}:
        graphs[1][name] = graphs[1][name] * torch.nan
    alone = torch.cat([solve(data, tolerance=1e-10).rotations for data in graphs])
    close(solve(Batch.from_data_list(graphs), tolerance=1e-10).rotations, alone, 1e-3)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        ("gravity", "node_gravity"),
        ("priors", "node_prior"),
        ("rigs", "node_mount"),
        ("information", "edge_information"),
    ],
)
def test_gradients(kind, name):
    data = KINDS[kind](problem(nx.complete_graph(6)))

    def rotations(edge_rot, value):
        return solve(changed(data, edge_rot=edge_rot, **{name: value}), tolerance=1e-13).rotations

    inputs = [x.clone().requires_grad_() for x in (data.edge_rot, data[name])]
    assert torch.autograd.gradcheck(rotations, inputs, fast_mode=True)


@every_kind
def test_an_earlier_solution_is_a_start(kind):
    data = KINDS[kind](problem(outliers=0.1))
    solution = solve(data)
    close(solve(data, initial=solution).rotations, solution.rotations, 5e-3)


def test_priors_need_no_edges():
    none = {"edge_index": torch.zeros(2, 0, dtype=torch.long), "edge_rot": uniform(0)}
    close(solve(Data(**none, node_prior=uniform(4), num_nodes=4)).rotations, uniform(4), 1e-9)


@pytest.mark.parametrize(
    ("attributes", "message"),
    [
        ({"node_gravity": torch.zeros(30, 3)}, r"node_gravity\[0\] .* no direction"),
        ({"node_gravity": torch.ones(29, 3)}, "node_gravity has shape"),
        ({"node_prior": 2 * uniform(30)}, r"node_prior\[0\] is not a rotation"),
        ({"node_prior_kappa": torch.ones(30)}, "needs node_prior"),
        ({"node_frame": torch.arange(30)}, "needs both"),
        ({"edge_information": -torch.eye(3).repeat(90, 1, 1)}, "edge 0 .* negative eigenvalue"),
    ],
)
def test_bad_knowledge_is_named(attributes, message):
    with pytest.raises(InputError, match=message):
        solve(changed(problem(), **attributes))


def test_the_uncertainty_of_a_chain_with_known_ends():
    data = Data(edge_index=torch.tensor([[0, 1, 2, 3], [1, 2, 3, 4]]), edge_kappa=torch.full((4,), 0.5), num_nodes=5)
    assert uncertainty(data, fixed=torch.tensor([0, 4])).sigma.square().tolist() == pytest.approx([0, 0.75, 1, 0.75, 0])
    data.node_prior, data.node_prior_kappa = uniform(5), torch.tensor([0.25, 0, 0, 0, 0])
    assert uncertainty(data).sigma.square().tolist() == pytest.approx([2, 3, 4, 5, 6])
    data.node_frame, data.node_mount = torch.tensor([0, -1, -1, -1, 0]), uniform(5)
    assert uncertainty(data).sigma.square().tolist() == pytest.approx([2, 2.75, 3, 2.75, 2])


@pytest.mark.parametrize("kind", ["gravity", "priors", "rigs", "fixed"])
def test_uncertainty_predicts_the_error(kind):
    graphs = [problem(small_world(20, 6, seed), seed=seed) for seed in range(12)]
    if kind in ("gravity", "priors"):
        graphs = [KINDS[kind](data, 1.0, 50 + seed) for seed, data in enumerate(graphs)]
    batch = Batch.from_data_list([on_rigs(data) for data in graphs] if kind == "rigs" else graphs)
    anchors = torch.arange(0, 240, 5)
    solution = solve(batch, fixed=(anchors, batch.truth[anchors]) if kind == "fixed" else None)
    errors = (
        degrees_apart(solution.rotations, batch.truth) if kind in ("priors", "fixed") else node_error(solution, batch)
    )
    predicted = 3 * uncertainty(batch, solution).sigma.rad2deg().square().mean()
    assert errors.square().mean() == pytest.approx(float(predicted), rel=0.25)


@every_kind
def test_the_certificate_says_when_it_does_not_apply(kind):
    data = KINDS[kind](problem())
    with pytest.warns(UserWarning, match=f"does not apply .*{kind}"):
        assert not certify(data, solve(data)).applies


def test_the_certificate_applies_with_one_fixed_node():
    data = problem()
    certificate = certify(data, solve(data, fixed=(torch.tensor([3]), data.truth[3:4])))
    assert certificate.applies and certificate.certified


def with_tilted_nodes(extra_noise, tilt_deg=20):
    """The first four of 40 nodes have edges that agree on a tilt, and so many degrees more noise."""
    data = problem(nx.complete_graph(40), noise=1, outliers=0.1)
    tilt, (i, j) = torch.eye(3).double().repeat(40, 1, 1), data.edge_index
    tilt[:4] = roma.rotvec_to_rotmat(torch.tensor([math.radians(tilt_deg), 0, 0]).double())
    seen = between(tilt @ data.truth, data.edge_index) @ between(data.truth, data.edge_index).mT @ data.edge_rot
    loose = torch.where(((i < 4) | (j < 4))[:, None, None], jitter(len(i), extra_noise, 3), torch.eye(3).double())
    return with_gravity(changed(data, edge_rot=seen @ loose))


def test_gravity_overrules_loose_edges_that_agree_on_a_tilt():
    data = with_tilted_nodes(extra_noise=3)
    solution = solve(data)
    assert node_error(solution, data).max() < 3 and solution.gravity_precision.all()


def test_edges_as_good_as_the_others_overrule_a_near_gravity():
    solution = solve(with_tilted_nodes(extra_noise=0))
    assert (solution.gravity_precision > 0).tolist() == [False] * 4 + [True] * 36


def test_a_node_whose_gravity_overrules_all_its_edges_is_doubtful():
    data = with_tilted_nodes(extra_noise=1.5, tilt_deg=35)
    solution = solve(data)
    assert solution.gravity_precision.all() and solution.node_doubtful.tolist() == [True] * 4 + [False] * 36
