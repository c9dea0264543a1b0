"""What is known of single nodes, turned into a smaller graph with more edges.

The nodes of a rig's frame become one node. A graph with fixed nodes, priors or gravity gets a node for the world,
whose rotation is the identity. Fixed nodes merge with it. A prior is an edge to it, and so is gravity, with no
information on the vertical axis.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..graph import Graph
from ..groups import upright
from ..linalg.segments import arange, renumber, segment_max, take, where
from ..linalg.topology import components, first_nodes
from .knowledge import Knowledge, Known, graphs_with
from .problem import GRAVITY, MEASURED, PRIOR, Problem


@dataclass(frozen=True)
class Merged:
    """A node's rotation is that of its `representative` in `problem`, times its `offset`."""

    original: Problem
    problem: Problem
    knowledge: Knowledge
    representative: Tensor  # (N)
    offset: Tensor  # Spinors; the identity on free nodes.
    worlds: int  # The first so many nodes of `problem` are the worlds of its graphs.
    origin: Tensor  # For each edge of `problem`: the edge that it measures, or the node whose prior or gravity it is.

    @cached_property
    def searched(self) -> Problem:
        """The problem without gravity and anisotropy. Its edges are the first of `problem`."""
        problem = self.problem
        if problem.anisotropy is None:
            return problem
        edges = where(~problem.is_kind(GRAVITY))
        return replace(problem, anisotropy=None).select_edges(problem.graph.select_edges(edges), edges)

    def expand(self, rotations: Tensor) -> Tensor:
        """Spinors (C, N) of the original nodes, from `rotations` of those of `problem`."""
        return self.problem.graph.group.mul(take(rotations, self.representative), self.offset)

    def to_origin(self, values: Tensor, kind: int, others: Tensor) -> Tensor:
        """`others`, on the original edges or nodes, with the `values` of the edges of one kind put in their places."""
        chosen = where(self.problem.is_kind(kind))
        return others.index_copy(0, self.origin[chosen], values[chosen])

    def from_origin(self, values: Tensor, fill: float) -> Tensor:
        """`values` of the original edges, on the edges of `searched`; priors get `fill`."""
        measured = values[self.origin[self.problem.is_kind(MEASURED)]]
        return torch.cat([measured, measured.new_full((self.searched.graph.num_edges - len(measured),), fill)])

    def reduce(self, known: Known) -> tuple[Tensor, Tensor]:
        """From the `known` rotations of some original nodes: spinors for the nodes of `problem`, and which have one."""
        graph, group, nodes = self.problem.graph, self.problem.graph.group, known.nodes
        member = segment_max(arange(len(nodes), nodes), self.representative[nodes], graph.num_nodes, empty=-1)
        reduced = group.mul(known.value, group.inv(take(self.offset, nodes)))
        return torch.cat([reduced, group.identity(1, reduced)], 1)[:, member], member >= 0

    def detach(self) -> "Merged":
        """Without autograd history."""
        problem = self.problem.detach()
        original = problem if self.original is self.problem else self.original.detach()
        return replace(self, original=original, problem=problem, offset=self.offset.detach())

    def fix_gauge(self, rotations: Tensor) -> Tensor:
        """The rotations of the original nodes, in the world's frame as far as anything ties them to it.

        Each other component has its first node at the identity, or with gravity at no heading.
        """
        graph, apart = self.problem.graph, self.searched.graph
        rotations = self.expand(graph.fix_gauge(rotations))
        label, count = take(apart.component, self.representative), apart.num_components
        first = first_nodes(label, count)[self.worlds :]  # A world is the first node of its component.
        pose = turn = take(rotations, first)
        level = take(graph.component, take(self.representative, first)) < self.worlds
        if level.any():
            turn = torch.where(level, upright.heading(pose), pose)
        turn = torch.cat([graph.group.identity(self.worlds, turn), graph.group.inv(turn)], 1)
        rotations = graph.group.mul(take(turn, label), rotations)
        return rotations.index_copy(1, first[~level], graph.group.identity(int((~level).sum()), turn))


def _leaders(graph: Graph, knowledge: Knowledge) -> tuple[Tensor, Tensor]:
    """The node (N) that each node turns with, or −1 for the world; and spinors (C, N) of its rotation against that."""
    group, leader = graph.group, arange(graph.num_nodes, graph.index)
    offset = group.identity(graph.num_nodes, graph.rot)
    if knowledge.mount is not None and knowledge.frame is not None:
        nodes, frame = knowledge.mount.nodes, knowledge.frame
        leader[nodes] = nodes[first_nodes(frame, int(frame.max()) + 1)[frame]]
        offset = offset.index_copy(1, nodes, knowledge.mount.value)
    if knowledge.fixed is not None:  # A fixed node fixes its whole frame.
        nodes, rotations = knowledge.fixed
        frames = torch.cat([group.mul(rotations, group.inv(take(offset, nodes))), group.identity(1, offset)], 1)
        holder = take(segment_max(arange(len(nodes), nodes), leader[nodes], graph.num_nodes, empty=-1), leader)
        offset = group.mul(frames[:, holder], offset).index_copy(1, nodes, rotations)
        leader = leader.masked_fill(holder >= 0, -1)
    return leader, offset


