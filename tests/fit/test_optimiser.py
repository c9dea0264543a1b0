"""The one optimiser and its gradient, on each kind of residual."""

from functools import partial

import gtsam
import networkx as nx
import pytest
import torch
from helpers import changed, close, offsets, problem, rng, turns, uniform

from torch_misync import MultiIrrepSync, solve
from torch_misync.fit import Cost, Poses, Term, final, minimize, residuals
from torch_misync.inputs import check_graph
from torch_misync.inputs.symmetry import node_groups
from torch_misync.linalg import blocks
from torch_misync.linalg.direct import DenseFactor, SparseFactor
from torch_misync.linalg.laplacian import Laplacian
from torch_misync.model import Problem


def normal(*shape, seed=0):
    return torch.randn(shape, generator=rng(seed), dtype=torch.float64)


def band(nodes, dim=3):
    """Views along a line, each joined to the next three."""
    data = problem(nx.Graph((k, k + gap) for k in range(nodes) for gap in (1, 2, 3) if k + gap < nodes), dim, noise=1)
    position = (1 + 0.3 * normal(nodes, dim)).cumsum(0)
    translation = offsets(data.truth, position, data.edge_index) + 0.02 * normal(data.num_edges, dim, seed=1)
    return changed(data, position=position, edge_translation=translation, edge_kappa=None)


def pose_cost(data, backend="auto"):
    graph = check_graph(data.edge_index, data.edge_rot).graph
    translations = partial(residuals.translation_error, graph, data.edge_translation.T, None)
    terms = [Term(x, torch.ones_like) for x in (partial(residuals.rotation_error, graph), translations)]
    return Cost(Problem(graph, backend), terms), Poses(graph.group.from_matrix(data.truth), data.position.T)


@pytest.mark.parametrize("kind", ["rotation", "anisotropic", "symmetric", "translation", "held translation"])
def test_the_force_is_the_slope_of_the_misfit(kind, dim):
    data = band(7, dim)
    cost, poses = pose_cost(data)
    graph, dof = cost.problem.graph, cost.problem.graph.group.dof
    root = normal(graph.num_edges, *[dim if "translation" in kind else dof] * 2)
    symmetry = node_groups(graph.group, turns([torch.pi], dim).expand(7, 1, -1, -1), None)
    residual = {
        "rotation": partial(residuals.rotation_error, graph),
        "anisotropic": partial(residuals.anisotropic_error, graph, root @ root.mT),
        "symmetric": partial(residuals.symmetric_error, graph, symmetry),
    }.get(kind, partial(residuals.translation_error, graph, data.edge_translation.T, root @ root.mT))
    poses = Poses(positions=poses.positions) if "held" in kind else poses
    here = Cost(cost.problem, [Term(residual, torch.ones_like)]).at(poses)
    step = torch.zeros_like(here.force, requires_grad=True)
    close(here.force, -torch.autograd.grad(residual(poses.moved(graph.group, step)).misfit.sum() / 2, step)[0], 1e-10)


@pytest.mark.parametrize("method", [DenseFactor, SparseFactor, Laplacian])
def test_each_way_to_solve_the_coupled_system_equals_a_dense_solve(method, monkeypatch):
    monkeypatch.setattr(blocks, "MOST_DENSE_ROWS", 0 if method is Laplacian else 3000)
    cost, poses = pose_cost(band(100 if method is SparseFactor else 12), "auto" if method is SparseFactor else "torch")
    here, (index, nodes) = cost.at(poses), (cost.problem.graph.index, cost.problem.graph.num_nodes)
    steps = torch.eye(6 * nodes).double()[6:].view(-1, nodes, 6).mT
    jacobian = torch.stack([torch.cat([x.change(index, step).flatten() for x in here.errors]) for step in steps])
    wanted, matrix = torch.linalg.solve(jacobian @ jacobian.T, here.force.T.flatten()[6:]), here.normal_matrix()
    assert isinstance(matrix.method, method)
    close(matrix.solve(here.force.T, 1e-10).flatten()[6:], wanted, 1e-5)


def test_rotations_and_positions_together_agree_with_gtsam():
    data = band(30)
    cost, start = pose_cost(data)
    group, factors, values = cost.problem.graph.group, gtsam.NonlinearFactorGraph(), gtsam.Values()
    found, settled = minimize(cost, start.moved(group, 0.3 * normal(6, 30) * (torch.arange(30) > 0)), 1e-10)

    def pose(rot, position):
        return gtsam.Pose3(gtsam.Rot3(rot.numpy()), position.numpy())

    for ends, *measured in zip(data.edge_index.T.tolist(), data.edge_rot, data.edge_translation):
        factors.add(gtsam.BetweenFactorPose3(*ends, pose(*measured), gtsam.noiseModel.Unit.Create(6)))
    for node in range(30):
        values.insert(node, pose(data.truth[node], data.position[node]))
    factors.add(gtsam.NonlinearEqualityPose3(0, values.atPose3(0)))
    wanted = torch.tensor(gtsam.utilities.extractPose3(gtsam.GaussNewtonOptimizer(factors, values).optimize()))
    rotations = group.to_matrix(found.rotations)
    seen = (found.positions.T - found.positions[:, 0]) @ rotations[0] @ data.truth[0].T + data.position[0]
    assert settled
    close(seen, wanted[:, 9:], 5e-3)


@pytest.mark.parametrize("name", ["edge_translation", "edge_kappa"])
@pytest.mark.filterwarnings("error:torch_misync")
def test_gradients_along_a_long_path_of_symmetric_nodes(name, backend):
    data = changed(band(150), node_symmetry=turns(torch.pi * (torch.arange(150) % 4 == 3))[:, None])
    start = data.edge_translation if name == "edge_translation" else 1 + normal(data.num_edges).sigmoid()

    def loss(step):
        moved = changed(data, **{name: start + step * normal(*start.shape, seed=2)})
        return (solve(moved, tolerance=1e-12, backend=backend).positions * normal(150, 3, seed=3)).sum()

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    wanted = float(loss(1e-6) - loss(-1e-6)) / 2e-6
    assert float(torch.autograd.grad(loss(zero), zero)[0]) == pytest.approx(wanted, rel=1e-3)


def test_a_fit_that_stops_short_says_so(monkeypatch):
    data = problem(outliers=0.2)
    data.edge_rot.requires_grad_()
    assert solve(data).message == MultiIrrepSync(2, refine=True).consensus(data).message == ["converged"]
    monkeypatch.setattr(final, "minimize", partial(minimize, steps=1))
    for found in (solve(data), MultiIrrepSync(2, refine=True).consensus(data)):
        assert not found.converged and found.status == 1 and "stopped short" in found.message[0]
    with pytest.warns(RuntimeWarning, match="the fit stopped short"):
        MultiIrrepSync(2, refine=True)(data)


def test_the_other_causes_are_told_apart():
    data = problem(nx.complete_graph(20))
    noise, idle = solve(changed(data, edge_rot=uniform(190))), solve(changed(data, edge_weight=torch.zeros(190)))
    assert noise.status & 2 and "better than chance" in noise.message[0] and "effort='thorough'" in noise.message[0]
    assert idle.status == 4 and "no edge is usable" in idle.message[0]
