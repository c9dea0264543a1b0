"""`refine=True`."""

import networkx as nx
import pytest
import torch
from helpers import between, changed, close, edge_error, posed, problem, rng, scan, small_world, uniform
from torch_geometric.data import Batch

from torch_misync import InputError, MultiIrrepSync, functional, read_graph, solve
from torch_misync.nn import DenseMultiIrrepSync
from torch_misync.transforms import DenoiseRotations, MirrorEdges

LAYER = MultiIrrepSync(3, refine=True)


def as_dense(data, mirrored):
    size, dim = data.truth.shape[:2]
    rot, weight = data.edge_rot.new_zeros(1, size, size, dim, dim), data.edge_rot.new_zeros(1, size, size)
    rot[0, *data.edge_index], weight[0, *data.edge_index] = data.edge_rot, 1
    return (rot + rot.transpose(1, 2).mT, weight + weight.mT) if mirrored else (rot, weight)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exact_edges_are_recovered_among_wrong_ones(dim, dtype, backend):
    data = problem(small_world(30, 12), dim, noise=0, outliers=0.3, dtype=dtype)
    found = MultiIrrepSync(3, refine=True, backend=backend)(changed(data, edge_kappa=None))
    assert found.dtype == dtype and edge_error(found, data).max() < 1e-3


def test_it_is_about_as_accurate_as_the_solver(dim):
    graphs = [problem(nx.complete_graph(24), dim, outliers=0.65, seed=seed) for seed in range(4)]
    methods = LAYER, MultiIrrepSync(3), lambda data: solve(data).edge_rot
    refined, plain, solver = (sum(edge_error(method(data), data).mean() for data in graphs) for method in methods)
    assert refined < 1.2 * solver and refined < plain / 2


def test_the_order_of_capture_is_read_from_a_data_and_from_keywords():
    data = scan(0, outliers=0.75)
    found = LAYER(data)
    assert edge_error(found, data).max() < 2 < edge_error(MultiIrrepSync(3)(data), data).mean()
    keywords = {"node_time": data.node_time}
    assert torch.equal(found, LAYER(data.edge_index, data.edge_rot, **keywords))
    assert torch.equal(
        found, functional.multi_irrep_sync(data.edge_index, data.edge_rot, lmax=3, refine=True, **keywords)
    )


@pytest.mark.parametrize("name", ["node_time", "edge_translation"])
def test_a_keyword_that_cannot_be_used_is_refused(name):
    data = changed(posed(3), node_time=torch.arange(30))
    with pytest.raises(InputError, match=f"only refine=True reads {name}"):
        MultiIrrepSync(2)(data.edge_index, data.edge_rot, **{name: data[name]})
    with pytest.raises(InputError, match=f"{name} has shape"):
        LAYER(data.edge_index, data.edge_rot, **{name: data[name][1:]})


def test_a_change_of_frames_changes_nothing_else(dim):
    data, frames = problem(dim=dim, outliers=0.2), uniform(30, dim)
    i, j = data.edge_index
    turned = LAYER(changed(data, edge_rot=frames[i].mT @ data.edge_rot @ frames[j]))
    close(turned, frames[i].mT @ LAYER(data) @ frames[j], 1e-5)


def test_a_batch_gives_each_graph_its_own_answer(dim):
    graphs = [problem(small_world(12 + 9 * k, 6, k), dim, outliers=0.1 * k, seed=k) for k in range(3)]
    found = LAYER.consensus(Batch.from_data_list(graphs))
    close(found.edge_rot, torch.cat([LAYER(data) for data in graphs]), 1e-5)
    assert found.converged.tolist() == [True] * 3 and found.gaps.shape == (3, 3)


def test_the_further_results_fit_the_answer(dim):
    data = problem(small_world(30, 12), dim, outliers=0.2)
    found = LAYER.consensus(data)
    close(between(found.rotations, data.edge_index), found.edge_rot, 1e-12)
    close(found.rotations[0], torch.eye(dim).double(), 0)
    assert found.edge_confidence.min() > 0.8 and found.edge_features[~data.edge_outlier].min() > 0.8
    assert found.edge_features[data.edge_outlier].mean() < 0.3


