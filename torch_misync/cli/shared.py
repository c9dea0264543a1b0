"""Steps that several commands take."""

import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..conventions import ConventionWarning
from ..errors import InputError
from ..inputs import PlainData
from ..io.document import Document
from ..io.files.sqlite import refuse_under_log
from ..io.output import Content
from ..io.reading import Reading, read_document
from ..io.writing import save
from ..pyg import solve
from ..solver import Solution
from .console import notify, working
from .doubts import rivals, tell_convention_of_priors

if TYPE_CHECKING:
    from torch_geometric.data import Data


def reading(args: Namespace) -> Reading:
    priors, for_network = tuple(getattr(args, "priors", ())), getattr(args, "model", None) is not None
    newer = getattr(args, "priors_convention", ""), getattr(args, "positions", False)
    newest = tuple(args.invert_only), getattr(args, "priors_mount", "")
    return Reading(
        args.max_bytes, args.anisotropic, args.information, args.invert, priors, for_network, *newer, *newest
    )


def read(args: Namespace, plain: bool = False) -> tuple[Document, "Data"]:
    """With `plain`, the graph is no real `Data`, which saves seconds of importing."""
    with working("reading"):
        document = read_document(args.files, reading(args))
        data = PlainData(**document.attributes()) if plain else document.to_data()
    tell_notices(document)
    if getattr(args, "model", None) is not None:
        from ..learned.network import EdgeTrustNet, apply_network

        with working("weighing the edges"):
            apply_network(EdgeTrustNet.load(args.model), data)
    return document, data


def tell_notices(document: Document) -> None:
    """Each only once."""
    if document.source.notices:
        notify(f"{document.source.name}: {'; '.join(document.source.notices)}")
        document.source.notices.clear()


def tell_what_is_not_dropped(document: Document, solution: Solution) -> None:
    """`--drop-outliers` only removes edges that were judged."""
    if document.kappa is not None and document.information is not None and (count := (document.kappa == 0).sum()):
        notify(f"warning: {count} edges have no information on rotation, and are written without having been tested")
    if document.format == "g2o" and solution.prior_precision is not None:
        listed = len(document.node_values["node_prior"].ids)
        if count := listed - int((solution.prior_precision > 0).sum()):
            notify(f"warning: {count} priors were not accepted; if the file has records of them, those are still in it")


def inputs(args: Namespace) -> list[Path]:
    return [*args.files, *args.priors, *([args.model] if args.model else [])]


def destination(
    output: Path | None, sources: Sequence[Path] = (), force: bool = False, folder: bool = False
) -> Path | None:
    """Check the place of the output, a file or a `folder`, before any work is done. None is standard output."""
    if output is None or str(output) == "-":
        return None
    if not output.parent.is_dir():
        raise InputError(f"{output}: its folder does not exist; choose another")
    if output.exists() and output.is_dir() != folder:
        raise InputError(f"{output}: is {'not ' if folder else ''}a folder; choose another")
    if not force and output.exists() and any(source.exists() and output.samefile(source) for source in sources):
        raise InputError(f"{output} is the input; choose another output, or replace it with --force")
    refuse_under_log(output)
    return output


def emit(output: Path | None, content: Content) -> None:
    if output is None:
        assert isinstance(content, bytes)
        sys.stdout.buffer.write(content)
    else:
        save(output, content)


def model_options(args: Namespace) -> dict[str, Any]:
    """Those that the solver and the layer share, where they are not the default."""
    return ({} if args.loss == "auto" else {"loss": args.loss}) | ({} if args.lmax is None else {"lmax": args.lmax})


def layer_options(args: Namespace) -> dict[str, Any]:
    return model_options(args) | ({"refine": True} if args.refine else {})


def solver_options(args: Namespace) -> dict[str, Any]:
    if getattr(args, "refine", False):
        raise InputError(
            f"--refine is for the layer; add {'--method layer' if 'method' in args else '--kind consensus'}"
        )
    return model_options(args) | ({} if args.effort == "auto" else {"effort": args.effort})


