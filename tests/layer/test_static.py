"""`DenseMultiIrrepSync(static=True)`."""

import pickle

import networkx as nx
import pytest
import torch
from helpers import RoundedProducts, close, degrees_apart, problem, rng, uniform
from torch.utils._python_dispatch import TorchDispatchMode

from torch_misync import Consensus, InputError
from torch_misync.groups import group_of
from torch_misync.groups.static import StaticGroup
from torch_misync.layer.static.forest import Forest
from torch_misync.layer.static.rating import rate
from torch_misync.nn import DenseMultiIrrepSync


@pytest.fixture(params=[False, True], ids=["plain", "refined"])
def layer(request):
    return DenseMultiIrrepSync(2, static=True, refine=request.param)


def scenes(dim=3, graph=None, count=2, dtype=torch.float64, **options):
    """`rot` with NaN where nothing was measured, `weight`, and the true relative rotations."""
    graphs = [problem(graph or nx.complete_graph(6), dim, seed=seed, **options) for seed in range(count)]
    truth, (i, j) = torch.stack([data.truth for data in graphs]), graphs[0].edge_index
    truth = truth[:, :, None].mT @ truth[:, None]
    rot, weight = torch.full_like(truth, torch.nan), torch.zeros_like(truth[..., 0, 0])
    rot[:, i, j] = torch.stack([data.edge_rot for data in graphs])
    weight[:, i, j] = 1 + torch.rand(count, len(i), generator=rng(), dtype=torch.float64)
    return rot.to(dtype), weight.to(dtype), truth.to(dtype)


def degrees(a, b):
    return degrees_apart(a.flatten(0, -3), b.flatten(0, -3))


def gradients(layer, rot, weight, *mask):
    inputs = rot.clone().requires_grad_(), weight.clone().requires_grad_()
    return torch.autograd.grad(layer(*inputs, *mask).sin().sum(), inputs)


def test_the_polynomials_are_the_irreps(dim):
    group = group_of(dim)
    spinor = torch.cat([group.uniform(20, rng()), torch.eye(1 + group.dof)], 1)
    close(StaticGroup(dim, 6).irreps(spinor), group.irreps(spinor, 6), 1e-10)


def test_projection_gives_the_nearest_rotation(dim):
    raw = uniform(50, dim) @ torch.diag(torch.tensor([3, -1, 2][:dim]).double()) @ uniform(50, dim, 2)
    u, _, v = torch.linalg.svd(raw)
    u[..., -1] *= torch.linalg.det(u @ v)[:, None]
    group = StaticGroup(dim, 1)
    for scale in (1e-12, 1, 1e200):
        close(group.to_matrix(group.from_matrix(scale * raw, project=True)), u @ v, 1e-9)


@pytest.mark.parametrize("graph", [nx.complete_graph(6), nx.path_graph(20), nx.cycle_graph(9)])
def test_exact_edges_are_recovered(layer, dim, graph):
    rot, weight, truth = scenes(dim, graph, noise=0)
    found = layer.consensus(rot, weight)
    close(found.edge_rot, truth, 1e-6)
    close(found.rotations, truth[:, 0], 1e-6)
    assert isinstance(found, Consensus) and found.converged.all()


def test_it_is_the_papers_method(dim):
    rot, weight, truth = scenes(dim, nx.complete_graph(10), outliers=0.2)
    ours, other = (DenseMultiIrrepSync(3, taper="fejer", static=x).consensus(rot, weight) for x in (True, False))
    for name in ("edge_rot", "rotations", "edge_irreps", "edge_confidence"):
        close(getattr(ours, name), getattr(other, name), 1e-3)
    close(ours.edge_features[weight > 0], other.edge_features[weight > 0], 1e-3)
    for asked, temperature in ((truth, 1), (uniform(5, dim)[None, None, None], 0.5)):
        close(ours.log_prob(asked, temperature), other.log_prob(asked, temperature), 1e-2)


def test_refining_is_about_as_accurate_as_without_static(dim):
    rot, weight, truth = scenes(dim, nx.complete_graph(20), 4, outliers=0.5)
    ours, other = (degrees(DenseMultiIrrepSync(3, refine=True, static=x)(rot, weight), truth) for x in (True, False))
    assert ours.mean() < 1.25 * other.mean()


def test_refining_does_not_trust_a_tree_that_few_cycles_vouch_for(dim):
    rot, weight, truth = scenes(dim, nx.connected_watts_strogatz_graph(30, 8, 0.3, seed=1), 8, outliers=0.3)
    assert degrees(DenseMultiIrrepSync(3, refine=True, static=True)(rot, weight), truth).mean() < 4


def test_the_rating_counts_the_cycles_that_close():
    graph = nx.gnp_random_graph(7, 0.6, seed=1)
    group, (rot, weight, _) = StaticGroup(3, 1), scenes(graph=graph, count=1, noise=0)
    spinor = group.from_matrix(rot.nan_to_num(), False)
    rating = rate(group, spinor, torch.where(weight >= weight.mT, spinor, group.inv(spinor.mT)), weight)[1][0]
    wanted = torch.zeros(7, 7).double()
    for i, j in (weight[0] > 0).nonzero().tolist():
        wanted[i, j] = len(list(nx.all_simple_paths(graph, i, j, 3))) / len({*graph[i], *graph[j]})
    close(rating, wanted / wanted.max(), 1e-9)


