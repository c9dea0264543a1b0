"""Reading g2o and TORO."""

from collections import Counter
from collections.abc import Sequence

import numpy as np

from ....conventions import Convention
from ...document import CLASH_ADVICE, Document, Poses, Record, clashing_poses
from ...files.convert import words
from ...files.source import Source, blank_separated
from ...information import NEXT_TO_NONE, edge_kappa
from . import priors
from .records import Group, Records, is_record, scan
from .tags import Layout

_LINK_TYPES = 20  # RTAB-Map ends an edge's line with its type, a whole number below this.


def _edge_numbers(source: Source, edges: Group, layout: Layout) -> tuple[np.ndarray, bool]:
    """Each edge's pose and information, which is zero where there is none; and whether any edge has one."""
    full = layout.size + layout.information
    width = len(edges.rest[0].split())
    if width in (layout.size, full, full + 1) and width == len(edges.rest[-1].split()):
        try:
            values = source.numbers(edges.rest, edges.lines, width)
            if np.isin(values[:, full:], range(_LINK_TYPES)).all():
                return np.pad(values[:, :full], ((0, 0), (0, max(full - width, 0)))), width >= full
        except ValueError:
            pass
    given = np.array([len(rest.split()) != layout.size for rest in edges.rest])
    # A last edge that alone lacks its information has been cut off.
    given[-1] |= len(given) > 1 and given[:-1].all()
    rows = [rest if has else rest + " 0" * layout.information for rest, has in zip(edges.rest, given)]
    return source.numbers(rows, edges.lines, full), bool(given.any())


def _in_file_order(groups: dict[Layout, Group], parts: Sequence[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    """The line numbers, and each group's arrays joined."""
    lines = np.concatenate([group.lines for group in groups.values()])
    order = lines.argsort()
    return [lines[order], *(np.concatenate(arrays)[order] for arrays in zip(*parts))]


def _ids(source: Source, group: Group, column: int) -> np.ndarray:
    return np.array(source.ids(group.ids[column], group.lines), object)


def _read_vertices(source: Source, groups: dict[Layout, Group]) -> Poses:
    parts = []
    for layout, group in groups.items():
        values = source.numbers(
            [f"{a} {b}" for a, b in zip(group.ids[1], group.rest)], group.lines, layout.size, lost=True
        )
        turns = values[:, layout.dim :].copy()
        if layout.width == 4:
            turns[~turns.any(1), 3] = 1  # An all-zero quaternion stands for no guess.
        lost = np.isnan(turns).any(1)
        turns[lost] = layout.write(np.eye(layout.dim)[None])
        rot = np.where(lost[:, None, None], np.nan, layout.read(source, turns, group.lines))
        parts.append((_ids(source, group, 0), rot, values[:, : layout.dim]))
    lines, ids, rot, position = _in_file_order(groups, parts)
    quaternions = all(layout.width == 4 for layout in groups)
    poses = Poses(ids.tolist(), rot, position, convention=Convention(order="xyzw" if quaternions else None))
    if clashes := clashing_poses(poses):
        first, second = clashes[0]
        source.notices.append(
            f"line {lines[second] + 1} gives vertex {ids[second]} another pose than line {lines[first] + 1}"
            f"{CLASH_ADVICE.format(len(clashes))}"
        )
    return poses


def _rewrite(source: Source, records: Records, at: list[int], rot: np.ndarray | None, keep: np.ndarray) -> bytes:
    """`at` are the edges' lines, in ascending order."""
    lines: list[str | None] = list(source.lines)
    for layout, group in records.edges.items():
        edges = np.searchsorted(at, group.lines)
        texts = None if rot is None else words(layout.write(rot[edges]))
        for k, number in enumerate(group.lines):
            if keep[edges[k]] and texts is None:
                continue
            numbers = number, *records.continued.get(number, ())
            whole = " ".join(blank_separated(source.lines[n]) for n in numbers).split()
            for n in numbers:
                lines[n] = None
            if keep[edges[k]] and texts is not None:
                start = records.pose_starts.get(number, 3)
                lines[number] = " ".join([*whole[: start + layout.dim], texts[k], *whole[start + layout.size :]])
    return source.rewritten(lines)


def _notice_of_skipped(source: Source, tags: list[str]) -> None:
    if skipped := Counter(tag[:30] for tag in tags):
        kinds = ", ".join(f"{count} {tag!r}" for tag, count in skipped.most_common(5))
        source.notices.append(f"skipped {skipped.total()} records that are not poses or pose edges: {kinds}")


def matches(source: Source) -> bool:
    return any(map(is_record, source.lines[:1000]))


def resembles(source: Source) -> bool:
    """The poses may come after a long list of landmarks."""
    return any(map(is_record, source.lines))


def read(source: Source) -> Document:
    records = scan(source)
    poses = _read_vertices(source, records.vertices) if records.vertices else None
    node_values, used = priors.read(source, records.others, records.dim)
    _notice_of_skipped(source, [tag for line, tag in records.others.items() if line not in used])
    shared = {
        "node_values": node_values,
        "nodes": [*(poses.ids if poses else ()), *(node for given in node_values.values() for node in given.ids)],
        "fixed": records.fixed,
        "extras": [Record(line, source.lines[line], line in records.switches) for line in records.extras],
    }
    if not records.edges:
        return Document.of_poses(source, "g2o", poses, **shared)

    parts, any_given = [], False
    for layout, group in records.edges.items():
        values, given = _edge_numbers(source, group, layout)
        rot = layout.read(source, values[:, layout.dim : layout.size], group.lines)
        information, any_given = layout.to_g2o(values[:, layout.size :]), any_given or given
        parts.append((_ids(source, group, 0), _ids(source, group, 1), rot, values[:, : layout.dim], information))
    lines, first, second, rot, translation, information = _in_file_order(records.edges, parts)
    at, information = lines.tolist(), np.where(information == NEXT_TO_NONE, 0, information)
    return Document(
        source,
        next(iter(records.edges)).format,
        (first.tolist(), second.tolist()),
        rot,
        lambda new, keep: _rewrite(source, records, at, new, keep),
        lines=at,
        kinds=np.array(records.edge_tags),
        kappa=edge_kappa(source, information, any_given),
        translation=translation,
        information=information,
        poses=poses,
        robust_records={int(lines.searchsorted(line)): source.lines[line] for line in records.robust},
        **shared,  # type: ignore[arg-type]
    )
