"""`misync solve`."""

import sys
from argparse import Namespace

from ..errors import InputError
from ..io.writing import dump_solution, format_of
from . import shared
from .console import report, working


def run(args: Namespace) -> int:
    output = shared.destination(args.output, args.file, args.force)
    kind = "csv" if output is None else format_of(output)
    if args.drop_outliers and kind != "g2o":
        raise InputError("--drop-outliers needs a .g2o output; for other formats use `misync denoise`")
    document, data = shared.read(args)
    solution = shared.run_solver(args, document, data)
    figures, sigma = shared.trust(args, data, solution, solution)
    # With --json and no -o, standard output is for the figures alone.
    writes = args.output is not None or not args.json
    if writes:
        with working("writing"):
            content = dump_solution(kind, solution, document, data.node_id, sigma, args.drop_outliers)
        shared.emit(output, content)
    report(shared.summary(solution) | figures, args.json, sys.stderr if writes and output is None else None)
    return shared.status(solution)
