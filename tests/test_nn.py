"""The layer's values and laws. Its gradients are in spectral/."""

import copy
import math
import pickle

import networkx as nx
import pytest
import roma
import torch
from helpers import between, changed, close, edge_error, problem, rng, small_world, turns, uniform
from torch_geometric.data import Batch, Data

from torch_misync import InputError, MultiIrrepSync, functional
from torch_misync.transforms import MirrorEdges


@pytest.mark.parametrize("loss", ["quadratic", "cauchy", "geman_mcclure", "huber", torch.tanh])
def test_exact_recovery(dim, eigensolver, loss, device):
    data = problem(dim=dim, noise=0).to(device)
    close(MultiIrrepSync(4, loss, eigensolver)(data), data.edge_rot, 1e-8)


@pytest.mark.parametrize("loss", ["quadratic", lambda x: x**2])
def test_the_quadratic_loss_is_plain_spectral_averaging(dim, eigensolver, loss):
    data = problem(dim=dim, noise=5, outliers=0.2)
    data.edge_kappa = 1 + 9 * torch.rand(data.num_edges, generator=rng(), dtype=torch.float64)
    laplacian = torch.zeros(30, dim, 30, dim, dtype=torch.float64)
    for (i, j), rot, kappa in zip(data.edge_index.T, data.edge_rot, data.edge_kappa):
        laplacian[i, :, j] -= kappa * rot
        laplacian[j, :, i] -= kappa * rot.T
        for node in (i, j):
            laplacian[node, :, node] += kappa * torch.eye(dim)
    blocks = torch.linalg.eigh(laplacian.view(30 * dim, -1))[1][:, :dim].reshape(30, dim, dim).clone()
    blocks[..., 0] *= blocks.det().sum().sign()
    expected = between(roma.special_procrustes(blocks).mT, data.edge_index)
    close(MultiIrrepSync(5, loss, eigensolver)(data), expected, 1e-7)


def test_higher_orders_clean_more(dim):
    data = problem(small_world(50, 8), dim, outliers=0.2)
    first, eighth = (edge_error(MultiIrrepSync(lmax)(data), data).mean() for lmax in (1, 8))
    assert eighth < 3.5 < first / 2


def test_reweighting_cleans_more():
    data = problem(small_world(50, 8), outliers=0.25)
    once, thrice = (edge_error(MultiIrrepSync(2, iterations=n)(data), data).mean() for n in (1, 3))
    assert thrice < once / 2


def test_the_fejer_taper_weighs_the_orders():
    data = problem(outliers=0.2)
    weight = torch.tensor([0.75, 0.5, 0.25])
    expected = functional.multi_irrep_sync(data.edge_index, data.edge_rot, lmax=3, order_weight=weight)
    close(MultiIrrepSync(3, taper="fejer")(data), expected, 1e-9)


@pytest.mark.parametrize("outliers", [0, 0.15])
def test_kappa_helps_and_its_scale_does_not_matter(outliers):
    layer, errors = MultiIrrepSync(), torch.zeros(2)
    for seed in range(3):
        noise = torch.where(torch.rand(200, generator=rng(seed)) < 0.5, 1.0, 8.0)
        data = problem(small_world(50, 8, seed), noise=noise, outliers=outliers, seed=seed)
        errors += torch.stack([edge_error(layer(x), data).mean() for x in (data, changed(data, edge_kappa=None))])
    assert errors[0] < errors[1]
    close(layer(changed(data, edge_kappa=data.edge_kappa * 1e-5)), layer(data), 1e-7)


def test_the_policy_can_take_kappa_at_its_word():
    data = problem(outliers=0.2)
    data.edge_kappa = torch.full((data.num_edges,), 400.0)
    by_hand = MultiIrrepSync(2, iterations=2, scale=(3 + math.sqrt(10)) / 20)(data)
    close(MultiIrrepSync(2, iterations=2, scale="kappa")(data), by_hand, 1e-7)


def test_the_eigensolvers_agree(dim):
    data = problem(dim=dim, outliers=0.25)
    dense, iterative = (MultiIrrepSync(4, eigensolver=name).consensus(data) for name in ("eigh", "iterative"))
    assert iterative.converged.all()
    for name in ("edge_rot", "edge_confidence", "edge_features", "edge_irreps", "gaps"):
        close(getattr(iterative, name), getattr(dense, name), 1e-6)


