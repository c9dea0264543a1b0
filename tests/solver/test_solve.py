import math

import networkx as nx
import pytest
import torch
from helpers import between, changed, close, node_error, problem, rng, small_world, turns, uniform
from torch_geometric.data import Batch

from torch_misync import InputError, functional, solve
from torch_misync.analysis import node_errors
from torch_misync.transforms import MirrorEdges

SHAPES = {
    "ring": small_world(),
    "tree": nx.balanced_tree(2, 3),
    "edge": nx.path_graph(2),
    "apart": nx.disjoint_union_all([nx.empty_graph(1), nx.complete_graph(4), nx.cycle_graph(5)]),
    "repeats": nx.MultiGraph([(0, 1), (0, 1), (1, 2), (2, 2), (2, 0)]),
    "no edges": nx.empty_graph(3),
    "no nodes": nx.empty_graph(0),
}


@pytest.mark.parametrize("loss", ["auto", "quadratic", "cauchy"])
@pytest.mark.parametrize("shape", SHAPES)
def test_exact_recovery_in_each_components_gauge(dim, shape, loss, device):
    data = problem(SHAPES[shape], dim, noise=0).to(device)
    solution = solve(data, loss=loss)
    parts = sorted(nx.connected_components(SHAPES[shape]), key=min)
    label = [next(k for k, part in enumerate(parts) if node in part) for node in range(data.num_nodes)]
    assert solution.component.tolist() == label
    close(solution.rotations, data.truth[[min(parts[k]) for k in label]].mT @ data.truth, 1e-8)
    close(solution.edge_rot, data.edge_rot, 1e-8)
    assert torch.equal(solution.edge_inlier, data.edge_index[0] != data.edge_index[1])
    assert solution.converged.tolist() == [True]


def test_exact_recovery_among_outliers(dim):
    data = problem(nx.complete_graph(20), dim, noise=0, outliers=0.4)
    solution = solve(data)
    assert node_error(solution, data).max() < 1e-6
    assert torch.equal(solution.edge_inlier, ~data.edge_outlier)


@pytest.mark.parametrize("loss", ["auto", "geman_mcclure", lambda x: x.square().tanh()])
def test_it_is_as_good_as_knowing_the_outliers(dim, loss):
    data = problem(small_world(60, 14), dim, outliers=0.3)
    oracle = solve(changed(data, edge_weight=(~data.edge_outlier).double()), loss="quadratic")
    solution = solve(data, loss=loss)
    assert node_error(solution, data).mean() < 1.25 * node_error(oracle, data).mean()
    assert (solution.edge_inlier != data.edge_outlier).double().mean() > 0.97
    assert (solution.order.item(), solution.converged.item()) == (1, True)


def test_a_dense_graph_with_four_fifths_wrong():
    data = problem(nx.gnp_random_graph(80, 0.7, seed=0), outliers=0.8)
    assert node_error(solve(data), data).mean() < 1.6


def test_long_graphs_on_both_backends(backend, dim, device):
    data = problem(nx.triangular_lattice_graph(8, 140), dim, noise=1, outliers=0.1).to(device)
    solution = solve(data, backend=backend)
    assert solution.converged
    assert node_error(solution, data).median() < 2.5


def test_noise_is_estimated_per_graph(dim):
    levels = [0.01, 0.3, 3, 15]
    parts = [problem(nx.complete_graph(40), dim, level, 0.15, seed) for seed, level in enumerate(levels)]
    solution = solve(Batch.from_data_list(parts))
    assert solution.noise_scale.rad2deg().tolist() == pytest.approx(levels, rel=0.15)


def test_a_batch_gives_what_each_graph_gives(dim):
    parts = [problem(graph, dim, outliers=0.15, seed=seed) for seed, graph in enumerate(SHAPES.values())]
    parts.insert(0, problem(small_world(20, 8), dim, outliers=1))
    together, alone = solve(Batch.from_data_list(parts)), [solve(part) for part in parts]
    close(together.rotations[20:], torch.cat([part.rotations for part in alone[1:]]), 1e-4)
    assert together.converged.tolist() == [bool(part.converged) for part in alone]


