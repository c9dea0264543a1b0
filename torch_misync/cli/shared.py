"""Steps that several commands take."""

import math
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch_geometric.data import Data

from .. import analysis
from ..errors import InputError
from ..io.document import Document
from ..io.formats import load
from ..io.writing import save
from ..pyg import solve
from ..solver import Solution
from .console import notify, working


def read(args: Namespace) -> tuple[Document, Data]:
    with working("reading"):
        document = load(args.file, args.max_bytes)
        data = document.to_data()
    if document.source.notices:
        notify(f"{args.file}: {'; '.join(document.source.notices)}")
    return document, data


def destination(output: Path | None, source: Path | None = None, force: bool = False) -> Path | None:
    """Check the output's place before any work is done. None is standard output."""
    if output is None or str(output) == "-":
        return None
    if output.is_dir() or not output.parent.is_dir():
        raise InputError(
            f"{output}: {'is a folder' if output.is_dir() else 'its folder does not exist'}; choose another"
        )
    if source is not None and not force and output.exists() and source.exists() and output.samefile(source):
        raise InputError(f"{output} is the input; choose another output, or replace it with --force")
    return output


def emit(output: Path | None, content: bytes) -> None:
    if output is None:
        sys.stdout.buffer.write(content)
    else:
        save(output, content)


def model_options(args: Namespace) -> dict[str, Any]:
    """Those that the solver and the layer share, where they are not the default."""
    return ({} if args.loss == "auto" else {"loss": args.loss}) | ({} if args.lmax is None else {"lmax": args.lmax})


def run_solver(args: Namespace, document: Document, data: Data) -> Solution:
    options = model_options(args)
    if args.noise_deg is not None:
        options["noise_scale"] = math.radians(args.noise_deg)
    if args.trust_odometry:
        consecutive = torch.from_numpy(np.array([abs(i - j) == 1 for i, j in zip(*document.ends)]))
        options["trusted"] = consecutive | getattr(data, "edge_trusted", False)
    with working("solving"):
        try:
            return solve(data, **options)
        except InputError as error:
            raise document.source.error(str(error)) from None


def summary(solution: Solution) -> dict[str, Any]:
    residual = solution.edge_residual[solution.edge_inlier].rad2deg()
    return {
        "nodes": len(solution.rotations),
        "edges": len(solution.edge_rot),
        "components": int(solution.component.max()) + 1,
        "rejected_edges": int((~solution.edge_inlier).sum()),
        "doubtful_nodes": int(solution.node_doubtful.sum()),
        "noise_deg": math.degrees(solution.noise_scale),
        "median_residual_deg": float(residual.median()),
        "order": int(solution.order),
        "ambiguous": bool(solution.ambiguous),
        "converged": bool(solution.converged),
    }


def status(solution: Solution) -> int:
    """The exit status, after a word on standard error if the answer is in doubt."""
    if solution.converged:
        if solution.ambiguous:
            notify(
                f"warning: the answer is ambiguous: {int(solution.node_doubtful.sum())} of {len(solution.rotations)} "
                "nodes are doubtful, as the edges would also allow them another orientation. To settle it, number "
                "the nodes in the order of capture, give translations or edge weights, add edges to those nodes, or "
                "pass --trust-odometry if the edges between consecutive ids are right"
            )
        return 0
    notify("warning: no answer was found that settles and fits better than chance; do not rely on this one")
    return 3


def trust(
    args: Namespace, data: Data, solution: Solution | None, rotations: Solution | Tensor | None
) -> tuple[dict[str, Any], Tensor | None]:
    """The figures that were asked for, and each node's standard deviation if that was."""
    figures: dict[str, Any] = {}
    sigma = None
    with working("analysing"):
        if args.uncertainty:
            sigma = analysis.uncertainty(data, solution).sigma
            finite = sigma[sigma.isfinite()].rad2deg()
            figures["sigma_median_deg"] = float(finite.median())
            figures["sigma_max_deg"] = float(finite.max()) if len(finite) else None
            figures["untied_nodes"] = len(sigma) - len(finite)
        if args.bound:
            figures["d_f_bound"] = float(analysis.spectral_error_bound(data, solution))
        if args.certify and rotations is not None:
            certificate = analysis.certify(data, rotations)
            figures["certified"] = bool(certificate.certified)
            figures["cost"], figures["cost_lower_bound"] = float(certificate.cost), float(certificate.lower_bound)
        if args.suggest:
            pairs = analysis.suggest_edges(data, args.suggest, solution)
            figures["suggested_edges"] = data.node_id.numpy()[pairs.T.numpy()].tolist()
    return figures, sigma
