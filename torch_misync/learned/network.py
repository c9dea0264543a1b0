"""The edge-trust network, and its file."""

import io
import os
import pickle
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..errors import InputError, check_count
from ..graph import Graph, Listing
from ..inputs import attributes_of, check_graph, check_problem, tensors_of
from ..io.files.atomic import write_atomically
from ..linalg.segments import segment_max, take, where
from ..model import Problem
from ..spectral import embed_coarsely
from .features import CLOSURES, MOTION_WIDTH, WIDTH, Features, describe, describe_attributes, describe_motion

if TYPE_CHECKING:
    from torch_geometric.data import Data

FORMAT, VERSION = "torch_misync.edge_trust", 1
_FORMULA = (2.0, -3.0)  # Training starts from the weights overlap² / gap³.
_LOG_RANGE = 20  # Weights are at least e⁻²⁰ of their graph's largest, which single precision can still use.
_MOST_CHANGE = 8  # Of a log-weight, in each stage. Unbounded, a few weights run away and the gradient dies.
_RESIDUAL_FLOOR = 1e-4  # Of the misfit, about (0.6°)², under its logarithm.


def _mlp(*sizes: int) -> torch.nn.Sequential:
    layers = [layer for pair in pairwise(sizes) for layer in (torch.nn.Linear(*pair), torch.nn.SiLU())]
    return torch.nn.Sequential(*layers[:-1])


def _pool(values: Tensor, graph: Graph, how: str) -> Tensor:
    """(N, C): the "sum", "mean" or "amax" of `values` (E, C) over each node's edges."""
    ends = graph.index.reshape(-1, 1).expand(-1, values.shape[1])
    return values.new_zeros(graph.num_nodes, values.shape[1]).scatter_reduce(
        0, ends, values.repeat(2, 1), how, include_self=False
    )


class _Block(torch.nn.Module):
    """Each edge hears from its ends, and from the other two sides of the triangles that it closes."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm, self.gate = torch.nn.LayerNorm(width), torch.nn.Linear(width, CLOSURES)
        self.to_node, self.update = torch.nn.Linear(2 * width, width), _mlp(3 * width + 2 * CLOSURES, width, width)

    def _overlap(self, state: Tensor, graph: Graph, features: Features) -> Tensor:
        """(E, 2 CLOSURES), as logarithms: triangle overlaps under learned weights, and each edge's own weights."""
        gate = (2 * self.gate(state)).clamp(-6, 6).exp()
        a, b, c = (gate.index_select(0, side) for side in features.sides)
        closed = torch.zeros_like(gate)
        for side, others in zip(features.sides, (b * c, a * c, a * b)):
            closed = closed.index_add(0, side, others * features.closure)
        first, second = (_pool(gate.square(), graph, "sum").sqrt().index_select(0, end) for end in graph.index)
        return (torch.cat([closed, gate.square()], 1) / (first * second).repeat(1, 2) + 1e-4).log() / 2 + 2

    def forward(self, edge: Tensor, graph: Graph, features: Features) -> Tensor:
        state = self.norm(edge)
        node = self.to_node(torch.cat([_pool(state, graph, how) for how in ("mean", "amax")], 1))
        first, second = (node.index_select(0, end) for end in graph.index)
        heard = [state, first + second, first * second, self._overlap(state, graph, features)]
        return edge + self.update(torch.cat(heard, 1))


class _Stage(torch.nn.Module):
    """Takes in further features, passes messages, and gives a change of the edges' log-weights, at first none."""

    def __init__(self, inputs: int, width: int, depth: int) -> None:
        super().__init__()
        self.embed, self.head = _mlp(inputs, width, width), torch.nn.Linear(width, 1)
        self.norm = torch.nn.LayerNorm(width)
        self.blocks = torch.nn.ModuleList(_Block(width) for _ in range(depth))
        torch.nn.init.zeros_(self.head.weight)
        torch.nn.init.zeros_(self.head.bias)

    def forward(self, edge: Tensor | float, inputs: Tensor, graph: Graph, features: Features) -> tuple[Tensor, Tensor]:
        state = edge + self.embed(inputs)
        for block in self.blocks:
            state = block(state, graph, features)
        return state, _MOST_CHANGE * (self.head(self.norm(state))[:, 0] / _MOST_CHANGE).tanh()


def _weights(logit: Tensor, graph: Graph) -> Tensor:
    """In (0, 1], with each graph's largest at about 1."""
    top = take(segment_max(logit, graph.edge_batch, graph.num_graphs), graph.edge_batch)
    return (torch.nn.functional.softplus(logit - top + _LOG_RANGE) - _LOG_RANGE).exp()


