"""Positions from directions, in the solver and in each layer."""

import networkx as nx
import pytest
import torch
from helpers import changed, close, offsets, problem, rng, small_world

from torch_misync import MultiIrrepSync, solve
from torch_misync.groups.poses import as_poses
from torch_misync.nn import DenseMultiIrrepSync


def directed(graph, dim=3, noise=0.0, place=None):
    """The directions have random lengths. `noise` is in degrees."""
    data, generator = problem(graph, dim, noise=noise), rng()
    data.place = torch.randn(len(graph), dim, generator=generator).double() if place is None else place
    data.offset = offsets(data.truth, data.place, data.edge_index)
    unit = torch.nn.functional.normalize(data.offset)
    unit = unit + noise / 57.3 * torch.randn(unit.shape, generator=generator)
    data.edge_direction = unit * (0.1 + torch.rand(len(unit), 1, generator=generator))
    return data


def in_gauge(data, metric=False):
    place = (data.place - data.place[0]) @ data.truth[0]
    return place if metric else place / (place - place.mean(0)).square().sum(1).mean().sqrt()


def test_exact_directions_give_the_shape_and_known_poses_its_scale(dim, backend):
    data, known = directed(small_world(30, 8), dim), torch.tensor([4, 20])
    close(solve(data, backend=backend).positions, in_gauge(data), 5e-3)
    fixed = known, as_poses(data.truth, data.place)[known]
    close(solve(data, fixed=fixed, backend=backend).positions, data.place, 5e-3)


def test_wrong_directions_are_rejected():
    data = directed(nx.complete_graph(16), noise=0.5)
    wrong = torch.arange(data.num_edges) % 5 == 0
    data.edge_direction[wrong] = torch.randn(int(wrong.sum()), 3, generator=rng(1)).double()
    found = solve(data)
    assert found.edge_misplaced[wrong].float().mean() > 0.9 and not found.edge_misplaced[~wrong].any()
    close(found.positions, in_gauge(data), 0.06)


@pytest.mark.parametrize(
    ("graph", "located"),
    [(nx.lollipop_graph(8, 1), 8), (nx.compose(nx.complete_graph(8), nx.complete_graph(range(7, 12))), 8)],
    ids=["one edge", "a hinge"],
)
def test_what_directions_leave_open_has_no_position(graph, located):
    found = solve(directed(graph, noise=0.5)).positions.isfinite().all(1)
    assert found.tolist() == [True] * located + [False] * (len(graph) - located)


def test_views_on_a_line_have_no_position():
    line = torch.arange(8.0).double()[:, None] ** 1.2 * torch.tensor([1, 0, 0])
    assert solve(directed(nx.complete_graph(8), noise=0.5, place=line)).poses[:, :3, 3].isnan().all()


def test_unit_translations_get_a_hint():
    data = directed(nx.complete_graph(10), noise=0.5)
    with pytest.warns(UserWarning, match="edge_direction"):
        found = solve(changed(data, edge_direction=None, edge_translation=torch.nn.functional.normalize(data.offset)))
    assert found.positions is None


def dense(data, name, values):
    count = data.num_nodes
    rot, weight = torch.eye(3).double().repeat(1, count, count, 1, 1), torch.zeros(1, count, count).double()
    rot[0, *data.edge_index], weight[0, *data.edge_index] = data.edge_rot, 1
    return (rot, weight), {name: torch.zeros_like(rot[..., 0]).index_put((torch.tensor(0), *data.edge_index), values)}


@pytest.mark.parametrize("static", [False, True])
@pytest.mark.parametrize("name", ["edge_translation", "edge_direction"])
def test_the_layers_give_whole_poses_with_a_gradient(name, static):
    data, metric = directed(nx.complete_graph(8), noise=0.3), name == "edge_translation"
    values = (data.offset if metric else data.edge_direction).clone().requires_grad_()
    arguments, keywords = dense(data, name, values)
    found = DenseMultiIrrepSync(2, refine=True, static=static).consensus(*arguments, **keywords)
    sparse = MultiIrrepSync(2, refine=True).consensus(changed(data, **{"edge_direction": None} | {name: values}))
    close(found.poses[0], sparse.poses, 0.02)
    close(found.positions[0], in_gauge(data, metric), 0.04)
    (gradient,) = torch.autograd.grad(found.positions.sin().sum(), values)
    assert found.node_located.all() and gradient.isfinite().all() and gradient.any()


def test_the_static_layer_with_positions_is_one_graph():
    data, layer = directed(nx.complete_graph(5), noise=0.3), DenseMultiIrrepSync(1, refine=True, static=True)
    arguments, keywords = dense(data, "edge_direction", data.edge_direction)

    def poses():
        return layer.consensus(*arguments, **keywords).poses

    close(torch.compile(poses, fullgraph=True, backend="eager")(), poses(), 1e-9)
