"""Which nodes of two files are the same."""

import re
from dataclasses import replace
from itertools import product

import numpy as np

from ...errors import InputError
from ..document import Document, NodeValues, Poses, tell_lost

_SAME_TIME = 0.01  # Seconds, as in evo.
_NANOSECONDS = 1e15  # A larger time counts them.
_FOLDERS = (r"^\./", "^.*/")  # What may be left out of a name: its "./", or all its folders;
_ENDINGS = (
    "$",
    r"\.(?i:png|jpe?g|tiff?|bmp|exr|p[gp]m|webp|heic|txt|npy)$",
    r"(\.[^\W\d]\w*)+$",
)  # and none, one or all.


def _pairs(first: list, second: list) -> list[tuple[int, int]]:
    place = {key: k for k, key in enumerate(second) if key is not None}
    return [(k, place[key]) for k, key in enumerate(first) if key in place]


def _distinct(names: list[str | None]) -> bool:
    given = [name for name in names if name is not None]
    return len(set(given)) == len(given)


def _bare(name: str, left_out: str, any_case: bool) -> str:
    return re.sub(left_out, "", (name.casefold() if any_case else name).replace("\\", "/"))


def _by_name(first: list[str | None], second: list[str | None]) -> list[tuple[int, int]]:
    """If no names agree, they are tried without their folders, endings and case, while that leaves them distinct."""
    if pairs := _pairs(first, second):
        return pairs
    for any_case, ending, folder in product((False, True), _ENDINGS, _FOLDERS):
        bare = [[x and _bare(x, f"{folder}|{ending}", any_case) for x in names] for names in (first, second)]
        if all(map(_distinct, bare)) and (pairs := _pairs(*bare)):
            return pairs
    return []


def _by_number(first: list[str | None], second: list[str | None]) -> list[tuple[int, int]]:
    """By the last number in each name, as frame_00012.jpg goes with 12.txt."""
    found = ([re.search(r"0*(\d+)\D*$", x or "") for x in names] for names in (first, second))
    numbers = [[x[1] if x else None for x in matches] for matches in found]
    return _pairs(*numbers) if all(map(_distinct, numbers)) else []


def _with_gaps_lost(document: Document, poses: Poses, other: Poses) -> Poses:
    """A folder's missing files are lost frames, if that makes it as long as the `other`, which has no ids."""
    listed = {*poses.ids, *poses.lost}
    if document.format != "folder" or not other.by_row or max(listed) - min(listed) + 1 != len(other.ids + other.lost):
        return poses
    return replace(poses, lost=sorted(set(range(min(listed), max(listed) + 1)) - set(poses.ids)))


def _by_time(first: np.ndarray, second: np.ndarray) -> list[tuple[int, int]]:
    first, second = (np.where(abs(x) > _NANOSECONDS, x / 1e9, x) for x in (first, second))
    order = np.flatnonzero(~np.isnan(second))
    order = order[second[order].argsort()]
    nearest = order[np.searchsorted((second[order][1:] + second[order][:-1]) / 2, first)]
    return [(k, int(nearest[k])) for k in np.flatnonzero(abs(second[nearest] - first) <= _SAME_TIME).tolist()]


def _ranks(poses: Poses) -> list[int]:
    """Each row's place in the order of the ids. Lost frames keep theirs."""
    place = {node: k for k, node in enumerate(sorted(poses.ids + poses.lost))}
    return [place[node] for node in poses.ids]