@pytest.mark.parametrize("seed", [5, 9, 25, 49])
def test_the_iteration_stays_stable_while_only_the_gap_is_left_to_find(seed):
    graphs = [
        problem(nx.complete_graph(5), outliers=0.1, seed=9 * seed),
        problem(small_world(12, 4, seed), outliers=0.1, seed=9 * seed + 5),
    ]
    dense, iterative = (
        MultiIrrepSync(3, "cauchy", name, iterations=2).consensus(Batch.from_data_list(graphs))
        for name in ("eigh", "iterative")
    )
    close(iterative.gaps, dense.gaps, 1e-4)


def test_the_eigensolvers_agree_on_a_long_graph(backend):
    data = problem(nx.grid_2d_graph(6, 90), dim=2, noise=1)
    close(
        MultiIrrepSync(2, "cauchy", "iterative", backend=backend)(data), MultiIrrepSync(2, "cauchy", "eigh")(data), 1e-5
    )


def test_frames_act_on_both_ends(dim, eigensolver):
    data, frames = problem(dim=dim, outliers=0.25), uniform(30, dim)
    left, right = frames[data.edge_index]
    layer = MultiIrrepSync(4, eigensolver=eigensolver)
    plain, turned = layer.consensus(data), layer.consensus(changed(data, edge_rot=left.mT @ data.edge_rot @ right))
    close(turned.edge_rot, left.mT @ plain.edge_rot @ right, 1e-7)
    for name in ("edge_confidence", "edge_features", "gaps"):
        close(getattr(turned, name), getattr(plain, name), 1e-6)


def test_labels_order_and_direction_do_not_matter(dim, eigensolver):
    data, layer = problem(dim=dim, outliers=0.25), MultiIrrepSync(4, eigensolver=eigensolver)
    out, order = layer(data), torch.randperm(data.num_edges, generator=rng())
    close(layer(changed(data, edge_index=torch.randperm(30, generator=rng())[data.edge_index])), out, 1e-7)
    close(layer(changed(data, edge_index=data.edge_index[:, order], edge_rot=data.edge_rot[order])), out[order], 1e-7)
    flip = (order % 2 == 0)[:, None, None]
    index = torch.where(flip[:, 0, 0], data.edge_index.flip(0), data.edge_index)
    flipped = layer(changed(data, edge_index=index, edge_rot=torch.where(flip, data.edge_rot.mT, data.edge_rot)))
    close(flipped, torch.where(flip, out.mT, out), 1e-7)
    close(layer(MirrorEdges()(data)), torch.cat([out, out.mT]), 1e-7)


def test_it_is_repeatable_and_draws_no_random_numbers(eigensolver):
    data, layer, state = problem(outliers=0.3), MultiIrrepSync(3, eigensolver=eigensolver), torch.get_rng_state()
    assert torch.equal(layer(data), layer.consensus(data).edge_rot)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_batch_gives_what_each_graph_gives(dim, eigensolver):
    graphs = [small_world(20), nx.empty_graph(3), nx.disjoint_union(nx.complete_graph(5), small_world(27))]
    graphs += [nx.path_graph(2), nx.star_graph(6), nx.empty_graph(0)]
    parts = [problem(graph, dim, outliers=0.1, seed=seed) for seed, graph in enumerate(graphs)]
    layer = MultiIrrepSync(3, eigensolver=eigensolver, iterations=2)
    together, alone = layer.consensus(Batch.from_data_list(parts)), [layer.consensus(part) for part in parts]
    for name in ("edge_rot", "edge_confidence", "edge_features", "gaps"):
        close(getattr(together, name), torch.cat([getattr(part, name) for part in alone]), 1e-6)


def test_weightless_edges_and_self_loops():
    data, layer = problem(nx.disjoint_union(nx.complete_graph(4), nx.complete_graph(3))), MultiIrrepSync(3)
    index, junk = torch.tensor([[0, 0, 2], [1, 5, 2]]), uniform(3)
    more = changed(data, edge_index=torch.cat([data.edge_index, index], 1), edge_rot=torch.cat([data.edge_rot, junk]))
    more.edge_weight = torch.tensor([1.0] * data.num_edges + [0, 0, 1])
    consensus, out = layer.consensus(more), layer(data)
    close(consensus.edge_rot, torch.cat([out, out[:1], junk[1:2], turns([0])]), 1e-9)
    assert consensus.edge_confidence[-3:].tolist() == pytest.approx([1, 0, 0], abs=0.01)