def _with_edges(problem: Problem, index: Tensor, rot: Tensor, kappa: Tensor | None, kind: int) -> Problem:
    """`problem` with K more edges of one `kind`: `index` (2, K), spinors `rot` (C, K) and perhaps `kappa` (K).

    They count as consecutive in time, the most reliable class.
    """
    graph, ones = problem.graph, torch.ones_like(rot[0])

    def longer(values: Tensor | None, fill: float) -> Tensor | None:
        return None if values is None else torch.cat([values, values.new_full((len(ones), *values.shape[1:]), fill)])

    kappa = torch.cat(
        [torch.ones_like(graph.weight) if graph.kappa is None else graph.kappa, ones if kappa is None else kappa]
    )
    anisotropy, eye = problem.anisotropy, torch.eye(graph.group.dof, dtype=rot.dtype, device=rot.device)
    if anisotropy is not None or kind == GRAVITY:
        added = (upright.tilt_metric(rot) if kind == GRAVITY else eye).expand(len(ones), -1, -1)
        anisotropy = torch.cat([eye.expand(graph.num_edges, -1, -1) if anisotropy is None else anisotropy, added])
    index, rot = torch.cat([graph.index, index], 1), torch.cat([graph.rot, rot], 1)
    return replace(
        problem,
        graph=replace(graph, index=index, rot=rot, weight=torch.cat([graph.weight, ones]), kappa=kappa),
        trusted=longer(problem.trusted, False),
        rivals=longer(problem.rivals, -1),
        capture=longer(problem.capture, 0),
        translation=longer(problem.translation, torch.nan),
        direction=longer(problem.direction, torch.nan),
        window_place=longer(problem.window_place, torch.nan),
        kind=longer(torch.full_like(graph.edge_batch, MEASURED) if problem.kind is None else problem.kind, kind),
        anisotropy=anisotropy,
    )


def _between_representatives(
    problem: Problem, representative: Tensor, offset: Tensor, batch: Tensor, moved: Tensor
) -> Problem:
    """`problem` with each node replaced by its `representative` (N), from which it is turned by `offset` (C, N).

    `batch` gives the representatives' graphs. The edges of the `moved` nodes (N) lose their translations.
    """
    graph, translation, anisotropy = problem.graph, problem.translation, problem.anisotropy
    if translation is not None:
        translation = translation.masked_fill(moved[graph.index].any(0)[:, None], torch.nan)
    if anisotropy is not None:
        turn = graph.group.adjoint(take(offset, graph.index[1]))
        anisotropy = turn @ anisotropy @ turn.mT
    graph = replace(graph, index=representative[graph.index], rot=graph.residual(offset), batch=batch)
    return replace(problem, graph=graph, translation=translation, anisotropy=anisotropy)


def merge(original: Problem, knowledge: Knowledge) -> Merged:
    """The graph that stands for the `original` problem under the `knowledge` of its nodes."""
    graph, group = original.graph, original.graph.group
    nodes, origin = arange(graph.num_nodes, graph.index), arange(graph.num_edges, graph.index)
    leader, offset = _leaders(graph, knowledge)
    if knowledge.is_empty:
        return Merged(original, original, knowledge, nodes, offset, 0, origin)

    has_world = graphs_with(graph, knowledge.fixed, knowledge.prior, knowledge.gravity)
    world, worlds, leads = take(renumber(has_world), graph.batch), int(has_world.sum()), leader == nodes
    representative = torch.where(leader < 0, world, worlds + renumber(leads)[leader])
    batch, moved = torch.cat([where(has_world), graph.batch[leads]]), leader < 0
    if knowledge.mount is not None:
        moved = moved.index_fill(0, knowledge.mount.nodes, True)
    problem = _between_representatives(original, representative, offset, batch, moved)

    gravity = knowledge.gravity and Known(knowledge.gravity.nodes, upright.levelling(knowledge.gravity.value))
    for kind, known, kappa in ((PRIOR, knowledge.prior, knowledge.prior_kappa), (GRAVITY, gravity, None)):
        if known is not None:
            index = torch.stack([representative[known.nodes], world[known.nodes]])
            problem = _with_edges(
                problem, index, group.mul(take(offset, known.nodes), group.inv(known.value)), kappa, kind
            )
            origin = torch.cat([origin, known.nodes])
    edges = where(problem.graph.index[0] != problem.graph.index[1])
    problem = problem.select_edges(problem.graph.select_edges(edges), edges)
    if knowledge.fixed is not None:
        problem = replace(problem, anchors=world[knowledge.fixed.nodes].unique())
    return Merged(original, problem, knowledge, representative, offset, worlds, origin[edges])


def tied_components(merged: Merged) -> Tensor:
    """(N): the connected components of the original graph, as rigs and priors join them.

    Fixed nodes alone join none.
    """
    graph, knowledge = merged.original.graph, merged.knowledge
    if knowledge.mount is None and knowledge.prior is None:
        return graph.component
    nodes, links = arange(graph.num_nodes, graph.index), [graph.index]
    if knowledge.mount is not None and knowledge.frame is not None:
        links.append(torch.stack([knowledge.mount.nodes, graph.num_nodes + graph.num_graphs + knowledge.frame]))
    if knowledge.prior is not None:
        tied = (merged.representative < merged.worlds) & take(graphs_with(graph, knowledge.prior), graph.batch)
        tied = nodes[tied.index_fill(0, knowledge.prior.nodes, True)]
        links.append(torch.stack([tied, graph.num_nodes + graph.batch[tied]]))
    return components(torch.cat(links, 1), 2 * graph.num_nodes + graph.num_graphs)[0][: graph.num_nodes]
