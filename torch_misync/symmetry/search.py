"""Poses among symmetric nodes: grow them from several roots, keep the best, and fit them.

They choose a copy of each edge, which leaves an ordinary graph. Its ordinary solution is one more candidate.
"""

from dataclasses import replace
from functools import partial, reduce

import torch
from torch import Tensor

from ..fit import Tolerance, minimize, with_gradient
from ..fit.cluster_moves import CLOSE_SHARE
from ..groups.symmetry import Symmetry
from ..linalg.segments import arange, segment_any, segment_argmax, segment_quantile, segment_sum, take, where
from ..linalg.sparse import degrees
from ..linalg.topology import components
from ..model import Problem
from ..progress import announce
from .moves import apply, support, try_moves
from .poses import FIRST_WIDTHS, Arrangement, Scene, refit_widths

_ROOTS = 6  # A root's own wrong edges mislead the growth, so several are tried.
_SWEEPS = 4  # Rounds of moves after all nodes have a place.
_PASSES = 2  # Of fitting the widths, and moving under them.
_FEW_STEPS, _TOLERANCE = 3, 1e-4  # Of the fit before candidates are compared.
_HOLDS = 0.25  # The kernel of an edge that joins two nodes without symmetry into one cluster.
_METRIC = 0.4  # Translations are metric if their mean kernel is above this.
_GENERIC = (0.61, 0.17, -0.43, 0.64)  # A spinor that no symmetry is likely to put midway between two copies.


def _scene(problem: Problem, symmetry: Symmetry, edges: Tensor) -> Scene:
    """On some `edges`, turned to point at their symmetric end, and each as the same copy whichever was given."""
    graph, group = problem.graph.select_edges(edges), problem.graph.group
    flip = take(symmetry.is_symmetric, graph.index[0])
    index, rot = torch.where(flip, graph.index.flip(0), graph.index), group.inv_where(flip, graph.rot)
    given = rot.new_zeros(group.dim, len(edges)) if problem.translation is None else problem.translation[edges].T
    given = given.nan_to_num(0)
    given = torch.where(flip, -group.rotate(rot, given), given)
    length = given.detach().norm(dim=0)
    located = (length > 0) & ~take(symmetry.is_symmetric, index[0])  # Else its frame would be open too.
    unit = segment_quantile(length[located], graph.edge_component[located], graph.num_components, 0.5).nan_to_num(1)
    translation = torch.where(located, given / take(unit, graph.edge_component), group.dim**-0.5)
    generic = group.normalize(rot.new_tensor(_GENERIC)[: len(rot), None]).expand_as(rot)
    weight = take(problem.relative_weight / problem.relative_variance, edges)
    graph = replace(graph, index=index, rot=symmetry.nearest(index, rot, generic), weight=weight, kappa=None)
    rivals = None if problem.rivals is None else problem.rivals[edges]
    return Scene(Problem(graph, problem.backend, rivals=rivals), symmetry, translation, located, unit)


def _roughly_fitted(scene: Scene, poses: Arrangement) -> Arrangement:
    cost = scene.cost(poses.widths, scene.counted(poses))
    return poses.moved_to(minimize(cost, poses.poses, _TOLERANCE, steps=_FEW_STEPS)[0])


def _grow(scene: Scene, roots: Tensor) -> Arrangement:
    """From one of the `roots` in each component outwards. Nodes at odd and at even distances move in turn."""
    graph, like = scene.graph, scene.graph.rot
    widths = like.new_tensor(FIRST_WIDTHS)[:, None].expand(-1, graph.num_components)
    poses = Arrangement(
        graph.group.identity(graph.num_nodes, like), like.new_zeros(graph.group.dim, graph.num_nodes), widths
    )
    nodes = arange(graph.num_nodes, roots)
    placed, last = torch.isin(nodes, roots), torch.isin(nodes, roots)
    idle = torch.zeros_like(roots)  # Rounds since a component last grew.
    while (idle < _SWEEPS).any():
        reached = segment_any(placed[graph.index.flip(0).flatten()], graph.index.flatten(), graph.num_nodes)
        asked = reached & ~last & take(idle < _SWEEPS, graph.component)
        poses = apply(scene, poses, nodes, try_moves(scene, poses, nodes, placed, asked))
        idle = (idle + 1) * ~segment_any(asked & ~placed, graph.component, graph.num_components)
        placed, last = placed | asked, asked
    return poses


def _score(scene: Scene, poses: Arrangement) -> Tensor:
    """(components)."""
    graph = scene.graph
    return segment_sum(graph.weight * support(*scene.fits(poses)), graph.edge_component, graph.num_components)


def _better(scene: Scene, old: Arrangement, new: Arrangement) -> Arrangement:
    wins = take(_score(scene, new) > _score(scene, old), scene.graph.component)
    return Arrangement(
        torch.where(wins, new.rotations, old.rotations), torch.where(wins, new.positions, old.positions), old.widths
    )


def _best_growth(scene: Scene) -> Arrangement:
    """From several roots: those of high degree, and without symmetry if there are any."""
    graph, candidates = scene.graph, []
    merit = degrees(graph.index, graph.weight, graph.num_nodes) * torch.where(scene.symmetry.is_symmetric, 1e-6, 1)
    for _ in range(_ROOTS):
        roots = segment_argmax(merit, graph.component, graph.num_components)
        merit = merit.index_put((roots,), 1e-12 * merit[roots])
        candidates.append(_roughly_fitted(scene, _grow(scene, roots)))
    return reduce(partial(_better, scene), candidates)


