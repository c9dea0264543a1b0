"""The layer among other layers: calling conventions, dense arrays, raw output and padding."""

import math

import networkx as nx
import pytest
import roma
import torch
from helpers import between, changed, close, problem, rng, small_world, uniform
from torch_geometric.data import Batch
from torch_geometric.nn import Sequential

from torch_misync import InputError, MultiIrrepSync, functional, solve
from torch_misync.analysis import node_errors
from torch_misync.nn import DenseMultiIrrepSync
from torch_misync.solver.solution import tensors_in
from torch_misync.transforms import MirrorEdges


def test_tensors_and_data_are_the_same_call():
    data, layer = problem(outliers=0.2), MultiIrrepSync(2)
    data.edge_weight = 0.5 + torch.rand(90, generator=rng())
    tensors = data.edge_index, data.edge_rot, data.edge_weight
    stack = Sequential("index, rot, weight", [(layer, "index, rot, weight -> rot"), (torch.nn.Flatten(), "rot -> x")])
    by_name = layer(edge_index=data.edge_index, edge_rot=data.edge_rot, edge_weight=data.edge_weight)
    for out in (layer(*tensors), by_name, layer(data=data), layer.consensus(*tensors).edge_rot, stack(*tensors)):
        assert torch.equal(out.view(-1, 3, 3), layer(data))
    with pytest.raises(InputError, match="either a Data alone"):
        layer(data, edge_weight=data.edge_weight)


def test_node_rotations_are_in_the_solvers_gauge(dim):
    graph = nx.disjoint_union_all([small_world(), nx.empty_graph(1), nx.complete_graph(4)])
    batch = Batch.from_data_list([problem(graph, dim, noise=0, seed=seed) for seed in range(2)])
    close(MultiIrrepSync(3).consensus(batch).rotations, solve(batch).rotations, 1e-8)


def test_node_rotations_survive_a_first_node_whose_edges_are_all_wrong():
    data = problem(nx.complete_graph(20), outliers=0.2)
    data.edge_rot[:19] = uniform(19)
    rotations = MultiIrrepSync().consensus(data).rotations
    assert node_errors(rotations[1:], data.truth[1:]).max() < math.radians(3)


def test_gradcheck_from_raw_output_to_node_rotations(dim, eigensolver):
    data = problem(nx.complete_graph(5), dim, noise=8)
    raw = (3 * data.edge_rot + 0.5 * torch.randn(10, dim, dim, generator=rng())).requires_grad_()
    weight = torch.linspace(1, 2, 10, dtype=torch.float64).requires_grad_()
    layer = MultiIrrepSync(3, eigensolver=eigensolver, project=True)
    assert torch.autograd.gradcheck(
        lambda *inputs: layer.consensus(data.edge_index, *inputs).rotations, (raw, weight), fast_mode=True
    )


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
def test_raw_output_is_projected_at_any_scale(dim, scale):
    index, raw = problem().edge_index, torch.randn(90, dim, dim, generator=rng(), dtype=torch.float64)
    expected = MultiIrrepSync(2)(index, roma.special_procrustes(raw))
    close(MultiIrrepSync(2, project=True)(index, scale * raw), expected, 1e-7)
    with pytest.raises(InputError, match="project=True"):
        MultiIrrepSync(2)(index, scale * raw)


@pytest.mark.parametrize("value", [0.0, 1.0])
def test_a_head_of_constant_output_gets_finite_gradients(value):
    raw = torch.full((2, 5, 5, 3, 3), value, requires_grad=True)
    DenseMultiIrrepSync(project=True).consensus(raw).rotations.sin().sum().backward()
    assert raw.grad.isfinite().all()


def test_projection_still_refuses_nan():
    raw = torch.ones(90, 3, 3).index_fill(0, torch.tensor(7), math.nan)
    with pytest.raises(InputError, match=r"edge 7 \(.*NaN"):
        MultiIrrepSync(2, project=True)(problem().edge_index, raw)


@pytest.mark.parametrize("project", [False, True])
def test_a_six_dimensional_head_under_autocast(project):
    data, features = problem(small_world(60, 10)), torch.randn(300, 6, generator=rng())
    features[:20, 3:] = features[:20, :3] + 0.01 * features[:20, 3:]  # Gram-Schmidt is at its worst.
    weight = torch.eye(6, requires_grad=True)
    with torch.autocast("cpu", torch.bfloat16):
        a, b = (features @ weight).chunk(2, 1)
        x = torch.nn.functional.normalize(a, dim=1)
        y = torch.nn.functional.normalize(b - (x * b).sum(1, keepdim=True) * x, dim=1)
        rot = torch.stack([x, y, torch.linalg.cross(x, y)], 2)
        MultiIrrepSync(2, project=project)(data.edge_index, rot).float().sum().backward()
        with pytest.raises(InputError, match="reflection"):
            MultiIrrepSync(2)(data.edge_index, -data.edge_rot.bfloat16())
    assert weight.grad.isfinite().all() and weight.grad.any()


