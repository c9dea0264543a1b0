"""`misync solve`."""

import sys
from argparse import Namespace
from pathlib import Path

from ..errors import InputError
from ..io.document import Document
from ..io.formats.colmap.model import check_folder
from ..io.output import Output
from ..io.registry import POSE_WRITERS
from ..io.writing import dump_poses, format_of
from ..solver import Solution
from . import shared
from .console import notify, report, working
from .doubts import status


def _destination(args: Namespace) -> tuple[Path | None, str]:
    """Where to write, and in which format."""
    folder = args.format is not None and POSE_WRITERS[args.format].is_folder
    output = shared.destination(args.output, shared.inputs(args), args.force, folder)
    kind = args.format or "csv" if output is None else format_of(output, POSE_WRITERS, args.format)
    if output is None and (folder or (POSE_WRITERS[kind].is_binary and sys.stdout.isatty())):
        raise InputError(f"--format {kind} needs -o")
    if output is not None and folder:
        check_folder(output)
    if args.drop_outliers and not POSE_WRITERS[kind].keeps_edges:
        endings = " or ".join(f".{name}" for name, format in POSE_WRITERS.items() if format.keeps_edges)
        raise InputError(f"--drop-outliers needs a {endings} output; for other formats use `misync denoise`")
    return output, kind


def _tell_what_the_format_hides(kind: str, document: Document, solution: Solution, args: Namespace) -> None:
    if args.positions and not POSE_WRITERS[kind].needs_positions and solution.positions is None:
        notify("warning: the input has no metric translations, directions or windows, so --positions finds none")
    if POSE_WRITERS[kind].needs_positions and solution.positions is None:
        if document.translation is None or not document.translation.any():
            notify("the input has no metric translations, so every position is written as zero")
        elif args.loss != "quadratic":  # That does not test them.
            notify("the positions come from translations that were not found to be metric; check them")
    if not POSE_WRITERS[kind].shows_components and (count := int(solution.component.max()) + 1) > 1:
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
            content = dump_poses(
                Output(
                    kind,
                    document.with_choice(solution.edge_choice),
                    data.node_id,
                    None,
                    solution,
                    sigma,
                    args.drop_outliers,
                    args.positions,
                )
            )
        shared.emit(output, content)
        shared.tell_notices(document)
        _tell_what_the_format_hides(kind, document, solution, args)
        if args.drop_outliers:
            shared.tell_what_is_not_dropped(document, solution)
    report(shared.summary(solution, document) | figures, args.json, sys.stderr if writes and output is None else None)
    return status(solution, document)
