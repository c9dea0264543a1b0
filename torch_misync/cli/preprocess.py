"""`misync preprocess`."""

import os
from argparse import Namespace

from tqdm import tqdm

from ..preprocess.cluster import on_dask
from ..preprocess.executors import on_processes
from ..preprocess.run import preprocess
from ..preprocess.task import Recipe
from .console import notify, report
from .shared import model_options, reading, solver_options


def run(args: Namespace) -> int:
    recipe = Recipe(args.method, (solver_options if args.method == "solve" else model_options)(args), reading(args))
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    executor = on_dask(args.scheduler) if args.scheduler else on_processes(args.workers or cores)
    with tqdm(unit="graph", leave=False, disable=None) as bar:
        tally = preprocess(args.input, args.output, args.pattern, recipe, executor, bar, notify)
    report(vars(tally), args.json)
    return 1 if tally.failed else 0
