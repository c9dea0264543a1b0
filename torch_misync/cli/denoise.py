"""`misync denoise`."""

import sys
from argparse import Namespace

import numpy as np

from ..errors import InputError
from ..io.registry import FORMATS
from . import doubts, shared
from .console import notify, report, working

_BY_ENDING = {f".{ending}": x.name for x in FORMATS for ending in x.endings if x.has_edges}


def run(args: Namespace) -> int:
    output = shared.destination(args.output, shared.inputs(args), args.force)
    if args.method == "layer" and (args.drop_outliers or args.noise_deg):
        raise InputError("--drop-outliers and --noise-deg need --method solve")
    if args.method == "layer" and not args.refine and (args.trust_odometry or args.trust_edge):
        raise InputError("--trust-odometry and --trust-edge need --method solve, or --refine")
    document, data = shared.read(args, plain=True)
    if document.windows is not None:
        raise document.source.error("has windows, which cannot be written back; merge them with `misync solve`")
    if output is None and any(x.is_binary for x in FORMATS if x.name == document.format) and sys.stdout.isatty():
        raise InputError("the output is binary; give a file with -o")
    if output is not None and _BY_ENDING.get(output.suffix.lower(), document.format) != document.format:
        notify(f"warning: {output} is written as {document.format}, like the input, whatever its name")
    keep, status = np.ones(len(document.rot), bool), 0
    if args.method == "layer":
        from ..layer.consensus import warn_unless_converged
        from ..nn import MultiIrrepSync

        shared.mark_trusted(args, document, data)
        with working("denoising"):
            consensus = MultiIrrepSync(**shared.layer_options(args)).consensus(data)
        warn_unless_converged(consensus.status)
        rot = consensus.edge_rot.numpy()
        figures = {"edges": len(rot), "median_confidence": float(consensus.edge_confidence.median())}
    else:
        solution = shared.run_solver(args, document, data)
        rot, figures, status = (
            solution.edge_rot.numpy(),
            shared.summary(solution, document),
            doubts.status(solution, document),
        )
        if args.drop_outliers:
            keep = document.kept(solution.edge_inlier.numpy())
            shared.tell_what_is_not_dropped(document, solution)
    with working("writing"):
        content = document.rewrite(None if args.drop_outliers else rot, keep)
    shared.emit(output, content)
    shared.tell_notices(document)
    report(figures, args.json, sys.stderr if output is None else None)
    return status
