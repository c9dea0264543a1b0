"""Sorting the lines of a g2o or TORO file by their tags."""

from dataclasses import dataclass, field

from ...files.source import Source, blank_separated, is_number
from . import tags
from .tags import Layout

_POSE_TAGS = {*tags.EDGES, *tags.VERTICES, *tags.SWITCHED, *tags.MIXTURES}


@dataclass
class Group:
    """The records of one layout: their lines, their first two fields, and the rest of each."""

    lines: list[int] = field(default_factory=list)
    ids: tuple[list[str], list[str]] = field(default_factory=lambda: ([], []))
    rest: list[str] = field(default_factory=list)


@dataclass
class Records:
    """Whole numbers are line numbers, unless they are said to be ids."""

    dim: int = 0
    edges: dict[Layout, Group] = field(default_factory=dict)
    vertices: dict[Layout, Group] = field(default_factory=dict)
    continued: dict[int, list[int]] = field(default_factory=dict)  # The further lines of an edge.
    pose_starts: dict[int, int] = field(default_factory=dict)  # At which word, if not at the fourth.
    robust: list[int] = field(default_factory=list)  # Switchable and mixture edges.
    switches: set[int] = field(default_factory=set)
    fixed: list[int] = field(default_factory=list)  # Ids.
    edge_tags: list[str] = field(default_factory=list)  # In the order of the lines.
    others: dict[int, str] = field(default_factory=dict)  # The tags of all further records.
    extras: list[int] = field(default_factory=list)  # All that is neither a pose nor a pose edge, comments too.


def _is_id(word: str) -> bool:
    return word.lstrip("-")[:1].isdigit()


def is_record(line: str) -> bool:
    parts = blank_separated(line[:200]).upper().split(None, 2)
    return len(parts) > 1 and (parts[0] in _POSE_TAGS or parts[0].startswith("EDGE_")) and _is_id(parts[1])


def _heaviest_component(source: Source, words: list[str], line: int) -> tuple[Layout, int]:
    """The layout of a mixture's likeliest component, and the place of that component's first id among the `words`."""
    starts = [k for k, word in enumerate(words[:-4]) if k and word.upper() in tags.EDGES]
    if not starts or words[3] != str(len(starts)):
        raise source.error(f"{words[0]} does not have the components that it counts; is the line cut off?", line)
    start = max(starts, key=lambda k: source.number(words[k + 1], line))
    return tags.EDGES[words[start].upper()], start + 2


def _unwrap(source: Source, records: Records, words: list[str], line: int) -> tuple[Layout, list[str]]:
    """A switchable or mixture edge as a plain one: its layout, and its tag, ids and numbers."""
    layout, ids, start, stop = tags.SWITCHED.get(words[0].upper()), 1, 4, None
    if layout is None:
        layout, ids = _heaviest_component(source, words, line)
        start, stop = ids + 2, ids + 2 + layout.size + layout.information
    records.pose_starts[line] = start
    records.robust.append(line)
    return layout, [words[0], words[ids], words[ids + 1], " ".join(words[start:stop])]


def _add_pose_record(source: Source, records: Records, parts: list[str], line: int) -> Group:
    """`parts` are the tag, two fields and the rest. Returns the group that the record joined."""
    tag = parts[0].upper()
    if len(parts) < 4:
        raise source.error(f"{tag} lacks its values; is the line cut off?", line)
    layout, is_vertex = tags.EDGES.get(tag) or tags.VERTICES.get(tag), tag in tags.VERTICES
    if layout is None:
        layout, parts = _unwrap(source, records, " ".join(parts).split(), line)
    elif tag in tags.MAY_BE_EULER and len(parts[3].split()) + is_vertex in (6, 27):
        layout = tags.EULER
    if records.dim not in (0, layout.dim):
        raise source.error(f"{tag} is {layout.dim}-D, after {records.dim}-D poses; split the file", line)
    records.dim, groups = layout.dim, records.vertices if is_vertex else records.edges
    group = groups.get(layout) or groups.setdefault(layout, Group())
    group.lines.append(line)
    group.ids[0].append(parts[1])
    group.ids[1].append(parts[2])
    group.rest.append(parts[3])
    return group


def _refuse_unknown_edges(source: Source, records: Records) -> None:
    """Raise if a record that is not understood may be a pose edge: it has two ids, and numbers after them."""
    landmarks: set[str] = set()
    for line, tag in records.others.items():
        words = blank_separated(source.lines[line]).split(None, 7)
        if tag.startswith("VERTEX") and tags.NO_ROTATION.search(tag):
            landmarks.update(words[1:2])
        is_edge = tag.startswith(("EDGE", "BETWEEN", "CONSTRAINT", "LOOP")) or "SE2" in tag or "SE3" in tag
        if not is_edge or tag.startswith(("VERTEX", "PARAM")) or tags.NO_ROTATION.search(tag):
            continue
        if len(words) > 3 and all(word.lstrip("-").isdigit() and word not in landmarks for word in words[1:3]):
            raise source.error(
                f"{tag[:40]} may be a pose edge, but is not understood; write such edges as EDGE_SE3:QUAT or "
                "EDGE_SE2, or remove their lines",
                line,
            )


def scan(source: Source) -> Records:
    records, open_edge = Records(), None
    for line, text in enumerate(source.lines):
        parts = blank_separated(text).split(None, 3)
        tag = parts[0].upper() if parts else ""
        if tag in _POSE_TAGS and (tag != "ODOMETRY" or "".join(parts[1:3]).isdigit()):
            group = _add_pose_record(source, records, parts, line)
            records.edge_tags += [] if tag in tags.VERTICES else [tag]
            open_edge = group if tag in tags.EDGES else None
        elif open_edge and tag and is_number(tag):
            open_edge.rest[-1] += " " + " ".join(parts)
            records.continued.setdefault(open_edge.lines[-1], []).append(line)
        elif text.strip():
            if tag and line == len(source.lines) - 1 and any(known.startswith(tag) for known in tags.EDGES):
                raise source.error(f"ends in {tag!r}; the file is cut off", line)
            records.extras.append(line)
            if tag == "FIX":
                named = " ".join(parts[1:]).split()
                records.fixed += source.ids(named, [line] * len(named))
            elif tag in tags.SWITCHES:
                records.switches.add(line)
            elif tag:
                records.others[line], open_edge = tag, None
    _refuse_unknown_edges(source, records)
    return records
