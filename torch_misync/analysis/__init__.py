"""Errors against a reference, uncertainty, error bounds and optimality certificates."""

from .bound import spectral_error_bound
from .certificate import Certificate, certify
from .design import suggest_edges
from .metrics import Metrics, evaluate, node_errors
from .uncertainty import Uncertainty, uncertainty

__all__ = [
    "Certificate",
    "Metrics",
    "Uncertainty",
    "certify",
    "evaluate",
    "node_errors",
    "spectral_error_bound",
    "suggest_edges",
    "uncertainty",
]
