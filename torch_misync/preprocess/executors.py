"""Running jobs in local processes, a few at a time, and surviving the death of a worker."""

import itertools
import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool

from .task import Job, Outcome, process

Executor = Callable[[Iterator[Job]], Iterator[tuple[Job, Outcome]]]


def killed(job: Job) -> Outcome:
    return Outcome(None, f"{job.name}: its worker died, perhaps for lack of memory")


def _die_with_parent() -> None:
    def watch() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _run_pool(jobs: Iterator[Job], workers: int, lost: list[Job]) -> Iterator[tuple[Job, Outcome]]:
    """Until the jobs run out or a worker dies; the jobs then under way go to `lost`."""
    running: dict[Future[Outcome], Job] = {}
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), _die_with_parent) as pool:
        try:
            while True:
                for job in itertools.islice(jobs, 2 * workers - len(running)):
                    lost.append(job)
                    running[pool.submit(process, job)] = lost.pop()
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    outcome = future.result()
                    yield running.pop(future), outcome
        except BrokenProcessPool:
            lost += running.values()
        finally:
            pool.shutdown(cancel_futures=True)


def on_processes(workers: int) -> Executor:
    def execute(jobs: Iterator[Job]) -> Iterator[tuple[Job, Outcome]]:
        if workers == 1:
            yield from ((job, process(job)) for job in jobs)
            return
        while True:
            lost: list[Job] = []
            yield from _run_pool(jobs, workers, lost)
            if not lost:
                return
            for job in lost:  # One at a time, to find the one to blame.
                yield from list(_run_pool(iter([job]), 1, [])) or [(job, killed(job))]

    return execute