@pytest.mark.parametrize("mirrored", [False, True])
def test_the_dense_layer_counts_a_mirrored_pair_once(mirrored):
    data = problem(nx.complete_graph(10), outliers=0.4)
    found = DenseMultiIrrepSync(3, refine=True)(*as_dense(data, mirrored), node_time=torch.arange(10)[None])
    close(found[0, *data.edge_index], LAYER(data), 1e-5)
    close(LAYER(MirrorEdges()(data))[: data.num_edges], LAYER(data), 1e-5)


@pytest.mark.parametrize("result", ["edge_rot", "rotations", "log_prob"])
def test_gradcheck(dim, result):
    data = problem(nx.complete_graph(6), dim, outliers=0.15, seed=2)
    weight = 0.5 + torch.rand(15, generator=rng(), dtype=torch.float64)
    layer, truth = MultiIrrepSync(2, refine=True, project=True), between(data.truth, data.edge_index)

    def run(rot, weight):
        found = getattr(layer.consensus(data.edge_index, rot, weight), result)
        return found(truth) if result == "log_prob" else found

    with torch.enable_grad():
        inputs = data.edge_rot.requires_grad_(), weight.requires_grad_()
        assert torch.autograd.gradcheck(run, inputs, fast_mode=True, atol=1e-6)


@pytest.mark.parametrize("kind", ["noise", "constant", "clean", "tree", "no edges", "no weight"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_gradients_are_finite(dim, kind, dtype):
    graph = {"tree": nx.path_graph(8), "no edges": torch.zeros(2, 0).long()}.get(kind, nx.complete_graph(8))
    index = graph if kind == "no edges" else problem(graph).edge_index
    rot = between(uniform(8, dim), index) if kind == "clean" else uniform(index.shape[1], dim)
    rot = (rot[:1].expand_as(rot) if kind == "constant" else rot).to(dtype).clone().requires_grad_()
    weight = torch.full((len(rot),), float(kind != "no weight"), dtype=dtype, requires_grad=True)
    found = LAYER.consensus(index, rot, weight, num_nodes=8)
    for loss in (found.edge_rot[:, 0].sum(), found.rotations[:, 0].sum(), found.log_prob(rot.detach()).sum()):
        assert all(x.isfinite().all() for x in torch.autograd.grad(loss, (rot, weight), retain_graph=True))


def test_only_log_prob_gives_a_rejected_edge_a_gradient():
    data = problem(nx.complete_graph(12), outliers=0.3)
    weight, truth = torch.ones(66, dtype=torch.float64, requires_grad=True), between(data.truth, data.edge_index)
    found = LAYER.consensus(data.edge_index, data.edge_rot, weight)
    (polished,) = torch.autograd.grad((found.edge_rot - truth).square().sum(), weight, retain_graph=True)
    (spectral,) = torch.autograd.grad(-found.log_prob(truth).sum(), weight)
    assert polished[data.edge_outlier].abs().max() < 1e-3 * polished.abs().max()
    assert spectral[data.edge_outlier].mean() > 0.01 * spectral.abs().mean()


def test_the_transform_names_refine_only_when_it_is_set():
    data = problem(outliers=0.2)
    assert torch.equal(DenoiseRotations(3, refine=True)(data).edge_rot, LAYER(data))
    assert "refine=True" in repr(DenoiseRotations(refine=True)) and "refine" not in repr(DenoiseRotations())


def test_the_command_refines(misync):
    misync("denoise g.g2o -o clean.g2o --method layer --refine --lmax 3")
    close(read_graph("clean.g2o").edge_rot, LAYER(read_graph("g.g2o")), 1e-5)
    assert "add --method layer" in misync("denoise g.g2o -o clean.g2o --refine", 1).err
    assert "add --kind consensus" in misync("plot g.g2o -o g.png --refine", 1).err
