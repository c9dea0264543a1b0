"""The layer on valid input that is numerically hard."""

import math

import networkx as nx
import pytest
import torch
from helpers import changed, close, edge_error, problem, public_data, rng, small_world, turns
from torch_geometric.data import Batch, Data

from torch_misync import MultiIrrepSync, read_graph
from torch_misync.spectral import Settings, lobpcg, subspace


def with_agreeing_errors(data, seed):
    """As in a symmetric room: half of the edges into some nodes see them turned by a quarter or a half turn."""
    generator, (i, j), dim = rng(seed), data.edge_index, data.edge_rot.shape[1]
    quarters = torch.randint(3, (data.num_nodes,), generator=generator)
    fooled = torch.rand(data.num_edges, generator=generator) < 0.5
    turn = turns((quarters[j] - quarters[i]) * fooled * (math.pi / 2), dim)
    return changed(data, edge_rot=data.truth[i].mT @ turn @ data.truth[i] @ data.edge_rot)


def hard_graph(kind, dim, seed):
    shapes = {
        "barbell": nx.barbell_graph(12, 3),
        "dense": nx.gnp_random_graph(30, 0.5, seed),
        "cycle": nx.cycle_graph(24),
    }
    graph = shapes.get(kind, small_world(36, 6, seed))
    if kind == "twins":  # Two equal halves double every eigenvalue.
        half = with_agreeing_errors(problem(nx.complete_graph(10), dim, 0, seed=seed), seed)
        index = torch.cat([half.edge_index, half.edge_index + 10, torch.tensor([[0], [10]])], 1)
        rot = torch.cat([half.edge_rot, half.edge_rot, turns([0], dim)])
        return Data(edge_index=index, edge_rot=rot, edge_weight=torch.tensor([1.0] * 90 + [1e-9]), num_nodes=20)
    data = with_agreeing_errors(problem(graph, dim, noise=seed % 2, seed=seed), seed)
    decades = {"decades": 8, "barbell": 3}.get(kind, 0)
    weight = 10 ** (decades * (2 * torch.rand(data.num_edges, generator=rng(seed)) - 1))
    return Data(edge_index=data.edge_index, edge_rot=data.edge_rot, edge_weight=weight, num_nodes=data.num_nodes)


def run(layer, data, dtype):
    rot, weight = (x.to(dtype).clone().requires_grad_() for x in (data.edge_rot, data.edge_weight))
    found = layer.consensus(changed(data, edge_rot=rot, edge_weight=weight))
    loss = (found.edge_rot - rot).square().sum() + found.rotations.sum() + found.edge_confidence.sum()
    return found, torch.autograd.grad(loss, (rot, weight))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("method", ["auto", "iterative"])
@pytest.mark.parametrize("kind", ["ring", "dense", "barbell", "cycle", "twins", "decades"])
def test_answers_and_gradients_are_finite(kind, method, dtype, dim):
    batch = Batch.from_data_list([hard_graph(kind, dim, seed) for seed in range(2)])
    found, gradients = run(MultiIrrepSync(4, eigensolver=method), batch, dtype)
    assert all(x.isfinite().all() for x in (found.edge_confidence, found.gaps, found.rotations, *gradients))
    close(found.edge_rot @ found.edge_rot.mT, torch.eye(dim, dtype=dtype).expand_as(found.edge_rot), 1e-5)
    assert found.converged.all() or method == "iterative"


@pytest.mark.parametrize("name", ["office2_pcl_modified", "office2_fpfh"])
def test_real_scans_in_single_precision(name):
    data = read_graph(public_data(f"scans/3dmatch/{name}.npz"))
    data.edge_weight = torch.ones(data.num_edges)
    found, gradients = run(MultiIrrepSync(eigensolver="iterative"), data, torch.float32)
    exact = MultiIrrepSync(eigensolver="eigh").consensus(data)
    assert all(x.isfinite().all() for x in gradients)
    close(found.edge_features.double(), exact.edge_features, 0.01)


def test_a_dependent_basis_does_not_break_rayleigh_ritz():
    matrix = torch.diag(torch.linspace(0, 2, 40))
    x = torch.linalg.qr(torch.randn(1, 40, 4, generator=rng())).Q
    basis = torch.cat([x, x, 1e-20 * x, 0 * x], 2)
    values, turn = lobpcg._rayleigh_ritz(basis, matrix @ basis, 4)
    close(values, torch.linalg.eigvalsh(x.mT @ matrix @ x), 1e-3)
    close((basis @ turn).mT @ basis @ turn, torch.eye(4)[None], 1e-3)


@pytest.mark.filterwarnings("ignore:.*stopped short")
def test_an_unconverged_graph_says_so_and_spares_its_batch(monkeypatch):
    parts = [problem(nx.complete_graph(24), noise=0), problem(small_world(24, 4), outliers=1)]
    batch, layer = Batch.from_data_list(parts), MultiIrrepSync(3)
    monkeypatch.setattr(layer, "_settings", lambda: Settings(3, eigensolver="iterative", max_steps=3))
    batch.edge_weight = torch.ones(batch.num_edges)
    found, gradients = run(layer, batch, torch.float64)
    assert found.converged.tolist() == [True, False]
    assert edge_error(found.edge_rot[:276], parts[0]).max() < 1e-6
    assert all(x.isfinite().all() for x in (found.edge_rot, *gradients))
    with pytest.warns(RuntimeWarning, match="stopped short"):
        layer(batch)


def test_auto_hands_only_the_losing_graphs_to_eigh(monkeypatch):
    solved_densely, solve = [], subspace.lowest_eigenpairs

    def record(operator, iteration):
        pairs, dense = solve(operator, iteration)
        solved_densely.append(dense.tolist())
        return pairs, dense

    monkeypatch.setattr("torch_misync.spectral.eigensolver.lowest_eigenpairs", record)
    shares = [0.1, 0.1, 1]
    batch = Batch.from_data_list([problem(nx.complete_graph(48), outliers=x, seed=k) for k, x in enumerate(shares)])
    batch.edge_weight = torch.ones(batch.num_edges)
    found, gradients = run(MultiIrrepSync(4, tolerance=1e-3), batch, torch.float64)
    assert solved_densely[3] == [False, False, True]
    exact, exact_gradients = run(MultiIrrepSync(4, eigensolver="eigh"), batch, torch.float64)
    close(found.edge_rot, exact.edge_rot, 1e-3)
    assert (gradients[0] - exact_gradients[0]).norm() < 1e-3 * exact_gradients[0].norm()