def test_laws(dim):
    data, frames = problem(small_world(30, 10), dim, outliers=0.2), uniform(30, dim)
    state, out = torch.get_rng_state(), solve(data).edge_rot
    left, right = frames[data.edge_index]
    close(solve(changed(data, edge_rot=left.mT @ data.edge_rot @ right)).edge_rot, left.mT @ out @ right, 1e-6)
    order, labels = torch.randperm(data.num_edges, generator=rng()), torch.randperm(30, generator=rng())
    shuffled = changed(data, edge_index=labels[data.edge_index[:, order].flip(0)], edge_rot=data.edge_rot[order].mT)
    close(solve(shuffled).edge_rot, out[order].mT, 1e-5)
    close(solve(MirrorEdges()(data)).edge_rot, torch.cat([out, out.mT]), 1e-6)
    scaled = changed(data, edge_kappa=torch.full((150,), 1e-6), edge_weight=torch.full((150,), 1e9))
    close(solve(scaled).edge_rot, out, 1e-6)
    assert torch.equal(solve(data).edge_rot, out)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("graph", [small_world(20, 4), small_world(40, 8), nx.complete_graph(25)], ids=str)
@pytest.mark.parametrize("loss", ["auto", "quadratic"])
def test_pure_noise_is_no_success(dim, graph, loss):
    solution = solve(problem(graph, dim, outliers=1), lmax=2, loss=loss)
    assert not solution.converged
    assert solution.node_doubtful.all()
    assert solution.order == (2 if loss == "auto" else 1)


def test_nodes_on_a_bridge_are_doubtful():
    solution = solve(problem(nx.lollipop_graph(8, 3)))
    assert solution.node_doubtful.tolist() == [False] * 8 + [True] * 3
    assert not solution.ambiguous


def two_rooms(turned):
    """Cliques of 9 and 6 nodes, tied by four edges of which some agree on a quarter turn."""
    graph = nx.disjoint_union(nx.complete_graph(9), nx.complete_graph(6))
    data = problem(torch.tensor([*graph.edges, (0, 9), (1, 10), (2, 11), (3, 12)]).T, noise=0.5)
    for edge in range(-turned, 0):
        i, j = data.edge_index[:, edge]
        data.edge_rot[edge] = data.truth[i].T @ turns([math.pi / 2])[0] @ data.truth[j]
    return data


def test_rival_answers_are_reported():
    solution = solve(two_rooms(2), lmax=2)
    assert solution.ambiguous
    assert solution.node_doubtful.tolist() == [False] * 9 + [True] * 6
    assert not solve(two_rooms(1)).ambiguous


def test_a_trusted_edge_outvotes_a_bundle():
    data = two_rooms(3)
    assert node_error(solve(data), data).max() > 80
    trusted = torch.arange(data.num_edges) == data.num_edges - 4
    assert node_error(solve(data, trusted=trusted), data).max() < 3
    assert node_error(solve(changed(data, edge_trusted=trusted)), data).max() < 3


def test_fixed_nodes_set_the_gauge(dim):
    data, nodes = problem(small_world(30, 10), dim, outliers=0.2), torch.tensor([4, 5, 20])
    solution = solve(data, fixed=(nodes, data.truth[nodes]))
    close(solution.rotations[nodes], data.truth[nodes], 1e-12)
    close(solution.rotations, data.truth, 0.08)
    close(solution.edge_rot, between(solution.rotations, data.edge_index), 1e-12)
    assert (solution.edge_inlier != data.edge_outlier).double().mean() > 0.95


def test_a_given_scale_decides_what_is_an_outlier():
    data = problem(nx.complete_graph(12), noise=0.1)
    data.edge_rot[0] = data.edge_rot[0] @ turns([0.1])[0]
    assert not solve(data).edge_inlier[0]
    assert solve(data, noise_scale=0.05).edge_inlier.all()


def test_an_earlier_solution_picks_the_basin_and_may_lack_nodes():
    data = problem(nx.complete_graph(60), noise=6, outliers=0.88, seed=1)
    assert node_error(solve(data, lmax=1), data).median() > 30
    assert node_error(solve(data, initial=data.truth[:-1], lmax=1), data).median() < 6
    data = problem(outliers=0.1)
    earlier = solve(data)
    close(solve(data, initial=earlier).rotations, earlier.rotations, 1e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"noise_scale": 2.0},
        {"trusted": torch.ones(90)},
        {"fixed": (torch.tensor([0, 0]), uniform(2))},
        {"fixed": (torch.tensor([0]), -uniform(1))},
        {"initial": uniform(31)},
        {"loss": "l1"},
        {"lmax": 0},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises(InputError, match=next(iter(options))):
        solve(problem(), **options)


@pytest.mark.parametrize("loss", ["auto", "quadratic", "cauchy"])
@pytest.mark.parametrize(("noise", "outliers"), [(0, 0), (4, 0.15)])
def test_gradcheck(dim, loss, noise, outliers):
    data = problem(nx.disjoint_union(nx.complete_graph(7), nx.path_graph(2)), dim, noise, outliers)
    amounts = 0.5 + torch.rand(2, data.num_edges, generator=rng(), dtype=torch.float64)

    def rotations(rot, weight, kappa):
        return functional.solve(data.edge_index, rot, edge_weight=weight, edge_kappa=kappa, loss=loss, lmax=1).rotations

    inputs = tuple(x.clone().requires_grad_() for x in (data.edge_rot, *amounts))
    assert torch.autograd.gradcheck(rotations, inputs, fast_mode=True, atol=1e-6, rtol=1e-3)


