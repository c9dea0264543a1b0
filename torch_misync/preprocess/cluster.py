"""Running jobs on a Dask cluster, and saying in one line what is wrong with one that fails."""

import itertools
import logging
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from ..errors import InputError, import_extra
from .executors import Executor, killed
from .task import Job, Outcome, process

_CONNECT_SECONDS = 10
_WORKERLESS_SECONDS = 30  # Enough for a worker to restart.
_POLL_SECONDS, _CHECK_SECONDS = 0.01, 1  # For a finished job, and for the cluster's health.
_RESUME = "what is done is kept, so run the command again"


@contextmanager
def _without_logs() -> Iterator[None]:
    """The client would log a traceback for each failure that is reported here."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels):
            logger.setLevel(level)


def _threads(client: Any) -> int:
    if client.status != "running":
        raise CancelledError
    return sum(client.nthreads().values())


def _wait_for_one(client: Any, futures: list[Any], address: str) -> Any:
    checked = staffed = time.monotonic()
    while not (done := [future for future in futures if future.done()]):
        time.sleep(_POLL_SECONDS)
        if time.monotonic() > checked + _CHECK_SECONDS:
            checked = time.monotonic()
            staffed = checked if _threads(client) else staffed
            if checked > staffed + _WORKERLESS_SECONDS:
                raise InputError(
                    f"the Dask cluster at {address} has no workers; start some with `dask worker {address}`"
                )
    return done[0]


def _run(client: Any, jobs: Iterator[Job], lost: list[Job], address: str) -> Iterator[tuple[Job, Outcome]]:
    """The jobs that were on a worker each time that it died go to `lost`."""
    running: dict[Any, Job] = {}
    while True:
        for job in itertools.islice(jobs, max(2 * max(_threads(client), 1) - len(running), 0)):
            # The scheduler keeps the job, and hands it to another worker if its own dies.
            running[client.submit(process, job, pure=False)] = job
        if not running:
            return
        future = _wait_for_one(client, list(running), address)
        try:
            outcome = future.result()
        except import_extra("distributed", "dask").KilledWorker:
            lost.append(running.pop(future))
        else:
            yield running.pop(future), outcome


def _explain(error: BaseException, address: str) -> InputError:
    text = " ".join(str(error).split())
    if isinstance(error, ImportError) or "deserializ" in text:
        return InputError(
            f"the Dask cluster at {address} cannot load the jobs; install this version of torch_misync for its "
            "scheduler and for every worker"
        )
    if isinstance(error, CancelledError | OSError) or "client" in text.lower():
        return InputError(f"lost the Dask scheduler at {address}; {_RESUME} when it is back")
    return InputError(f"the Dask cluster at {address} failed ({type(error).__name__}: {text[:200]}); {_RESUME}")


def on_dask(address: str) -> Executor:
    distributed = import_extra("distributed", "dask")

    def execute(jobs: Iterator[Job]) -> Iterator[tuple[Job, Outcome]]:
        try:
            client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {address} ({error}); check the address") from None
        with _without_logs(), client:
            try:
                lost: list[Job] = []
                yield from _run(client, jobs, lost, address)
                for job in lost:  # One at a time, to find the one to blame.
                    yield from list(_run(client, iter([job]), [], address)) or [(job, killed(job))]
            except InputError:
                raise
            except Exception as error:  # Jobs raise nothing themselves, so the fault is the cluster's.
                raise _explain(error, address) from None

    return execute
