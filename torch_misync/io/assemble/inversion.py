"""Edges that were stored inverted, in a whole file or in a group: the notices, and the options that mend them."""

import shlex
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from ...conventions.edges import TITLES, by_order, inverted_groups, verdict_on_inversion, with_inverses
from ...graph import Graph
from ...groups import group_of
from ...linalg.compiled import compiled_kernels
from ...model import Problem
from ..document import Document

_REMEDIES = "if they were stored as T_j⁻¹ T_i, read them with", "leave out"  # Unless the option was given, and if so.


def groups_of(document: Document, files: Sequence[Document]) -> dict[str, np.ndarray]:
    """Masks (E) of the `document` that joins the `files`, by name: loops, odometry, each file, each kind of record."""
    groups = {name: x.numpy() for name, x in by_order(torch.from_numpy(document.numbering[1])).items()}
    number = np.repeat(np.arange(len(files)), [len(x.rot) for x in files])
    kinds = np.concatenate([np.full(len(x.rot), "") if x.kinds is None else x.kinds for x in files])
    groups |= {x.source.name: number == k for k, x in enumerate(files)}
    return groups | {str(kind): kinds == kind for kind in np.unique(kinds) if kind}


def _chosen(document: Document, groups: dict[str, np.ndarray], word: str) -> np.ndarray:
    """A file may also be given by its last name."""
    names = [word] if word in groups else [x for x in groups if Path(word).name.lower() == Path(x).name.lower()]
    if len(names) != 1 or not groups[names[0]].any():
        choices = ", ".join(name for name, mask in groups.items() if mask.any())
        raise document.source.error(
            f"has no one group of edges {word!r} for invert_only (--invert-only); it has {choices}"
        )
    return groups[names[0]]


def with_inverted(document: Document, groups: dict[str, np.ndarray], words: Sequence[str]) -> Document:
    """With the edges of the named `groups` inverted, which is to swap their ends."""
    if not words:
        return document
    flipped = np.any([_chosen(document, groups, word) for word in words], 0)
    ends = np.array(document.ends, object)
    first, second = np.where(flipped, ends[::-1], ends).tolist()
    kept = {k: text for k, text in document.robust_records.items() if not flipped[k]}
    return replace(document, ends=(first, second), robust_records=kept)


def _problem(document: Document) -> tuple[Problem, np.ndarray]:
    """Without self-loops; and the mask of the edges that it has."""
    (ids, index), translation = document.numbering, document.measured_translation()
    used, group = (index[0] != index[1]) & np.isfinite(document.rot).all((1, 2)), group_of(document.rot.shape[1])
    ends, rot = torch.from_numpy(index[:, used]), group.from_matrix(torch.from_numpy(document.rot[used]).double())
    graph = Graph(group, ends, rot, torch.ones_like(rot[0]), None, ends.new_zeros(len(ids)), 1)
    return Problem(
        graph, translation=None if translation is None else torch.from_numpy(translation[used]).double()
    ), used


def _distinct(groups: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Of equal groups, the first."""
    first = {mask.tobytes(): name for name, mask in reversed(groups.items())}
    return {name: mask for name, mask in groups.items() if name in first.values()}


def _explanations(problem: Problem, masks: dict[str, torch.Tensor], names: list[str]) -> list[list[str]]:
    """For each fault among the `names`, the groups that would each mend it. The loops, or the smallest, go first."""
    names, faults = sorted(names, key=lambda name: (name != "loops", int(masks[name].sum()))), []
    while names:
        problem = with_inverses(problem, masks[names[0]])
        left = inverted_groups(problem, {name: masks[name] for name in names[1:]})
        faults.append([name for name in names if name not in left])
        names = list(left)
    return faults


@torch.no_grad()
def notices_of_inversion(
    document: Document, groups: dict[str, np.ndarray], invert: bool, only: Sequence[str]
) -> list[str]:
    """For a `document` that was read with these options."""
    if not len(document.rot):
        return []
    problem, used = _problem(document)
    with compiled_kernels("auto", problem.graph.rot.device):
        inverted = verdict_on_inversion(problem)[1]
        masks = {name: torch.from_numpy(mask[used]) for name, mask in _distinct(groups).items()}
        names = list(inverted_groups(problem, masks))
        if inverted:  # Most of them are. A group is to blame only if another is right as it is.
            right = inverted_groups(with_inverses(problem, torch.ones_like(problem.graph.edge_batch).bool()), masks)
            names = [name for name in names if any(not (masks[name] & masks[x]).any() for x in right)]
        faults = _explanations(problem, masks, names)
    if inverted and not faults:
        return [f"the edges fit far better inverted; {_REMEDIES[bool(invert)]} invert=True (--invert)"]
    return [
        _notice(name, only) + "".join(f", or else {_subject(x)} ({_option(x)}), which fit as well" for x in others)
        for name, *others in faults
    ]


def _subject(name: str) -> str:
    return TITLES.get(name, f"the edges of {name}")


def _option(name: str) -> str:
    return f"--invert-only {shlex.quote(name)}"


def _notice(name: str, only: Sequence[str]) -> str:
    remedy = _REMEDIES[name in only]
    return f"{_subject(name)} fit far better inverted; {remedy} invert_only={name!r} ({_option(name)})"
