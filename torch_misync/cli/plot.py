"""`misync plot`."""

import io
from argparse import Namespace

import numpy as np
import torch

from .. import viz
from ..errors import InputError, import_extra
from ..io.assemble.placement import place
from ..nn import MultiIrrepSync
from . import doubts, shared
from .console import working


def run(args: Namespace) -> int:
    import_extra("matplotlib", "plot")
    kind = args.output.suffix[1:].lower()
    if kind not in ("png", "svg", "pdf"):
        raise InputError(f"{args.output}: end the name in .png, .svg or .pdf")
    output, options, status = shared.destination(args.output, shared.inputs(args)), shared.model_options(args), 0
    if args.kind == "loss":
        figure = viz.plot_loss(**options)
    elif not args.files:
        raise InputError(f"--kind {args.kind} needs a FILE")
    else:
        document, data = shared.read(args)
        if args.kind == "consensus":
            if args.refine:
                shared.mark_trusted(args, document, data)
            with working("denoising"):
                figure = viz.plot_consensus(data, args.edge, MultiIrrepSync(**shared.layer_options(args)))
        else:
            solution, positions = shared.run_solver(args, document, data), None
            status = doubts.status(solution, document)
            if not document.has_free_scale and document.translation is not None and document.translation.any():
                positions = torch.as_tensor(place(document, solution, np.arange(data.num_nodes)).position)
            figure = viz.plot_graph(data, solution, positions) if args.kind == "graph" else viz.plot_residuals(solution)
    picture = io.BytesIO()
    with working("drawing"):
        figure.savefig(picture, format=kind, dpi=130)
    shared.emit(output, picture.getvalue())
    return status
