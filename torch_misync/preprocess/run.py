"""Keeping an output folder in step with an input folder.

A graph's file is named by a digest of its input and settings, and appears whole or not at all, so
its presence means that it is done. The manifest is replaced last, and stale files go only after that.
"""

import fnmatch
import json
import os
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import filelock
import torch
from tqdm import tqdm

from ..errors import InputError
from ..io import sqlite
from ..io.atomic import PARTIAL, write_atomically
from ..io.dataset import FORMAT, GRAPHS, MANIFEST, OPTIONAL, VERSION, read_manifest
from ..io.source import Source
from .executors import Executor
from .task import Job, Recipe

_LOCK = ".lock"


@dataclass
class Tally:
    processed: int = 0
    unchanged: int = 0
    removed: int = 0
    failed: list[str] = field(default_factory=list)


def _inputs(folder: Path, output: Path, pattern: str) -> list[str]:
    names = []
    for root, folders, files in os.walk(folder):
        folders[:] = [name for name in folders if name[0] != "." and Path(root, name).resolve() != output.resolve()]
        names += [Path(root, name) for name in fnmatch.filter(files, pattern) if name[0] != "."]
    return sorted(name.relative_to(folder).as_posix() for name in names if not sqlite.is_companion(name))


def _write_manifest(output: Path, **fields: Any) -> None:
    manifest = {"format": FORMAT, "format_version": VERSION, **fields}
    write_atomically(output / MANIFEST, json.dumps(manifest, indent=1).encode() + b"\n")


def _check_folders(folder: Path, output: Path) -> None:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    if (output / MANIFEST).exists():
        read_manifest(output)
    elif output.exists() and any(p.name != _LOCK and p.suffix != PARTIAL for p in output.iterdir()):
        raise InputError(f"{output} holds other files; choose a new or empty folder")


def preprocess(
    folder: Path,
    output: Path,
    pattern: str,
    recipe: Recipe,
    execute: Executor,
    bar: tqdm,
    notify: Callable[[str], None],
) -> Tally:
    _check_folders(folder, output)
    names = _inputs(folder, output, pattern)
    if not names:
        raise InputError(f"{folder} has no files that match {pattern!r}")
    output.mkdir(parents=True, exist_ok=True)
    try:
        with filelock.FileLock(output / _LOCK, timeout=0):
            bar.reset(len(names))
            return _update(folder, output, names, recipe, execute, bar, notify)
    except filelock.Timeout:
        raise InputError(f"{output} is being written by another run; wait for that to end") from None


def _update(
    folder: Path,
    output: Path,
    names: list[str],
    recipe: Recipe,
    execute: Executor,
    bar: tqdm,
    notify: Callable[[str], None],
) -> Tally:
    if not (output / MANIFEST).exists():
        _write_manifest(output, complete=False)
    (output / GRAPHS).mkdir(exist_ok=True)
    tally, files, failed, optional = Tally(), dict[str, str](), dict[str, str](), set[str]()
    sizes = set[int]()

    def accept(name: str) -> bool:
        """Note a graph's file if it is there and whole."""
        try:
            stored = torch.load(output / files[name], weights_only=True, mmap=True)
        except (OSError, RuntimeError, ValueError):
            return False
        optional.update(set(stored) & set(OPTIONAL))
        optional.update(["wide_ids"] if stored["node_id"].dtype == torch.uint64 else [])
        sizes.add(stored["edge_rot"].shape[1])
        bar.update()
        return True

    def reject(name: str, message: str) -> None:
        failed[name] = message
        files.pop(name, None)
        notify(f"error: {message}")
        bar.update()

    def jobs() -> Iterator[Job]:
        for name in names:
            try:
                if not (folder / name).is_file():
                    raise InputError(f"{name}: is not a regular file")
                Source(folder / name, name, recipe.reading.max_bytes).check_size((folder / name).stat().st_size)
                content = sqlite.read_bytes(folder / name, name)
            except (OSError, InputError) as error:
                reject(name, f"{name}: {error.strerror}" if isinstance(error, OSError) else str(error))
                continue
            files[name] = f"{GRAPHS}/{recipe.key(name, content)}.pt"
            if accept(name):
                tally.unchanged += 1
            else:
                yield Job(name, content, recipe)

    for job, outcome in execute(jobs()):
        if outcome.content is None:
            reject(job.name, outcome.message)
            continue
        write_atomically(output / files[job.name], outcome.content)
        tally.processed += accept(job.name)
        if outcome.message:
            notify(outcome.message)

    if len(sizes) > 1:
        notify("warning: planar and spatial graphs cannot share a batch; separate them with --pattern")
    tally.failed = sorted(failed)
    _write_manifest(
        output,
        complete=True,
        transform=repr(recipe.transform),
        optional=sorted(optional),
        graphs=[{"source": name, "file": files[name]} for name in sorted(files)],
        failed=[{"source": name, "error": failed[name]} for name in tally.failed],
    )
    current = {output / file for file in files.values()}
    for path in [*(output / GRAPHS).iterdir(), *output.glob(f".*{PARTIAL}")]:
        if path not in current and (path.suffix == PARTIAL or re.fullmatch(r"[0-9a-f]{32}\.pt", path.name)):
            path.unlink()
            tally.removed += path.suffix != PARTIAL
    return tally