def test_a_symmetric_head_has_a_way_out():
    data = problem()
    index, rot = MirrorEdges()(data).edge_index, data.edge_rot.repeat(2, 1, 1)
    with pytest.raises(InputError, match="project=True"):
        MultiIrrepSync(2)(index, rot)
    with pytest.warns(UserWarning, match="untrained"):
        assert MultiIrrepSync(2, project=True)(index, rot).isfinite().all()


@pytest.mark.parametrize("fill", [0, math.nan, math.inf])
@pytest.mark.parametrize("entry", ["layer", "projecting", "solve"])
def test_weightless_edges_may_hold_padding(entry, fill):
    def run(index, rot, **amounts):
        if entry == "solve":
            return functional.solve(index, rot, **amounts).edge_rot
        return MultiIrrepSync(2, project=entry == "projecting")(index, rot, **amounts)

    data = problem(nx.complete_graph(6))
    index = torch.cat([data.edge_index, torch.tensor([[1, 0, 0], [0, 0, 6]])], 1)
    rot = torch.cat([data.edge_rot, torch.full((3, 3, 3), fill)]).requires_grad_()
    weight, kappa = (torch.tensor([1.0] * 15 + [x] * 3, requires_grad=True) for x in (0, math.nan))
    out, expected = run(index, rot, edge_weight=weight, edge_kappa=kappa), run(data.edge_index, data.edge_rot)
    close(out, torch.cat([expected, expected[:1].mT, torch.eye(3).expand(2, 3, 3)]), 1e-6)
    for gradient in torch.autograd.grad(out.sin().sum(), (rot, weight, kappa)):
        assert gradient.isfinite().all() and not gradient[15:].any()


def test_dense_arrays_are_edge_lists(dim):
    sizes, generator = [6, 4, 1, 0], rng()
    mask = torch.arange(6) < torch.tensor(sizes)[:, None]
    rot = torch.full((4, 6, 6, dim, dim), math.nan, dtype=torch.float64)
    weight = 0.5 + torch.rand(4, 6, 6, generator=generator, dtype=torch.float64)
    parts = [problem(nx.complete_graph(n, nx.DiGraph), dim, 5, seed=n) for n in sizes]
    for b, part in enumerate(parts):
        rot[b, *part.edge_index] = part.edge_rot
    rot.requires_grad_()
    dense = DenseMultiIrrepSync(3).consensus(rot, weight, mask)
    assert torch.equal(DenseMultiIrrepSync(3)(rot, weight, mask), dense.edge_rot)
    for b, part in enumerate(parts):
        sparse = MultiIrrepSync(3).consensus(changed(part, edge_weight=weight[b, *part.edge_index]))
        close(dense.rotations[b, : sizes[b]], sparse.rotations, 1e-9)
        for name in ("edge_rot", "edge_confidence", "edge_features"):
            close(getattr(dense, name)[b, *part.edge_index], getattr(sparse, name), 1e-9)
    close(dense.edge_rot, dense.edge_rot.transpose(1, 2).mT, 1e-12)
    assert (dense.edge_rot[~mask] == torch.eye(dim)).all() and dense.converged.shape == (4,)
    assert torch.autograd.grad(dense.rotations.sin().sum(), rot)[0].isfinite().all()


def test_dense_weights_may_leave_out_a_triangle():
    truth = uniform(5)
    rot = between(truth, torch.cartesian_prod(*[torch.arange(5)] * 2).T).view(1, 5, 5, 3, 3)
    upper = torch.ones(1, 5, 5).triu(1)
    close(DenseMultiIrrepSync(2)(rot * upper[..., None, None], upper), rot, 1e-9)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((torch.ones(4, 4, 3, 3),), r"\(B, N, N, d, d\)"),
        ((torch.ones(1, 4, 4, 3, 3), torch.ones(4, 4)), r"weight.*\(1, 4, 4\)"),
        ((torch.ones(1, 4, 4, 3, 3), None, torch.ones(1, 4)), "boolean"),
    ],
)
def test_bad_dense_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        DenseMultiIrrepSync(project=True)(*arguments)


def test_a_solution_detaches_and_converts():
    data = problem(noise=0.01)
    data.edge_rot.requires_grad_()
    solution = solve(data)
    assert solution.rotations.requires_grad and not any(x.requires_grad for x in tensors_in(solution.detach()).values())
    half = solution.to(torch.float16)
    assert (half.rotations.dtype, half.component.dtype, half.edge_inlier.dtype) == (torch.half, torch.long, torch.bool)
    assert half.edge_precision.isfinite().all()
    assert all(x.is_meta for x in tensors_in(solution.to("meta")).values())


def test_lazy_results_are_not_traced_and_keep_their_gradient():
    data, layer, graphs = problem(nx.complete_graph(4)), MultiIrrepSync(2), []
    data.edge_rot.requires_grad_()
    compiled = torch.compile(
        lambda rot: layer.consensus(data.edge_index, rot * 1).rotations.sum(),
        backend=lambda graph, _: graphs.append(graph) or graph.forward,
    )
    found = layer.consensus(data)
    with torch.inference_mode():
        rotations = found.rotations
    close(compiled(data.edge_rot), rotations.sum(), 1e-12)
    assert rotations.requires_grad and len(graphs) <= 3
