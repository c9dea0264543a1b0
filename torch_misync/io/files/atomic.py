"""Writing a file whole or not at all."""

import os
import secrets
import shutil
from pathlib import Path

from .sqlite import refuse_under_log

PARTIAL = ".partial"


def write_atomically(path: Path, content: bytes) -> None:
    if path.exists() and not path.is_file():  # A pipe or a device must not be replaced.
        path.write_bytes(content)
        return
    refuse_under_log(path)
    path = path.resolve()
    partial = path.with_name(f".{secrets.token_hex(6)}{PARTIAL}")
    try:
        with open(partial, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        os.replace(partial, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)