def _trusted(args: Namespace, document: Document) -> np.ndarray:
    """(E): the edges that the options name. Of several between two nodes, `--trust-edge` means the last."""
    trusted = np.array([args.trust_odometry and abs(i - j) == 1 for i, j in zip(*document.ends)])
    ids, index = document.numbering
    by_id = {} if document.only_names else {str(node): place for place, node in enumerate(ids.tolist())}
    places = {name: place for place, name in enumerate(document.node_names())} | by_id
    for pair in args.trust_edge:
        i, j = (places.get(node, -1) for node in pair)
        between = np.flatnonzero(((index[0] == i) & (index[1] == j)) | ((index[0] == j) & (index[1] == i)))
        if not len(between):
            raise document.source.error(f"has no edge between {pair[0]} and {pair[1]}, which --trust-edge names")
        trusted[between[-1]] = True
    return trusted


def mark_trusted(args: Namespace, document: Document, data: "Data") -> None:
    if args.trust_odometry or args.trust_edge:
        data.edge_trusted = torch.from_numpy(_trusted(args, document)) | getattr(data, "edge_trusted", False)


def run_solver(args: Namespace, document: Document, data: "Data") -> Solution:
    options = solver_options(args)
    if args.noise_deg is not None:
        options["noise_scale"] = math.radians(args.noise_deg)
    mark_trusted(args, document, data)
    # The commands have their own words for conventions, which name the options; but only solving shows that of windows.
    with working("solving"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "(?!.*window)", ConventionWarning)
        try:
            solution = solve(data, **options)
        except InputError as error:
            raise document.source.error(str(error)) from None
    tell_convention_of_priors(solution, document, args.priors_convention)
    return solution


def summary(solution: Solution, document: Document) -> dict[str, Any]:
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
        **({"rivals": found} if (found := rivals(solution, document)) else {}),
    } | _evidence(solution, document)


def _evidence(solution: Solution, document: Document) -> dict[str, Any]:
    """The figures on windows, translations, priors and gravity, where there are any."""
    figures: dict[str, Any] = {}
    if solution.window_inlier is not None and solution.pose_inlier is not None:
        figures["windows"], figures["rejected_poses"] = len(solution.window_inlier), int((~solution.pose_inlier).sum())
        figures["rejected_windows"] = torch.where(~solution.window_inlier)[0].tolist()
    if document.has_free_scale:
        figures["located_nodes"] = int(solution.poses.isfinite().flatten(1).all(1).sum())
    translated = document.translation is not None
    if translated and solution.edge_misplaced is not None and solution.edge_translation_residual is not None:
        residual = solution.edge_translation_residual[solution.edge_inlier].nan_to_num(-1)
        figures["rejected_for_translation"] = int(solution.edge_misplaced.sum())
        figures["median_translation_residual"] = float(residual[residual >= 0].median())
        figures["max_translation_residual"] = float(residual.max())
    for name, precision in (("priors", solution.prior_precision), ("gravity", solution.gravity_precision)):
        if precision is not None:
            figures[f"accepted_{name}"] = int((precision > 0).sum())
    return figures


def trust(
    args: Namespace, data: "Data", solution: Solution | None, rotations: Solution | Tensor | None
) -> tuple[dict[str, Any], Tensor | None]:
    """The figures that were asked for, and each node's standard deviation if that was."""
    figures: dict[str, Any] = {}
    sigma = None
    if not (args.uncertainty or args.bound or args.certify or args.suggest):
        return figures, sigma
    from .. import analysis  # SciPy's statistics take a while to import.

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
            with warnings.catch_warnings(record=True, action="always") as caught:
                certificate = analysis.certify(data, rotations)
            for warning in caught or ():
                notify(str(warning.message).removeprefix("torch_misync: "))
            figures["certified"], figures["certificate_applies"] = (
                bool(certificate.certified),
                bool(certificate.applies),
            )
            figures["cost"], figures["cost_lower_bound"] = float(certificate.cost), float(certificate.lower_bound)
        if args.suggest:
            pairs = analysis.suggest_edges(data, args.suggest, solution)
            figures["suggested_edges"] = data.node_id.numpy()[pairs.T.numpy()].tolist()
    return figures, sigma