def _improve(scene: Scene, poses: Arrangement) -> Arrangement:
    symmetric = scene.symmetry.is_symmetric
    nodes, everywhere = arange(len(symmetric), symmetric), torch.ones_like(symmetric)
    for _ in range(_PASSES):
        poses = refit_widths(scene, _roughly_fitted(scene, poses))
        for asked in (~symmetric, symmetric):
            poses = _better(scene, poses, apply(scene, poses, nodes, try_moves(scene, poses, nodes, everywhere, asked)))
    return poses


def _with_rotations(scene: Scene, poses: Arrangement, rotations: Tensor) -> Arrangement:
    """Other `rotations` (C, N), with the positions that the edges which they fit give."""
    graph, poses = scene.graph, poses._replace(rotations=rotations)
    laplacian = scene.problem.laplacian.factor(graph.weight * scene.fits(poses)[0] * scene.located + 1e-6)
    positions = laplacian.integrate(scene.errors(poses)[1] * scene.located, _TOLERANCE)
    return _roughly_fitted(scene, poses._replace(positions=positions))


def _open_nodes(scene: Scene, poses: Arrangement) -> Tensor:
    """(N): those that have a rival place, alone or with the cluster that edges without symmetry tie them to."""
    graph, symmetric = scene.graph, scene.symmetry.is_symmetric
    nodes, everywhere = arange(graph.num_nodes, graph.index), torch.ones_like(symmetric)
    alone = try_moves(scene, poses, nodes, everywhere, everywhere).rival > CLOSE_SHARE
    holds = (scene.fits(poses)[0] > _HOLDS) & ~take(symmetric, graph.index[1])
    label, count = components(take(graph.index, where(holds)), graph.num_nodes)
    size = torch.bincount(label, minlength=count)
    main = take(label, segment_argmax(take(size, label), graph.component, graph.num_components))
    asked = (size > 1).index_fill(0, main, False)
    together = try_moves(scene, poses, label, everywhere, asked).rival > CLOSE_SHARE
    return (alone & ~(torch.isin(label, main) & (take(size, label) > 1))) | take(together, label)


class SymmetricSearch:
    """The poses of the graphs in `tracked` that have a `symmetry`. The others are left alone.

    Their edges' autograd history reaches `poses`, and through those the spins of the chosen copies.
    """

    poses: Arrangement
    settled: Tensor  # (G)

    def __init__(self, tracked: Problem, symmetry: Symmetry) -> None:
        announce("choosing symmetric copies")
        graph = tracked.graph
        self.problem, self.symmetry = tracked, symmetry
        self.concerned = tracked.any_edge(symmetry.touches(graph.index))  # (G)
        self._edges = where(take(self.concerned, graph.edge_batch))
        with torch.no_grad():
            self._scene = _scene(tracked.detach(), symmetry, self._edges)
            self._found = _improve(self._scene, _best_growth(self._scene))

    @torch.no_grad()
    def consider(self, rotations: Tensor, graphs: Tensor) -> None:
        """Take these spinors (C, N) in the components that they fit better, among the `graphs` in a mask (G)."""
        scene, old = self._scene, self._found
        new = _improve(scene, _better(scene, old, _with_rotations(scene, old, rotations.detach())))
        nodes, parts = take(graphs, scene.graph.batch), take(graphs, scene.graph.component_batch)
        self._found = Arrangement(*map(torch.where, (nodes, nodes, parts), new, old))

    def converge(self, tolerance: Tolerance) -> None:
        """Set `poses` and `settled`."""
        scene, widths = self._scene, self._found.widths
        with torch.no_grad():
            counted = scene.counted(self._found)
            cost = scene.cost(widths, counted)
            poses, self.settled = minimize(cost, self._found.poses, tolerance.step)
        self.poses = self._found = self._found.moved_to(poses)
        if self.problem.needs_gradient:
            tracked = _scene(self.problem, self.symmetry, self._edges).cost(widths, counted)
            self.poses = self._found.moved_to(with_gradient(tracked, cost, poses, tolerance.gradient))

    def chosen(self) -> Problem:
        """The problem with each edge as the copy that fits `poses`."""
        problem, graph, group = self.problem, self.problem.graph, self.problem.graph.group
        left, right = self.symmetry.factors(graph.index, graph.rot, group.between(self.poses.rotations, graph.index))
        translation, direction = (
            None if x is None else group.rotate(left, x.nan_to_num(0).T).T.masked_fill(x.isnan(), torch.nan)
            for x in (problem.translation, problem.direction)
        )
        anisotropy = problem.anisotropy
        if anisotropy is not None:
            anisotropy = group.adjoint(right).mT @ anisotropy @ group.adjoint(right)
        graph = replace(graph, rot=group.mul(group.mul(left, graph.rot), right))
        return replace(problem, graph=graph, translation=translation, direction=direction, anisotropy=anisotropy)

    def positions(self) -> Tensor:
        """(d, N), in the user's unit and the frame of `poses`; NaN where no metric translation reaches."""
        scene, graph = self._scene, self._scene.graph
        fits, known = segment_sum(
            torch.stack([scene.fits(self._found)[1], scene.located]), graph.edge_component, graph.num_components
        )
        placed = (degrees(graph.index, scene.located.to(fits), graph.num_nodes) > 0) & take(
            fits > _METRIC * known, graph.component
        )
        return (self.poses.positions * take(scene.unit, graph.component)).masked_fill(~placed, torch.nan)

    @torch.no_grad()
    def open_nodes(self) -> Tensor:
        """(N): the nodes that could lie elsewhere, beyond their own symmetry."""
        return _open_nodes(self._scene, self._found)