def match(first: Document, mine: Poses, second: Document, theirs: Poses) -> tuple[list[tuple[int, int]], str]:
    """The pairs of rows of `mine` and `theirs` that are one node, and by what they were matched."""
    if first.names and second.names:
        names = [first.names.get(n) for n in mine.ids], [second.names.get(n) for n in theirs.ids]
        pairs = _by_name(*names) if all(map(_distinct, names)) else []
        if not pairs and "folder" in (first.format, second.format):
            pairs = _by_number(*names)
        # Beside its ids, a table's names may be mere labels.
        if pairs or not all(x.format in ("csv", "npz", "folder") and not x.only_names for x in (first, second)):
            return pairs, "name"
    mine, theirs = _with_gaps_lost(first, mine, theirs), _with_gaps_lost(second, theirs, mine)
    by_id, timed = _pairs(mine.ids, theirs.ids), [x for x in (mine, theirs) if x.time is not None]
    listed = [{*x.ids, *x.lost} for x in (mine, theirs)]
    ids_agree = not (mine.by_row or theirs.by_row) and (listed[0] <= listed[1] or listed[1] <= listed[0])
    equally_long = len(listed[0]) == len(listed[1])
    if mine.time is not None and theirs.time is not None and not ids_agree:
        pairs = _by_time(mine.time, theirs.time)
        if pairs or mine.by_row == theirs.by_row or not equally_long:
            return pairs, "time"
    if equally_long and (mine.by_row or theirs.by_row or (timed and not by_id)):
        return _pairs(_ranks(mine), _ranks(theirs)), "order"
    if any(x.by_row for x in timed):
        raise InputError(
            f"{first.source.name} and {second.source.name} differ in length, and only one has times; give the graph "
            "a table of its nodes' times with --priors first"
        )
    return by_id, "id"


def with_priors(graph: Document, priors: Document) -> Document:
    """`graph` with what `priors` says of its nodes, in place of what it said of them itself."""
    given, poses = dict(priors.node_values), priors.poses or priors.truth
    if poses is not None and "node_prior" not in given:
        given["node_prior"] = NodeValues(poses.ids, poses.rot)
        tell_lost(priors.source, len(poses.lost), len(poses.ids))
    if not given:
        raise priors.source.error("has no rotations, gravity, rigs or times of nodes")
    if priors.only_names and not graph.names:
        raise priors.source.error(f"names its nodes, but those of {graph.source.name} have only ids; give ids")
    ids, values, unmatched = graph.numbering[0].tolist(), dict(graph.node_values), set[int]()
    for name, (listed, table) in given.items():
        if len(set(listed)) < len(listed):
            raise priors.source.error("lists a node twice; remove the repeat")
        if table.ndim == 3 and table.shape[1] != graph.rot.shape[1]:
            raise priors.source.error(f"is {table.shape[1]}-D, but {graph.source.name} is {graph.rot.shape[1]}-D")
        rows = Poses(listed, table) if poses is None or listed is not poses.ids else poses
        pairs, key = match(priors, rows, graph, Poses(ids, graph.rot, time=graph.stated_times()))
        if not pairs:
            raise priors.source.error(f"has no {key} in common with {graph.source.name}")
        if key == "order":
            priors.source.notices.append("the poses have no ids, and are matched to the nodes in order")
        unmatched |= set(listed) - {listed[k] for k, _ in pairs}
        values[name] = _overlaid(graph, name, NodeValues([ids[k] for _, k in pairs], table[[k for k, _ in pairs]]))
    graph.source.notices += [f"in {priors.source.name}, {notice}" for notice in priors.source.notices]
    if unmatched:
        graph.source.notices.append(f"{len(unmatched)} nodes of {priors.source.name} are not in the graph")
    convention = priors.prior_convention if "node_prior" in given else graph.prior_convention
    return replace(graph, node_values=values, prior_convention=convention)


def _overlaid(graph: Document, name: str, new: NodeValues) -> NodeValues:
    """The graph's own values of an attribute, with the `new` ones where those are known.

    Times and rigs are replaced whole, as those of two sources cannot be compared.
    """
    if name not in graph.node_values or name in ("node_time", "node_frame", "node_mount"):
        return new
    old, added = graph.per_node(graph.node_values[name]), graph.per_node(new)
    return NodeValues(graph.numbering[0].tolist(), np.where(np.isnan(added), old, added))