class EdgeTrustNet(torch.nn.Module):
    """Predicts an `edge_weight` for `MultiIrrepSync` or `solve`, where many wrong edges agree with each other.

    It reads how the triangles close, and `edge_translation`, `node_time` and `edge_attr` where the data has them.
    Its first weights go through a small layer, whose residuals it then reads too. Untrained, it gives
    overlap² / gap³, with the triangle overlap of each edge and its gap in time. It also reads the measured
    motions themselves, so train it on data whose node frames follow the same convention as yours. The result does
    not depend on the edges' directions or the nodes' numbers.

    Args:
        width: The size of each edge's hidden state.
        depth: The rounds of messages before the inner layer, and again after it.
        attr_channels: The width of `edge_attr`; 0 ignores it.
        probe_lmax: The order of the inner layer.
    """

    def __init__(self, width: int = 24, depth: int = 2, attr_channels: int = 0, probe_lmax: int = 2) -> None:
        super().__init__()
        self.config = {"width": width, "depth": depth, "attr_channels": attr_channels, "probe_lmax": probe_lmax}
        for name, value in self.config.items():
            check_count(name, value, 0 if name == "attr_channels" else 1)
        self.powers = torch.nn.Parameter(torch.tensor(_FORMULA))
        self.before, self.after = (
            _Stage(WIDTH + MOTION_WIDTH + 3 * attr_channels, width, depth),
            _Stage(probe_lmax + 3, width, depth),
        )

    def _attributes(self, data: "Data", listing: Listing, problem: Problem) -> list[Tensor]:
        channels, given = self.config["attr_channels"], getattr(data, "edge_attr", None)
        if not channels:
            return []
        values = listing.rot.new_full((listing.graph.num_edges, channels), torch.nan)
        if given is not None:
            if given.numel() != len(listing.source) * channels:
                raise InputError(f"edge_attr has shape {tuple(given.shape)}; this network takes {channels} per edge")
            used = where(listing.source >= 0)
            rows = given.detach().reshape(-1, channels)[used].to(values)
            values.scatter_reduce_(0, listing.source[used, None].expand_as(rows), rows, "mean", include_self=False)
        return [describe_attributes(problem, values)]

    @torch.no_grad()
    def _consensus(self, graph: Graph, weight: Tensor) -> Tensor:
        """(E, probe_lmax + 3): each order's agreement with the edge, its residual, its peak's height and weight."""
        lmax, group = self.config["probe_lmax"], graph.group
        embedding = embed_coarsely(graph, weight.to(graph.rot), lmax)
        peak = embedding.maximum(graph.index)
        residual = (group.misfit(group.mul(group.inv(peak.spinor), graph.rot)) + _RESIDUAL_FLOOR).log() / 3 + 1
        agreement = embedding.agreement(graph.index, graph.rot)
        return torch.cat([agreement, torch.stack([residual, peak.height, weight.log() / 4 + 2])]).T

    @torch.compiler.disable
    def forward(self, data: "Data") -> Tensor:
        """Weigh the edges.

        Args:
            data: A PyG `Data` or `Batch` with E edges.

        Returns:
            (E), in (0, 1]; 0 on self-loops and on edges whose `edge_weight` or `edge_kappa` is 0. It has gradients for
                the parameters only.
        """
        with torch.no_grad():
            listing = check_graph(**tensors_of(data), dtype=torch.float64)
            problem = check_problem(listing, attributes_of(data, ["node_time", "edge_translation"])).detach()
        graph, like = problem.graph, self.powers
        if not graph.num_edges:
            return listing.to_input_order(like[:0], 0)
        with torch.autocast(like.device.type, enabled=False):
            edge, prior, sides, closure = describe(problem)
            features = Features(edge.to(like), prior.to(like), sides, closure.to(like).contiguous())
            inputs = torch.cat([edge, describe_motion(problem), *self._attributes(data, listing, problem)], 1).to(like)
            state, change = self.before(0.0, inputs, graph, features)
            logit = features.prior @ self.powers + change
            change = self.after(state, self._consensus(graph, _weights(logit, graph)).to(like), graph, features)[1]
            return listing.to_input_order(_weights(logit + change, graph), 0)

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in self.config.items())

    def to_stored(self) -> dict[str, Any]:
        """What `save` writes: plain values and tensors. `load` also finds it under the key "edge_trust"."""
        state = {name: value.detach().cpu() for name, value in self.state_dict().items()}
        return {"format": FORMAT, "format_version": VERSION, "config": dict(self.config), "state_dict": state}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the settings and the parameters, atomically.

        Args:
            path: The file.
        """
        write_atomically(Path(path), as_bytes(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "EdgeTrustNet":
        """From a file that `save` wrote, or a checkpoint of configs/scans.yaml. Nothing in it is run as code.

        Args:
            path: The file.

        Returns:
            The network.
        """
        return from_bytes(Path(path).read_bytes(), os.fspath(path))


@torch.no_grad()
def apply_network(network: EdgeTrustNet, data: "Data") -> None:
    """Multiply `data.edge_weight` by the network's weights."""
    weight, stated = network(data).to(data.edge_rot.dtype), getattr(data, "edge_weight", None)
    data.edge_weight = weight if stated is None else weight * stated


def as_bytes(network: EdgeTrustNet) -> bytes:
    torch.save(network.to_stored(), buffer := io.BytesIO())
    return buffer.getvalue()


def from_bytes(content: bytes, name: str) -> EdgeTrustNet:
    """See `EdgeTrustNet.load`. Messages call the file `name`."""
    advice = "give a file from EdgeTrustNet.save, or a checkpoint of configs/scans.yaml"
    try:
        stored = torch.load(io.BytesIO(content), map_location="cpu", weights_only=True)
    except (pickle.UnpicklingError, RuntimeError, EOFError, ValueError, KeyError, IndexError):
        raise InputError(f"{name} is no file of plain tensors; {advice}") from None
    stored = stored.get("edge_trust", stored) if isinstance(stored, dict) else None
    if not isinstance(stored, dict) or stored.get("format") != FORMAT:
        raise InputError(f"{name} holds no edge-trust network; {advice}")
    if stored.get("format_version") != VERSION:
        raise InputError(
            f"{name} has format version {stored.get('format_version')}, not {VERSION}; upgrade torch_misync"
        )
    try:
        with torch.device("meta"):  # Takes no memory for whatever sizes the file claims, and no random numbers.
            network = EdgeTrustNet(**stored["config"])
        network.load_state_dict(stored["state_dict"], assign=True)
    except (KeyError, TypeError, RuntimeError):
        raise InputError(f"{name} is damaged: its parameters do not fit its settings") from None
    return network.eval()