def test_features_tell_wrong_edges_and_blocks_are_irreps():
    data = problem(small_world(40, 10), noise=0.5, outliers=0.1)
    consensus = MultiIrrepSync(3).consensus(data)
    score = consensus.edge_features.mean(1)
    assert score[data.edge_outlier].max() < score[~data.edge_outlier].min()
    assert str(consensus.irreps) == "3x1e+5x2e+7x3e"
    frame = uniform(1)[0]
    turned = MultiIrrepSync(3).consensus(changed(data, edge_rot=frame.T @ data.edge_rot @ frame))
    rows = (consensus.edge_irreps @ consensus.irreps.D_from_matrix(frame).double())[:, 9:34].view(-1, 5, 5)
    close(turned.edge_irreps[:, 9:34].view(-1, 5, 5).norm(dim=1), rows.norm(dim=1), 1e-5)


def test_single_precision_and_autocast(dim, eigensolver, device):
    data = problem(nx.circular_ladder_graph(30), dim, noise=0, dtype=torch.float32).to(device)
    with torch.autocast(device.type, torch.bfloat16):
        out = MultiIrrepSync(eigensolver=eigensolver)(data)
    assert (out.dtype, out.device.type) == (torch.float32, device.type)
    assert edge_error(out, data).max() < 0.01


def test_bfloat16_input_comes_back_as_such():
    data = problem(noise=0, dtype=torch.bfloat16)
    out = MultiIrrepSync(2)(data)
    assert out.dtype == torch.bfloat16
    assert edge_error(out, data).max() < 1


def test_the_default_dtype_and_device_are_ignored(dim, eigensolver):
    data = problem(dim=dim, noise=torch.linspace(1, 3, 90), outliers=0.3, dtype=torch.float32)
    layer = MultiIrrepSync(3, eigensolver=eigensolver, iterations=2, learn_orders=True, learn_scale=True)
    expected = layer(data)
    data.edge_rot.requires_grad_()
    torch.set_default_dtype(torch.float64)
    try:
        with torch.device("meta"):
            out = layer.consensus(data)
            (out.edge_rot.sum() + out.edge_confidence.sum() + out.edge_features.sum() + out.gaps.sum()).backward()
    finally:
        torch.set_default_dtype(torch.float32)
    close(out.edge_rot, expected, 1e-5)
    assert data.edge_rot.grad.isfinite().all()


def test_copies_and_compilation():
    data, layer = problem(outliers=0.2), MultiIrrepSync(3, learn_orders=True, learn_scale=True)
    with torch.no_grad():
        layer.log_order_weight += torch.tensor([1.0, 0, -1])
    loaded = MultiIrrepSync(3, learn_orders=True, learn_scale=True)
    loaded.load_state_dict(layer.state_dict())
    compiled = torch.compile(lambda graph: layer(graph) * 1, backend="aot_eager")
    for twin in (loaded, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer)), compiled):
        close(twin(data), layer(data), 1e-12)


@pytest.mark.parametrize(
    "options", [{"lmax": 0}, {"lmax": 2.5}, {"eigensolver": "qr"}, {"iterations": 0}, {"scale": -1}, {"taper": "hann"}]
)
def test_bad_options_are_refused_at_once(options):
    with pytest.raises(InputError, match=next(iter(options))):
        MultiIrrepSync(**options)


def test_too_much_work_is_refused_with_its_size():
    index = torch.stack([torch.arange(29_999), torch.arange(1, 30_000)])
    data = Data(edge_index=index, edge_rot=turns(torch.zeros(29_999)), num_nodes=30_000)
    with pytest.raises(InputError, match=r"GB.*'iterative'"):
        MultiIrrepSync(eigensolver="eigh")(data)
    with pytest.raises(InputError, match=r"GB.*lower lmax"):
        MultiIrrepSync(300)(problem())
