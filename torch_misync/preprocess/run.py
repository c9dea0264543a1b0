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
from ..io.dataset import FORMAT, GRAPHS, MANIFEST, OPTIONAL, VERSION, read_manifest
from ..io.files import sqlite
from ..io.files.atomic import PARTIAL, write_atomically
from ..io.files.source import Source
from .executors import Executor
from .task import Job, Outcome, Recipe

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
            return _Update(folder, output, recipe, bar, notify).run(names, execute)
    except filelock.Timeout:
        raise InputError(f"{output} is being written by another run; wait for that to end") from None


@dataclass
class _Update:
    """One run over `folder`, and what it has found so far."""

    folder: Path
    output: Path
    recipe: Recipe
    bar: tqdm
    notify: Callable[[str], None]
    tally: Tally = field(default_factory=Tally)
    files: dict[str, str] = field(default_factory=dict)  # Each input's file in `output`.
    failed: dict[str, str] = field(default_factory=dict)  # Each bad input's error.
    optional: set[str] = field(default_factory=set)  # The optional attributes that some graph has.
    dimensions: set[int] = field(default_factory=set)
    widest: dict[str, int] = field(default_factory=dict)  # The most hypotheses of an edge, and generators of a node.

    def run(self, names: list[str], execute: Executor) -> Tally:
        if not (self.output / MANIFEST).exists():
            _write_manifest(self.output, complete=False)
        (self.output / GRAPHS).mkdir(exist_ok=True)
        for job, outcome in execute(self._jobs(names)):
            self._store(job.name, outcome)
        if len(self.dimensions) > 1:
            self.notify("warning: planar and spatial graphs cannot share a batch; separate them with --pattern")
        self.tally.failed = sorted(self.failed)
        self._complete_manifest()
        self._remove_stale_files()
        return self.tally

    def _jobs(self, names: list[str]) -> Iterator[Job]:
        """One for each readable input that is not done yet."""
        for name in names:
            try:
                content = self._read(name)
            except (OSError, InputError) as error:
                self._reject(name, f"{name}: {error.strerror}" if isinstance(error, OSError) else str(error))
                continue
            self.files[name] = f"{GRAPHS}/{self.recipe.key(name, content)}.pt"
            if self._accept(name):
                self.tally.unchanged += 1
            else:
                yield Job(name, content, self.recipe)

    def _read(self, name: str) -> bytes:
        path = self.folder / name
        if not path.is_file():
            raise InputError(f"{name}: is not a regular file")
        Source(path, name, self.recipe.reading.max_bytes).check_size(path.stat().st_size)
        return sqlite.read_bytes(path, name)

    def _store(self, name: str, outcome: Outcome) -> None:
        if outcome.content is None:
            self._reject(name, outcome.message)
            return
        write_atomically(self.output / self.files[name], outcome.content)
        self.tally.processed += self._accept(name)
        if outcome.message:
            self.notify(outcome.message)

    def _accept(self, name: str) -> bool:
        """Note a graph's file if it is there and whole."""
        try:
            stored = torch.load(self.output / self.files[name], weights_only=True, mmap=True)
        except (OSError, RuntimeError, ValueError):
            return False
        self.optional.update(set(stored) & set(OPTIONAL))
        self.optional.update(["wide_ids"] if stored["node_id"].dtype == torch.uint64 else [])
        self.optional.update(name for name in stored if name.endswith("_raw") and name != "edge_rot_raw")
        for key, sign, name in (("hypotheses", "edge_choice", "edge_rot_raw"), ("generators", *["node_symmetry"] * 2)):
            if sign in stored:
                self.widest[key] = max(self.widest.get(key, 1), stored[name].shape[1])
        self.dimensions.add(stored["edge_rot"].shape[1])
        self.bar.update()
        return True

    def _reject(self, name: str, message: str) -> None:
        self.failed[name] = message
        self.files.pop(name, None)
        self.notify(f"error: {message}")
        self.bar.update()

    def _complete_manifest(self) -> None:
        _write_manifest(
            self.output,
            complete=True,
            transform=repr(self.recipe.transform),
            optional=sorted(self.optional),
            **self.widest,
            graphs=[{"source": name, "file": self.files[name]} for name in sorted(self.files)],
            failed=[{"source": name, "error": self.failed[name]} for name in sorted(self.failed)],
        )

    def _remove_stale_files(self) -> None:
        current = {self.output / file for file in self.files.values()}
        for path in [*(self.output / GRAPHS).iterdir(), *self.output.glob(f".*{PARTIAL}")]:
            if path not in current and (path.suffix == PARTIAL or re.fullmatch(r"[0-9a-f]{32}\.pt", path.name)):
                path.unlink()
                self.tally.removed += path.suffix != PARTIAL
