"""To and from NetworkX, where an edge (u, v) has the attribute `rot` ≈ R_uᵀ R_v."""

from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch

from ..errors import InputError
from ..inputs import check_graph, tensors_of
from .files.convert import id_array
from .files.source import Source
from .writing import document_of

if TYPE_CHECKING:  # These are slow to import, and reading a file needs neither.
    import networkx as nx
    from torch_geometric.data import Data

_ATTRIBUTES = "rot", "kappa", "weight", "translation", "direction"


def to_networkx(data: "Data") -> "nx.MultiDiGraph":
    """A graph for NetworkX.

    Args:
        data: One graph.

    Returns:
        Nodes that are named by `node_id`, and edges with `rot` (d, d); and `kappa`, `weight`, `translation` and
            `direction` if given.
    """
    import networkx as nx

    document, graph = document_of(data), nx.MultiDiGraph()
    if document.windows is not None:
        raise InputError("a NetworkX graph cannot hold windows; write them to .npz")
    given = {name: values.copy() for name in _ATTRIBUTES if (values := getattr(document, name)) is not None}
    graph.add_nodes_from(document.nodes)
    for k, ends in enumerate(zip(*document.ends)):
        graph.add_edge(*ends, **{name: values[k] for name, values in given.items()})
    return graph


def from_networkx(graph: "nx.DiGraph") -> "Data":
    """The reverse of `to_networkx`.

    Args:
        graph: A directed graph whose edges have `rot` (d, d).

    Returns:
        A `Data`. Nodes keep the graph's order; if all are integers they become `node_id`.
    """
    from torch_geometric.data import Data

    if not graph.is_directed():
        raise InputError("an undirected graph forgets which way each `rot` points; use a DiGraph or MultiDiGraph")
    place, edges = {node: k for k, node in enumerate(graph)}, list(graph.edges(data=True))
    index = np.array([(place[u], place[v]) for u, v, _ in edges], np.int64).reshape(-1, 2).T
    data = Data(edge_index=torch.from_numpy(index.copy()), num_nodes=len(place))
    for name in _ATTRIBUTES:
        lacking = [(u, v) for u, v, attributes in edges if name not in attributes]
        if name != "rot" and len(lacking) == len(edges):
            continue
        if lacking:
            raise InputError(f"edge {lacking[0]} has no attribute {name!r}; give it to every edge")
        try:
            values = np.array([np.asarray(attributes[name], float) for *_, attributes in edges])
        except (TypeError, ValueError):
            raise InputError(f"the edges' {name!r} must be numbers of one shape") from None
        data[f"edge_{name}"] = torch.from_numpy(values if edges else np.empty((0, 3, 3)))
    if all(isinstance(node, Integral) for node in place):
        data.node_id = torch.from_numpy(id_array(Source(Path(), "the graph"), list(map(int, place))))
    check_graph(**tensors_of(data))
    return data
