"""The `misync` command. Nothing here loads torch until a command runs. Private, but for `main`."""

import gc
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from importlib import import_module
from types import ModuleType
from typing import Any

from ..errors import IgnoredWarning, InputError
from .ignored import ignored_flags
from .parser import make_parser

# How a failed allocation shows in PyTorch's RuntimeError, and in the SystemError of a library that is being loaded.
_OUT_OF_MEMORY = ("allocate memory", "bad_alloc", "not enough memory", "without exception set")


def _load(command: str, own_process: bool) -> ModuleType:
    """The `command`'s module. In its `own_process`, the garbage collector never scans what importing made.

    That is mostly PyTorch and lives to the end. Scanning it, on import and at exit, takes longer than most solves.
    """
    if not own_process or not gc.isenabled():
        return import_module(f".{command}", __name__)
    gc.disable()
    try:
        return import_module(f".{command}", __name__)
    finally:
        gc.freeze()
        gc.enable()


def _run(command: ModuleType, args: Namespace) -> int:
    """With the package's warnings as the command's own messages."""
    from .console import notify

    def show(message: Warning | str, *details: Any) -> None:
        if str(message).startswith("torch_misync: "):
            notify(str(message).replace("torch_misync", "warning", 1))
        else:
            usual(message, *details)

    with warnings.catch_warnings():
        usual, warnings.showwarning = warnings.showwarning, show  # type: ignore[assignment]
        for message in ignored_flags(args, args.parser):
            notify(f"warning: {message}")
            warnings.filterwarnings("ignore", "torch_misync: (effort|lmax)", IgnoredWarning)
        return int(command.run(args))


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 1 for bad input, 2 for bad usage, or 3 for an answer that did not converge."""
    args = make_parser().parse_args(argv)
    try:
        status = _run(_load(args.command, own_process=argv is None), args)
        sys.stdout.flush()
        return status
    except BrokenPipeError:  # The reader of our output has had enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except KeyboardInterrupt:
        return 130
    except (InputError, ImportError) as error:
        message = str(error)
    except (MemoryError, RuntimeError, SystemError) as error:
        if not isinstance(error, MemoryError) and not any(mark in str(error) for mark in _OUT_OF_MEMORY):
            raise
        message = "out of memory; raise this process's limit, or give it a smaller job"
    except OSError as error:
        message = f"{error.filename}: {error.strerror}" if error.filename else str(error)
    print(f"misync: error: {' '.join(message.splitlines())}", file=sys.stderr)
    return 1
