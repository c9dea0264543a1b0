"""From users' tensors and PyG objects to a checked problem: every check on them. Private."""

from .attributes import ATTRIBUTES, NODE_ATTRIBUTES
from .edges import check_problem
from .listing import check_graph
from .nodes import check_knowledge
from .pyg import PlainData, attributes_of, measurements_of, tensors_of

__all__ = [
    "ATTRIBUTES",
    "NODE_ATTRIBUTES",
    "PlainData",
    "attributes_of",
    "check_graph",
    "check_knowledge",
    "check_problem",
    "measurements_of",
    "tensors_of",
]