def test_the_tree_is_the_heaviest():
    weight = torch.rand(1, 12, 12, generator=rng()).triu(1)
    edges = {frozenset(x) for x in enumerate(Forest.of(weight).parent[0].tolist()) if x[0] != x[1]}
    assert edges == set(map(frozenset, nx.maximum_spanning_tree(nx.Graph(weight[0].numpy())).edges))


def test_frames_and_numbers_change_nothing_else(layer, dim):
    (rot, weight, _), frames, order = scenes(dim, outliers=0.1), uniform(6, dim), torch.tensor([3, 0, 5, 1, 4, 2])

    def changed(x):
        return (frames[:, None].mT @ x @ frames)[:, order][:, :, order]

    close(layer(changed(rot), weight[:, order][:, :, order]), changed(layer(rot, weight)), 1e-3)


def test_masked_views_change_nothing(layer):
    rot, weight, _ = scenes(outliers=0.1)
    found = layer(rot, weight, torch.arange(6) >= torch.tensor([[0], [2]]))
    close(found[1, 2:, 2:], layer(rot[1:, 2:, 2:], weight[1:, 2:, 2:])[0], 1e-4)
    close(found[1, :2], torch.eye(3).double().expand(2, 6, 3, 3), 0)


def test_each_part_of_a_disconnected_scene_is_solved(layer):
    rot, weight, truth = scenes(graph=nx.disjoint_union(nx.complete_graph(5), nx.complete_graph(4)), noise=1)
    found = layer.consensus(rot, weight)
    assert degrees(found.edge_rot[weight > 0], truth[weight > 0]).max() < 3
    close(found.edge_rot[:, 5:, :5], torch.eye(3).double().expand(2, 4, 5, 3, 3), 0)
    close(found.rotations[:, [0, 5]], torch.eye(3).double().expand(2, 2, 3, 3), 1e-6)


@pytest.mark.parametrize("value", [torch.nan, torch.inf, -1])
def test_a_bad_pair_counts_as_missing(layer, value):
    rot, weight, _ = scenes()
    pair = (torch.arange(72) == 2).view(2, 6, 6)
    expected = layer(rot, weight.masked_fill(pair, 0))
    assert torch.equal(layer(rot, weight.masked_fill(pair, value)), expected)
    assert value == -1 or torch.equal(layer(rot.masked_fill(pair[..., None, None], value), weight), expected)


@pytest.mark.parametrize("project", [False, True])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_no_scene_spoils_another(layer, dim, project, dtype):
    rot, weight, _ = scenes(dim, count=1, dtype=dtype)
    noise, ones = torch.randn(rot.shape, generator=rng()).to(dtype), torch.ones_like(weight)
    bad = [(rot * torch.nan, ones), (0 * noise, ones), (1e30 * noise, ones), (noise, ones), (rot, 0 * weight)]
    bad += [(-rot, 1e30 * weight), (rot, 1e-38 * weight), (noise, (40 * noise[..., 0, 0]).exp())]
    layer.project, batch = project, [torch.cat(parts) for parts in zip((rot, weight), *bad)]
    found, slopes = layer(*batch), gradients(layer, *batch)
    close(found.mT @ found, torch.eye(dim, dtype=dtype).expand_as(found), 1e-5)
    assert all(slope.isfinite().all() for slope in slopes)
    close([x[:1] for x in (found, *slopes)], [layer(rot, weight), *gradients(layer, rot, weight)], 1e-3)


def test_the_residual_tells_when_the_steps_were_not_enough():
    rot, weight, _ = scenes(graph=nx.complete_graph(12), count=8)
    layer = DenseMultiIrrepSync(3, static=True, refine=True)
    good, noise = (layer.consensus(x, weight) for x in (rot, uniform(8 * 144).view_as(rot)))
    assert good.residual.shape == (8,) and good.residual.max() < 1e-3 < noise.residual.median()
    assert good.converged.all() and not noise.converged.all()


