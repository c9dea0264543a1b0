"""`misync preprocess`."""

import os
from argparse import Namespace

from tqdm import tqdm

from ..learned.network import EdgeTrustNet, as_bytes
from ..preprocess.cluster import on_dask
from ..preprocess.executors import on_processes
from ..preprocess.run import preprocess
from ..preprocess.task import Recipe
from .console import notify, report
from .shared import layer_options, reading, solver_options


def run(args: Namespace) -> int:
    options = solver_options(args) if args.method == "solve" else layer_options(args)
    model = None if args.model is None else as_bytes(EdgeTrustNet.load(args.model))
    recipe = Recipe(args.method, options, reading(args), model)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    executor = on_dask(args.scheduler) if args.scheduler else on_processes(args.workers or cores)
    with tqdm(unit="graph", leave=False, disable=None) as bar:
        tally = preprocess(args.input, args.output, args.pattern, recipe, executor, bar, notify)
    report(vars(tally), args.json)
    return 1 if tally.failed else 0
