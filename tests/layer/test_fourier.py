"""`edge_fourier`, and the ways to it."""

import math

import networkx as nx
import pytest
import torch
from e3nn import o3
from helpers import changed, close, edge_error, problem, rng, turns, uniform
from torch_geometric.data import Batch, Data

from torch_misync import InputError, MultiIrrepSync, fourier, functional, solve
from torch_misync.nn import DenseMultiIrrepSync
from torch_misync.transforms import DenoiseRotations, MirrorEdges


def sparse_layer(index, series, weight=None, **options):
    return MultiIrrepSync(**options)(index, edge_weight=weight, edge_fourier=series)


def dense_layer(index, series, weight=None, **options):
    size = int(index.max()) + 1
    full = [
        x if x is None else x.new_zeros(size, size, *x.shape[1:]).index_put(tuple(index), x)[None]
        for x in (series, weight)
    ]
    return DenseMultiIrrepSync(**options)(edge_fourier=full[0], weight=full[1])[0, *index]


@pytest.fixture(params=["sparse", "iterative", "static"])
def kind(request):
    options = {"iterative": {"eigensolver": "iterative"}, "static": {"static": True}}.get(request.param, {})
    layer = dense_layer if request.param == "static" else sparse_layer
    return lambda *arguments, **more: layer(*arguments, **options, **more)


@pytest.fixture(params=[False, True], ids=["plain", "refined"])
def refine(request):
    return request.param


def with_flips(dim=3, copies=2, lmax=4, nodes=10, outliers=0.0):
    """Each edge is known up to turns about an axis of its own; in the plane, up to one other angle."""
    data = problem(nx.complete_graph(nodes), dim, 1, outliers)
    frames, angles = uniform(data.num_edges, dim, 5)[:, None], torch.arange(copies) * 2 * math.pi / copies
    flips = frames @ turns(angles, dim) @ frames.mT if dim == 3 else torch.cat([frames.mT @ frames, frames], 1)
    return data, fourier.from_samples(data.edge_rot[:, None] @ flips, lmax=lmax)


def test_one_measurement_is_a_special_case(kind, dim):
    data = problem(nx.complete_graph(9), dim, outliers=0.2)
    series = fourier.from_samples(data.edge_rot[:, None], lmax=3)
    close(kind(data.edge_index, series, lmax=3), MultiIrrepSync(3)(data), 1e-4)


@pytest.mark.parametrize(("dim", "copies"), [(2, 2), (3, 2), (3, 3), (3, 9)])
def test_the_graph_resolves_what_each_edge_leaves_open(kind, refine, dim, copies):
    data, series = with_flips(dim, copies, nodes=12)
    found = kind(data.edge_index, series.float(), lmax=4, refine=refine)
    assert found.dtype == torch.float32 and edge_error(found, data).mean() < (3 if refine else 12)


def test_equivariance_against_e3nn(kind, refine):
    (data, series), frames = with_flips(lmax=3), uniform(10)
    i, j = data.edge_index
    turn, blocks = (
        [o3.Irrep(k, 1).D_from_matrix(frames.float()).double() for k in (1, 2, 3)],
        series.split([9, 25, 49], 1),
    )
    turned = torch.cat([(d[i].mT @ x.view(-1, *d.shape[1:]) @ d[j]).flatten(1) for d, x in zip(turn, blocks)], 1)
    before, after = (kind(data.edge_index, x, lmax=3, refine=refine) for x in (series, turned))
    close(after, frames[i].mT @ before @ frames[j], 2e-3)


def test_empty_orders_and_silent_edges_are_harmless(kind, refine):
    data = problem(nx.complete_graph(9), noise=1)
    series = fourier.from_samples(data.edge_rot[:, None], lmax=3)
    series[:, :9] = 1e-7 * torch.randn(36, 9, generator=rng())  # What a symmetry leaves of an order.
    series[:8, 9:34], series[10:14] = 0, 0  # Nothing reaches the first node at order 2.
    found = kind(data.edge_index, series.requires_grad_(), lmax=5, refine=refine)
    assert edge_error(found, data).max() < 3
    assert torch.autograd.grad(found.sin().sum(), series)[0].isfinite().all()


@pytest.mark.parametrize("scale", [0, 1e-12, 1, 1e12])
def test_noise_of_any_size_has_finite_answers_and_gradients(kind, refine, dim, scale):
    index = problem(nx.complete_graph(6)).edge_index
    series = (scale * torch.randn(15, 34 if dim == 3 else 8, generator=rng())).requires_grad_()
    found = kind(index, series, lmax=2, refine=refine)
    close(found.mT @ found, torch.eye(dim).expand_as(found), 1e-5)
    assert torch.autograd.grad(found.sin().sum(), series)[0].isfinite().all()


def test_gradcheck(kind, refine, dim):
    data, series = with_flips(dim, lmax=2, nodes=6)
    series = (
        series
        + fourier.from_samples(data.edge_rot[:, None], lmax=2)
        + 0.05 * torch.randn(series.shape, generator=rng())
    )
    inputs = series.requires_grad_(), torch.linspace(1, 2, 15).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda *x: kind(data.edge_index, *x, lmax=2, refine=refine), inputs, fast_mode=True)


def test_one_layer_feeds_the_next(dim, refine):
    data = problem(dim=dim, outliers=0.1)
    first = MultiIrrepSync(3).consensus(data)
    second = functional.consensus(data.edge_index, edge_fourier=first.edge_irreps, refine=refine)
    assert edge_error(second.edge_rot, data).mean() < 1.1 * edge_error(first.edge_rot, data).mean()
    assert second.edge_features[:, :3].min() > 0.99 and not second.edge_features[:, 3:].any()
    assert second.log_prob(second.edge_rot).min() > 1


