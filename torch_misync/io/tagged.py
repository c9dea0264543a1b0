"""Pose graphs as lines that start with a tag, which is the shape of both g2o and TORO."""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from .document import Document, Poses, encode, words
from .source import Source, blank_separated, is_number


@dataclass(frozen=True)
class Pose:
    """How a format writes a pose: `dim` numbers of position, then `width` of rotation."""

    format: str
    dim: int
    width: int
    read: Callable[[Source, np.ndarray, list[int]], np.ndarray]
    write: Callable[[np.ndarray], np.ndarray]
    to_g2o: Callable[[np.ndarray], np.ndarray] = lambda information: information

    @property
    def size(self) -> int:
        return self.dim + self.width

    @property
    def information(self) -> int:
        dof = self.dim * (self.dim + 1) // 2
        return dof * (dof + 1) // 2


@dataclass
class _Records:
    """The lines of one kind: their numbers, their ids and the rest of each."""

    pose: Pose | None = None
    lines: list[int] = field(default_factory=list)
    ids: tuple[list[str], list[str]] = field(default_factory=lambda: ([], []))
    rest: list[str] = field(default_factory=list)


def _kappa(source: Source, information: np.ndarray, given: np.ndarray) -> np.ndarray | None:
    """1/(2σ²), with σ² the mean variance per axis under the rotation block of g2o's information matrix."""
    with np.errstate(all="ignore"):
        if information.shape[1] == 6:
            block = information[:, 5:]
            kappa, definite = block[:, 0] / 2, block[:, 0] > 0
        else:
            block = information[:, 15:] / 4  # g2o's is on the quaternion's vector part: half the rotation vector.
            a, b, c, d, e, f = block.T
            minors = d * f - e * e, a * f - c * c, a * d - b * b
            determinant = a * minors[0] - b * (b * f - c * e) + c * (b * e - c * d)
            kappa, definite = 1.5 * determinant / sum(minors), (a > 0) & (minors[2] > 0) & (determinant > 0)
    definite &= np.isfinite(kappa)
    silent = ~block.any(1) & information.any(1) & definite.any()
    unknown = ~definite & ~silent
    if silent.any():
        source.notices.append(
            f"{silent.sum()} edges have information on position alone, and have no part in the rotations"
        )
    if unknown.any() and given.any():
        source.notices.append(
            f"{unknown.sum()} edges have a missing, all-zero or indefinite information matrix, "
            f"and count as {'of median precision' if definite.any() else 'equally precise'}"
        )
    return np.select([definite, silent], [kappa, 0], np.median(kappa[definite])) if definite.any() else None


def _edge_numbers(source: Source, edges: _Records, pose: Pose) -> tuple[np.ndarray, np.ndarray]:
    """Each edge's pose and information, which is zero where there is none; and which edges have one."""
    full = pose.size + pose.information
    for width in (full, pose.size):
        if len(edges.rest[0].split()) == width == len(edges.rest[-1].split()):
            try:
                values = source.numbers(edges.rest, edges.lines, width)
                return np.pad(values, ((0, 0), (0, full - width))), np.full(len(values), width == full)
            except ValueError:
                break
    given = np.array([len(rest.split()) != pose.size for rest in edges.rest])
    # A last edge that alone lacks its information has been cut off.
    given[-1] |= len(given) > 1 and given[:-1].all()
    rows = [rest if has else rest + " 0" * pose.information for rest, has in zip(edges.rest, given)]
    return source.numbers(rows, edges.lines, full), given


def read(source: Source, edge_tags: dict[str, Pose], vertex_tags: dict[str, Pose]) -> Document:
    edges, vertices, dim = _Records(), _Records(), 0
    continued: dict[int, list[int]] = {}
    fixed, extras, skipped, open_edge = [], [], Counter[str](), False
    for number, line in enumerate(source.lines):
        parts = blank_separated(line).split(None, 3)
        tag = parts[0].upper() if parts else ""
        pose = edge_tags.get(tag) or vertex_tags.get(tag)
        if pose is not None:
            open_edge = tag in edge_tags
            records = edges if open_edge else vertices
            if pose is not records.pose:
                if dim not in (0, pose.dim):
                    raise source.error(f"{tag} is {pose.dim}-D, after {dim}-D poses; split the file", number)
                if records.pose is not None:
                    raise source.error(f"{tag} differs from the records before it; use one format", number)
                records.pose, dim = pose, pose.dim
            if len(parts) < 4:
                raise source.error(f"{tag} lacks its values; is the line cut off?", number)
            records.lines.append(number)
            records.ids[0].append(parts[1])
            records.ids[1].append(parts[2])
            records.rest.append(parts[3])
        elif open_edge and tag and is_number(tag):
            edges.rest[-1] += " " + " ".join(parts)
            continued.setdefault(len(edges.rest) - 1, []).append(number)
        elif tag == "FIX":
            named = " ".join(parts[1:]).split()
            fixed += source.ids(named, [number] * len(named))
            extras.append(number)
        elif line.strip():
            if tag and number == len(source.lines) - 1 and any(known.startswith(tag) for known in edge_tags):
                raise source.error(f"ends in {tag!r}; the file is cut off", number)
            extras.append(number)
            if tag:
                skipped[tag[:30]] += 1
                open_edge = False
    if skipped:
        kinds = ", ".join(f"{count} {tag!r}" for tag, count in skipped.most_common(5))
        source.notices.append(f"skipped {skipped.total()} records that are not poses or pose edges: {kinds}")

    poses = None
    if (pose := vertices.pose) is not None:
        values = source.numbers([f"{a} {b}" for a, b in zip(vertices.ids[1], vertices.rest)], vertices.lines, pose.size)
        turns = values[:, dim:].copy()
        if pose.width == 4:
            turns[~turns.any(1), 3] = 1  # An all-zero quaternion stands for no guess.
        poses = Poses(
            source.ids(vertices.ids[0], vertices.lines), pose.read(source, turns, vertices.lines), values[:, :dim]
        )
    if edges.pose is None:
        return Document(source, "g2o", ([], []), np.empty((0, 3, 3)), lambda *_: encode(source.lines), poses=poses)

    layout = edges.pose
    values, given = _edge_numbers(source, edges, layout)
    information, at = layout.to_g2o(values[:, layout.size :]), edges.lines

    def rewrite(rot: np.ndarray | None, keep: np.ndarray) -> bytes:
        lines: list[str | None] = list(source.lines)
        texts = None if rot is None else words(layout.write(rot))
        for k, number in enumerate(at):
            if keep[k] and texts is None:
                continue
            whole = " ".join(blank_separated(source.lines[n]) for n in (number, *continued.get(k, ()))).split()
            for n in (number, *continued.get(k, ())):
                lines[n] = None
            if keep[k] and texts is not None:
                lines[number] = " ".join([*whole[: 3 + dim], texts[k], *whole[3 + layout.size :]])
        return encode(lines)

    return Document(
        source,
        layout.format,
        (source.ids(edges.ids[0], at), source.ids(edges.ids[1], at)),
        layout.read(source, values[:, dim : layout.size], at),
        rewrite,
        lines=at,
        kappa=_kappa(source, information, given),
        translation=values[:, :dim],
        information=information,
        nodes=poses.ids if poses else [],
        poses=poses,
        fixed=fixed,
        extras=extras,
    )