def test_gradcheck_of_fixed_rotations():
    data, nodes = problem(nx.complete_graph(6)), torch.tensor([1, 3])
    known = data.truth[nodes].requires_grad_()
    assert torch.autograd.gradcheck(lambda x: solve(data, fixed=(nodes, x)).rotations, known, fast_mode=True)


@pytest.mark.parametrize("graph", [small_world(20, 4), nx.grid_2d_graph(6, 90)], ids=["escalating", "long"])
def test_dtype_device_and_autocast(graph, backend):
    data = problem(graph, outliers=0.4 if len(graph) < 100 else 0.03, dtype=torch.float32)
    expected = solve(data, backend=backend, lmax=2)
    data.edge_rot.requires_grad_()
    with torch.device("meta"), torch.autocast("cpu", torch.bfloat16):
        solution = solve(data, backend=backend, lmax=2)
        (solution.rotations.sum() + solution.edge_residual.sum()).backward()
    assert solution.rotations.dtype == torch.float32
    close(solution.rotations, expected.rotations, 0.02)
    assert data.edge_rot.grad.isfinite().all()


def test_a_poor_start_leaves_no_doubt_once_it_is_overcome():
    solution = solve(problem(nx.grid_2d_graph(7, 7)), initial=turns(torch.zeros(49)))
    assert solution.edge_inlier.all()
    assert not solution.node_doubtful.any()


@pytest.mark.parametrize("spread", ["one heavy", "lognormal"])
def test_a_wide_range_of_weights(spread):
    data = problem(small_world(40, 12), outliers=0.25)
    data.edge_weight = (2 * torch.randn(240, generator=rng()) * (spread == "lognormal")).exp()
    data.edge_weight[(~data.edge_outlier).nonzero()[0]] = 1e6
    solution = solve(data)
    assert solution.converged
    off = node_error(solution, data) > 10  # A wrong edge of a thousand times the weight may win its node.
    assert off.sum() <= (2 if spread == "lognormal" else 0)
    assert solution.node_doubtful[off].all()
    assert 1.5 < solution.noise_scale.rad2deg() < 3.5


def test_edges_between_fixed_nodes_are_judged_too():
    data = problem(nx.complete_graph(8), noise=6, outliers=0.15)
    fixed = torch.arange(8), data.truth
    assert torch.equal(solve(data, fixed=fixed).edge_inlier, ~data.edge_outlier)
    assert solve(data, fixed=fixed, trusted=torch.ones(28, dtype=torch.bool)).edge_inlier.all()


def test_an_outvoted_bundle_casts_doubt_on_its_cluster():
    graph = nx.disjoint_union(nx.complete_graph(9), nx.complete_graph(6))
    data = problem(torch.tensor([*graph.edges, *((k, 9 + k % 6) for k in range(9))]).T, noise=0.5)
    i, j = data.edge_index[:, -3:]
    data.edge_rot[-3:] = data.truth[i].mT @ turns([math.pi]) @ data.truth[j]
    solution = solve(data)
    assert node_error(solution, data).max() < 2
    assert solution.node_doubtful.tolist() == [False] * 9 + [True] * 6


def test_a_start_with_a_turned_cluster_is_mended():
    data = problem(nx.complete_graph(30), noise=1, outliers=0.3)
    start = torch.cat([data.truth[:3] @ turns([2.0]), data.truth[3:]])
    assert node_errors(solve(data, initial=start).rotations, data.truth).max() < 0.05


@pytest.mark.parametrize(("effort", "order"), [("fast", 1), ("auto", 1), ("thorough", 4)])
def test_only_a_thorough_search_goes_on_where_no_triangle_closes(effort, order):
    solution = solve(problem(nx.complete_graph(60), outliers=1), effort=effort, lmax=4)
    assert (solution.order, solution.converged) == (order, False)


def test_the_default_effort_goes_on_where_there_is_hope():
    data = problem(nx.gnp_random_graph(100, 0.5, 0), 2, 5, 0.8)
    assert node_error(solve(data), data).median() < 5 < node_error(solve(data, effort="fast"), data).median()
    with pytest.raises(InputError, match="effort='more' is unknown"):
        solve(data, effort="more")


def test_a_solution_made_without_gradients_can_enter_autograd():
    scale = torch.ones((), requires_grad=True)
    (solve(problem()).rotations * scale).sum().backward()
    assert scale.grad.isfinite()
