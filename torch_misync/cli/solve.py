"""`misync solve`."""

import sys
from argparse import Namespace
from pathlib import Path

from ..errors import InputError
from ..io.colmap_model import check_folder
from ..io.document import Document
from ..io.writing import SOLUTION_FORMATS, dump_solution, format_of
from ..solver import Solution
from . import shared
from .console import notify, report, working


def _destination(args: Namespace) -> tuple[Path | None, str]:
    """Where to write, and in which format."""
    output = shared.destination(args.output, shared.inputs(args), args.force, folder=args.format == "colmap")
    kind = args.format or "csv" if output is None else format_of(output, SOLUTION_FORMATS, args.format)
    if output is None and (kind == "colmap" or (kind == "npz" and sys.stdout.isatty())):
        raise InputError(f"--format {kind} needs -o")
    if output is not None and kind == "colmap":
        check_folder(output)
    if args.drop_outliers and kind not in ("g2o", "json"):
        raise InputError("--drop-outliers needs a .g2o or .json output; for other formats use `misync denoise`")
    return output, kind


def _tell_what_the_format_hides(kind: str, document: Document, solution: Solution) -> None:
    if kind in ("tum", "kitti", "log", "json", "colmap") and solution.positions is None:
        if document.translation is None or not document.translation.any():
            notify("the input has no metric translations, so every position is written as zero")
        else:
            notify("the positions come from translations that were not found to be metric; check them")
    if kind in ("tum", "kitti", "log", "colmap", "glomap") and (count := int(solution.component.max()) + 1) > 1:
        notify(f"warning: the graph has {count} components, each in a frame of its own, which this format cannot show")
    if kind == "colmap" and not document.sensors:
        notify("the input has no cameras, so cameras.txt holds a placeholder")


def run(args: Namespace) -> int:
    output, kind = _destination(args)
    document, data = shared.read(args, plain=True)
    solution = shared.run_solver(args, document, data)
    figures, sigma = shared.trust(args, data, solution, solution)
    # With --json and no -o, standard output is for the figures alone.
    writes = args.output is not None or not args.json
    if writes:
        with working("writing"):
            content = dump_solution(kind, solution, document, data.node_id, sigma, args.drop_outliers)
        shared.emit(output, content)
        shared.tell_notices(document)
        _tell_what_the_format_hides(kind, document, solution)
        if args.drop_outliers:
            shared.tell_what_is_not_dropped(document, solution)
    report(shared.summary(solution) | figures, args.json, sys.stderr if writes and output is None else None)
    return shared.status(solution)