def test_a_batch_and_the_transform(refine):
    (data, series), layer = with_flips(), MultiIrrepSync(4, refine=refine)
    graphs = [Data(edge_index=data.edge_index, edge_fourier=x, num_nodes=10) for x in (series, series.flip(0))]
    close(layer(Batch.from_data_list(graphs))[:45], layer(graphs[0]), 1e-5)
    clean = DenoiseRotations(4, refine=refine)(graphs[0])
    assert torch.equal(clean.edge_fourier_raw, series) and solve(clean).converged
    close(dense_layer(data.edge_index, series, lmax=4, refine=refine), clean.edge_rot, 1e-5)


def test_the_static_layer_takes_them_under_transforms(refine):
    layer, series = DenseMultiIrrepSync(2, static=True, refine=refine), torch.randn(2, 3, 3, 8, generator=rng())
    expected = layer(edge_fourier=series)
    close(torch.compile(layer, fullgraph=True, backend="eager")(edge_fourier=series), expected, 1e-6)
    close(torch.vmap(lambda x: layer(edge_fourier=x[None])[0])(series), expected, 1e-4)
    assert layer.to("meta")(edge_fourier=series.to("meta")).shape == expected.shape


def test_from_e3nn_keeps_the_signals_values():
    grid = o3.SO3Grid(3, 4)
    signal = torch.randn(2, grid.D.shape[-1], generator=rng())
    rot = o3.angles_to_matrix(*torch.meshgrid(grid.alpha, grid.beta, grid.gamma, indexing="ij")).flatten(0, 2)
    values = grid.to_grid(signal).flatten(1) * grid.D.shape[-1] ** 0.5 - signal[:, :1]
    close(fourier.log_likelihood(fourier.from_e3nn(signal), rot), values, 1e-3)
    signal[:, 0] = 0  # Order 0 is a constant, which is dropped.
    close(fourier.log_likelihood(fourier.from_e3nn(signal, as_grid=True), rot), grid.to_grid(signal).flatten(1), 1e-4)


def test_logits_on_a_grid_peak_where_they_did(dim):
    data, grid = problem(nx.complete_graph(6), dim, noise=0), uniform(20_000, dim)
    series = fourier.from_logits(30 * data.edge_rot.flatten(1) @ grid.flatten(1).T, grid)
    close(grid[fourier.log_likelihood(series, grid).argmax(1)], data.edge_rot, 0.2)
    assert edge_error(MultiIrrepSync(refine=True)(data.edge_index, edge_fourier=series), data).max() < 2


def test_samples_of_no_weight_are_padding():
    rot, weight = uniform(6).view(2, 3, 3, 3), torch.tensor([[1, 1, 0], [2, 0, 0.0]])
    found = fourier.from_samples(rot.masked_fill((weight == 0)[..., None, None], torch.nan), weight)
    close(found, 2 * torch.stack([fourier.from_samples(rot[0, :2]), fourier.from_samples(rot[1, :1])]), 1e-12)


def test_bad_input_is_refused():
    data, series = with_flips()
    index, only = data.edge_index, Data(edge_index=data.edge_index, edge_fourier=series, num_nodes=10)
    for call, cause in [
        (lambda: sparse_layer(index, series[:, :11]), "width 11, which is no sum"),
        (lambda: sparse_layer(index, series[:, :35]), "from_e3nn"),
        (lambda: dense_layer(index, series[:, :11], static=True), "width 11"),
        (lambda: sparse_layer(index, series[1:]), "for 45 edges"),
        (lambda: sparse_layer(index, series / 0), "NaN or infinity"),
        (lambda: sparse_layer(index, series, series[:, :2]), "edge_weight has shape"),
        (lambda: MultiIrrepSync()(changed(data, edge_fourier=series)), "not both"),
        (lambda: MultiIrrepSync()(changed(only, edge_kappa=series[:, 0])), "edge_kappa has no meaning"),
        (lambda: sparse_layer(index, series, loss="huber"), "loss has no meaning"),
        (lambda: sparse_layer(index, series, learn_scale=True), "scale has no meaning"),
        (lambda: dense_layer(index, series, static=True, project=True), "project has no meaning"),
        (lambda: solve(only), "only the layer reads edge_fourier"),
        (lambda: functional.solve(index, edge_fourier=series), "only the layer reads edge_fourier"),
        (lambda: fourier.from_samples(data.edge_rot, series[:, :2]), "weight has shape"),
        (lambda: fourier.from_e3nn(series), "width 164"),
        (lambda: fourier.from_samples(data.edge_rot[:0]), "at least one rotation"),
        (lambda: fourier.from_samples(torch.eye(2)[None], lmax=41), "is read as SO.3."),
        (lambda: fourier.from_logits(torch.tensor([1, 2]), data.edge_rot[:2]), "logits has dtype"),
        (lambda: fourier.from_logits(torch.full((2,), -torch.inf), data.edge_rot[:2]), "-inf throughout"),
        (lambda: MirrorEdges()(only), "MirrorEdges needs edge_rot"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_autocast_leaves_the_conversions_alone():
    rot, weight = uniform(6).float(), torch.rand(4, 6, generator=rng())
    expected = fourier.log_likelihood(fourier.from_samples(rot, weight), rot)
    with torch.autocast("cpu"):
        close(fourier.log_likelihood(fourier.from_samples(rot, weight), rot), expected, 0)