def test_first_and_second_derivatives_in_both_modes(layer, dim):
    rot, weight, _ = scenes(dim, nx.complete_graph(4), 1, noise=4)
    inputs = rot.nan_to_num().requires_grad_(), weight.requires_grad_()
    used = (weight > 0).detach()

    def run(rot, weight):
        return layer(rot, weight * used)

    assert torch.autograd.gradcheck(run, inputs, fast_mode=True, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(run, inputs, fast_mode=True)


def test_torch_func(layer):
    rot, weight, truth = scenes()
    expected, push = gradients(layer, rot, weight)[1], torch.ones_like(weight).cumsum(2)
    close(torch.vmap(layer)(rot[:, None], weight[:, None])[:, 0], layer(rot, weight), 1e-9)
    close(torch.func.jacrev(lambda w: layer(rot, w).sin().sum((1, 2, 3, 4)))(weight).sum(0), expected, 1e-9)
    close(torch.func.jvp(lambda w: layer(rot, w).sin().sum(), (weight,), (push,))[1], (expected * push).sum(), 1e-9)
    loss = torch.func.grad(lambda w, r, t: layer.consensus(r[None], w[None]).log_prob(t[None]).sum())
    assert torch.vmap(loss)(weight, rot, truth).abs().amax((1, 2)).min() > 0


class Trained(torch.nn.Module):
    def __init__(self, layer):
        super().__init__()
        self.layer = layer

    def forward(self, rot, weight, mask):
        found = self.layer.consensus(rot, weight, mask)
        return found.edge_rot + found.log_prob(rot)[..., None, None] + found.rotations[:, None]


def test_it_compiles_to_one_graph_and_exports_with_any_batch_size(layer):
    rot, weight, _ = scenes(2, nx.complete_graph(3), 5, torch.float32)
    model, inputs = Trained(layer), (rot, weight, torch.ones(5, 3, dtype=torch.bool))
    close(gradients(torch.compile(model, fullgraph=True, backend="eager"), *inputs), gradients(model, *inputs), 1e-5)
    shapes = [{0: torch.export.Dim("batch", min=2)}] * 3
    exported = torch.export.export(layer, tuple(x[:2] for x in inputs), dynamic_shapes=shapes)
    close(exported.module()(*inputs), layer(*inputs), 1e-6)


def test_a_step_has_no_float64_and_no_wait(layer):
    names = set()

    class Watch(TorchDispatchMode):
        def __torch_dispatch__(self, func, types, args=(), kwargs=None):
            names.update([func.overloadpacket.__name__, *(x.dtype for x in args if isinstance(x, torch.Tensor))])
            return func(*args, **(kwargs or {}))

    inputs = [x.to("meta") for x in (*scenes(dtype=torch.float32)[:2], torch.ones(2, 6, dtype=torch.bool))]
    model = Trained(layer).to("meta")
    with Watch():
        gradients(model, *inputs)
    assert "argmax" in names and not names & {torch.float64, "_linalg_check_errors", "_linalg_eigh", "lift_fresh"}


def test_reduced_precision(layer):
    rot, weight, _ = scenes(dtype=torch.float32, outliers=0.1)
    expected = layer(rot, weight)
    with torch.autocast("cpu"):
        assert torch.equal(layer(rot, weight), expected)
    with RoundedProducts():
        rounded, slopes = layer(rot, weight), gradients(layer, rot, weight)
    close(rounded.mT @ rounded, torch.eye(3).expand_as(rot), 1e-5)
    assert degrees(rounded, expected).max() < 0.2 and all(x.isfinite().all() for x in slopes)
    half = layer.bfloat16()(rot.bfloat16(), weight.bfloat16())
    assert half.dtype == torch.bfloat16 and degrees(half, expected).max() < 1
    assert torch.equal(layer(rot, weight), expected)


def test_its_constants_follow_the_module_but_are_not_stored():
    layer, (rot, weight, _) = DenseMultiIrrepSync(2, static=True, learn_orders=True), scenes()
    assert list(layer.state_dict()) == ["log_order_weight"] and "static=True" in repr(layer)
    layer.load_state_dict(DenseMultiIrrepSync(2, learn_orders=True).state_dict())
    assert not list(layer.double().buffers())
    assert torch.equal(pickle.loads(pickle.dumps(layer))(rot, weight), layer(rot, weight))
    layer(rot, weight).sin().sum().backward()
    assert layer.log_order_weight.grad.abs().min() > 0


def test_what_it_cannot_serve_is_refused(layer):
    rot, weight, _ = scenes()
    for call, cause in [
        (lambda: layer(rot[0]), "rot must be"),
        (lambda: layer(rot[..., :1, :1]), "rot has shape"),
        (lambda: layer(rot, weight[0]), "weight must be"),
        (lambda: layer(torch.eye(2).expand(1, 201, 201, 2, 2)), "static=False is the better"),
        (lambda: layer(rot, node_time=weight[:, 0]), "does not read node_time"),
        (lambda: layer.consensus(rot).gaps, "no gaps"),
        (lambda: DenseMultiIrrepSync(static=True, iterations=2), "no use for iterations"),
    ]:
        with pytest.raises(InputError, match=cause):
            call()


def test_the_other_layers_point_here():
    with pytest.raises(Exception, match="static=True"):
        torch.compile(DenseMultiIrrepSync(1), fullgraph=True, backend="eager")(*scenes()[:2])
    with pytest.raises(NotImplementedError, match="static=True"):
        DenseMultiIrrepSync(1)(scenes()[0].to("meta"))


@pytest.mark.parametrize("option", [{"lmax": 3}, {"loss": "huber"}, {"taper": "fejer"}, {"iterations": 2}])
def test_options_that_the_tables_hold_cannot_be_changed(option):
    layer = DenseMultiIrrepSync(2, static=True)
    vars(layer).update(option)
    with pytest.raises(InputError, match=next(iter(option))):
        layer(torch.eye(3).expand(1, 3, 3, 3, 3))
