"""The `misync` command. Nothing here loads torch until a command runs. Private, but for `main`."""

import os
import sys
from collections.abc import Sequence
from importlib import import_module

from ..errors import InputError
from .parser import make_parser

# How a failed allocation shows in PyTorch's RuntimeError, and in the SystemError of a library that is being loaded.
_OUT_OF_MEMORY = ("allocate memory", "bad_alloc", "not enough memory", "without exception set")


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0, 1 for bad input, 2 for bad usage, or 3 for an answer that did not converge."""
    args = make_parser().parse_args(argv)
    try:
        status = import_module(f".{args.command}", __name__).run(args)
        sys.stdout.flush()
        return int(status)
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
