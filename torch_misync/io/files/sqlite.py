"""SQLite files, whose latest changes may still be in a log beside them."""

import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from ...errors import InputError

MAGIC = b"SQLite format 3\0"
_LOGS = ("-wal", "-journal")


def logs_of(path: Path) -> list[Path]:
    """They lie beside the file itself, not beside a link to it."""
    return [log for suffix in _LOGS if (log := Path(f"{path.resolve()}{suffix}")).exists()]


def is_companion(path: Path) -> bool:
    """Whether a file is the log or the index of a database beside it."""
    stem, dash, suffix = path.name.rpartition("-")
    return bool(stem) and dash + suffix in (*_LOGS, "-shm") and path.with_name(stem).exists()


def refuse_under_log(path: Path) -> None:
    """SQLite would apply the old file's log to the new one, and so undo changes or corrupt it."""
    for log in logs_of(path):
        raise InputError(
            f"{path} cannot be replaced while {log.name} is beside it: a program has it open, or was killed. Choose "
            "another output; or close that program, then open and close the database once, which merges the log"
        )


def _back_up(path: Path, query: str, copy: Path) -> None:
    with closing(sqlite3.connect(f"{path.as_uri()}?{query}", uri=True)) as original:
        original.execute("BEGIN")
        original.execute("SELECT count(*) FROM sqlite_master")  # Fails if it is locked; a backup would wait for ever.
        with closing(sqlite3.connect(copy)) as target:
            original.backup(target)


def _copy_whole(path: Path, copy: Path) -> None:
    if not logs_of(path):  # Opened as immutable, it gets no log that we would have to leave behind.
        before = path.stat().st_mtime_ns
        _back_up(path, "immutable=1", copy)
        if not logs_of(path) and path.stat().st_mtime_ns == before:
            return
    try:
        _back_up(path, "mode=ro", copy)
    except sqlite3.OperationalError as error:
        if "locked" in str(error):
            raise
        # Recovering the log needs write access, so it is done on copies.
        twin = shutil.copyfile(path, copy.with_name("original"))
        for log in logs_of(path):
            shutil.copyfile(log, f"{twin}{log.name.removeprefix(path.name)}")
        _back_up(twin, "mode=rw", copy)


@contextmanager
def snapshot(path: Path, name: str) -> Iterator[Path]:
    """A temporary copy with all committed changes. The original and its log stay as they are."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "database.db"
        try:
            _copy_whole(path.resolve(), copy)
        except sqlite3.Error as error:
            raise InputError(f"{name}: the database cannot be read: {error}") from None
        yield copy


def read_bytes(path: Path, name: str) -> bytes:
    """Any file's content; for a database, with what is still in its log."""
    content = path.read_bytes()
    if not content.startswith(MAGIC) or not logs_of(path):
        return content
    with snapshot(path, name) as copy:
        return copy.read_bytes()
