import math
import subprocess
import sys

import networkx as nx
import pytest
import torch
from helpers import between, changed, close, problem, rng, small_world, turns
from torch_geometric.data import Batch, Data

from torch_misync import MultiIrrepSync, functional
from torch_misync.transforms import MirrorEdges


def leaves(data):
    amounts = 0.5 + torch.rand(2, data.num_edges, generator=rng(), dtype=torch.float64)
    return tuple(x.clone().requires_grad_() for x in (data.edge_rot, *amounts))


def check(function, inputs):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert torch.autograd.gradcheck(function, inputs, fast_mode=True, atol=1e-6, rtol=1e-4)


def check_layer(data, **options):
    def layer(rot, weight, kappa):
        return functional.multi_irrep_sync(data.edge_index, rot, edge_weight=weight, edge_kappa=kappa, **options)

    check(layer, leaves(data))


@pytest.mark.parametrize("noise", [0, 8])
@pytest.mark.parametrize(
    "graph", [small_world(12, 4), nx.complete_graph(5), nx.star_graph(4)], ids=["ring", "K5", "star"]
)
def test_gradcheck(dim, eigensolver, graph, noise):
    check_layer(problem(graph, dim, noise), lmax=3, eigensolver=eigensolver)


@pytest.mark.parametrize("angle", [0, 1e-8, math.pi])
def test_gradcheck_at_special_angles(dim, eigensolver, angle):
    data = problem(nx.complete_graph(4), dim)
    data.edge_rot = between(turns([0, angle, 0, angle], dim), data.edge_index)
    check_layer(data, lmax=3, eigensolver=eigensolver)


def test_gradcheck_through_mirrors_and_outliers(eigensolver):
    check_layer(MirrorEdges()(problem(nx.complete_graph(6), outliers=0.15)), lmax=2, eigensolver=eigensolver)


def test_gradcheck_of_the_parameters_and_the_features(dim, eigensolver):
    data = problem(nx.complete_graph(6), dim, 8, outliers=0.1)

    def outputs(rot, weight, kappa, orders, scale):
        options = {"lmax": 3, "iterations": 2, "eigensolver": eigensolver, "order_weight": orders, "scale": scale}
        found = functional.consensus(data.edge_index, rot, edge_weight=weight, edge_kappa=kappa, **options)
        return found.edge_rot, found.edge_confidence, found.edge_features, found.edge_irreps

    parameters = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in ([1.0, 0.7, 1.3], 0.6))
    check(outputs, (*leaves(data), *parameters))


def frustrated(dim):
    """A triangle that fails to close by a half turn: its two best answers tie."""
    return Data(edge_index=torch.tensor([[0, 1, 2], [1, 2, 0]]), edge_rot=turns([0, 0, math.pi], dim), num_nodes=3)


def gradient(layer, data):
    rot = data.edge_rot.clone().requires_grad_()
    consensus = layer.consensus(changed(data, edge_rot=rot))
    (consensus.edge_rot * torch.arange(rot[0].numel()).view_as(rot[0]).sin()).sum().backward()
    return consensus, rot.grad


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_closed_gap_has_bounded_gradients_and_no_confidence(dim, eigensolver, dtype):
    data = frustrated(dim)
    consensus, grad = gradient(
        MultiIrrepSync(3, eigensolver=eigensolver), changed(data, edge_rot=data.edge_rot.to(dtype))
    )
    assert grad.abs().max() < 1e3
    assert consensus.gaps[0, 0] < 1e-5
    assert consensus.edge_confidence.max() < 0.4


def test_a_degenerate_graph_does_not_harm_its_batch(dim, eigensolver):
    good, layer = problem(nx.complete_graph(4), dim), MultiIrrepSync(3, eigensolver=eigensolver)
    good = Data(edge_index=good.edge_index, edge_rot=good.edge_rot, num_nodes=4)
    both, both_grad = gradient(layer, Batch.from_data_list([good, frustrated(dim)]))
    alone, alone_grad = gradient(layer, good)
    close(both.edge_rot[:6], alone.edge_rot, 1e-8)
    close(both_grad[:6], alone_grad, 1e-7)


def test_single_precision_gradients_are_close(eigensolver):
    data, layer = problem(outliers=0.2), MultiIrrepSync(eigensolver=eigensolver)
    with torch.autocast("cpu", torch.bfloat16):
        rough = gradient(layer, changed(data, edge_rot=data.edge_rot.float()))[1]
    exact = gradient(layer, data)[1]
    assert (rough - exact).norm() < 0.01 * exact.norm()


def saved_numbers(nodes, tolerance):
    data, total = problem(small_world(nodes), outliers=0.1), []
    data.edge_rot.requires_grad_()
    with torch.autograd.graph.saved_tensors_hooks(lambda x: total.append(x.numel()) or x, lambda x: x):
        MultiIrrepSync(2, eigensolver="iterative", tolerance=tolerance)(data)
    return sum(total)


def test_backward_memory_is_linear_and_blind_to_the_iteration_count():
    assert saved_numbers(40, 1e-2) == saved_numbers(40, 1e-10)
    assert saved_numbers(160, 1e-2) <= 4.1 * saved_numbers(40, 1e-2)


def test_training_after_a_first_call_in_inference_mode():
    code = """
import torch, torch_misync
index, rot = torch.tensor([[0, 1, 2], [1, 2, 0]]), torch.eye(3).repeat(3, 1, 1)
with torch.inference_mode():
    torch_misync.functional.multi_irrep_sync(index, rot, lmax=2)
torch_misync.functional.multi_irrep_sync(index, rot.requires_grad_(), lmax=2).sum().backward()
assert rot.grad.isfinite().all()
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_weights_that_remove_every_edge_get_a_zero_gradient():
    data = changed(problem(), edge_weight=torch.zeros(90, requires_grad=True))
    MultiIrrepSync(2)(data).sum().backward()
    assert torch.equal(data.edge_weight.grad, torch.zeros(90))
