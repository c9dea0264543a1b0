"""What the rows of a table mean: edges, absolute poses, or what is known of single nodes."""

from collections.abc import Callable

import numpy as np

from ...document import Document, NodeValues, Poses
from ...files.convert import check_poses
from ...files.source import Source
from ..poses.tum import timed_poses
from . import columns
from .cells import Header, Table, find_header

_LEAST_SIGMA = 1e-6  # In degrees, for a prior that claims to be exact.


def _column(table: Table, choices: tuple[tuple[str, ...], ...], optional: bool = False) -> np.ndarray | None:
    found = columns.find(table.header.names, choices)
    return table.numbers(found, optional)[:, 0] if found else None


def _rotations(table: Table, find_shift: Callable[..., list[int] | None]) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's rotation, and its translation or position if `find_shift` finds the columns."""
    header, rotation = table.header, table.header.rotation
    assert rotation is not None
    rot = rotation.read(table.source, table.numbers(rotation.columns, optional=len(header.ids) == 1), table.at)
    found = find_shift(header.names, rot.shape[1], rotation.columns)
    return rot, table.numbers(found, optional=True) if found else None


def _absolute(table: Table) -> tuple[np.ndarray, np.ndarray | None]:
    rot, position = _rotations(table, columns.find_position)
    check_poses(table.source, rot, table.at)
    return rot, position


def _trajectory(table: Table) -> Poses:
    clock = columns.find_clock(table.header.names)
    time = table.numbers(list(clock)) @ list(clock.values())
    texts = table.texts(table.header.ids[0]) if [*clock.values()] == [1] else [""] * len(time)
    return timed_poses([text.strip() for text in texts], time, *_absolute(table), table.header.convention)


def _read_poses(table: Table) -> Document:
    source, header = table.source, table.header
    if header.is_trajectory:
        return Document.of_poses(source, "csv", _trajectory(table))
    (ids,), names, only_names = table.nodes()
    poses = Poses(ids, *_absolute(table), _column(table, (("component",),)), convention=header.convention)
    return Document.of_poses(source, "csv", poses, names=names, only_names=only_names)


def _read_edges(table: Table) -> Document:
    (ids, names, only_names), (rot, translation) = table.nodes(), _rotations(table, columns.find_translation)
    return Document(
        table.source,
        "csv",
        (ids[0], ids[1]),
        rot,
        table.rewrite,
        lines=table.at,
        kappa=_column(table, columns.KAPPA),
        weight=_column(table, columns.WEIGHT),
        translation=translation,
        names=names,
        only_names=only_names,
    )


def _optional_rotations(table: Table, rotation: columns.RotationColumns) -> np.ndarray:
    rot = rotation.read(table.source, table.numbers(rotation.columns, optional=True), table.at)
    check_poses(table.source, rot, table.at)
    return rot


def _prior_kappa(table: Table) -> np.ndarray | None:
    kappa, sigma = _column(table, columns.KAPPA, True), _column(table, (("sigmadeg",),), True)
    for values in (x for x in (kappa, sigma) if x is not None):
        for k in np.flatnonzero(values < 0)[:1]:
            raise table.source.error("kappa and sigma_deg must not be negative", table.at[k])
    return kappa if kappa is not None or sigma is None else 0.5 / np.radians(sigma.clip(_LEAST_SIGMA)) ** 2


def _rigs(table: Table) -> dict[str, np.ndarray]:
    source, header = table.source, table.header
    names = [name.removeprefix("mount") if name.startswith("mount") else "" for name in header.names]
    mount, has_frame = columns.find_rotation(source, names, header.line), "frame" in header.names
    if mount is None and (not has_frame or header.names.index("frame") in header.ids):
        return {}
    if mount is None or not has_frame:
        raise source.error("a rig needs the columns frame and mount_qw, mount_qx, mount_qy, mount_qz", header.line)
    cells = np.char.strip(table.texts(header.names.index("frame")))
    frames = np.unique(cells, return_inverse=True)[1]
    rot = _optional_rotations(table, mount)
    frames = np.where(np.isin(cells, ["", "-1"]), -1, frames)
    return {} if np.isnan(rot).all() else {"node_frame": frames, "node_mount": rot}


def _read_priors(source: Source, header: Header) -> Document:
    """A table of nodes, whose empty cells are unknown."""
    if len(header.ids) > 1:
        raise source.error("is a table of edges; priors need one column of ids or names", header.line)
    table, values = Table(source, header), dict[str, np.ndarray | None]()
    timed = _trajectory(table) if header.is_trajectory else None  # Its times say which nodes are meant.
    (ids,), names, only_names = table.nodes() if timed is None else ([timed.ids], {}, False)
    if header.rotation is not None:
        values |= {"node_prior": _optional_rotations(table, header.rotation), "node_prior_kappa": _prior_kappa(table)}
    if gravity := columns.find(header.names, columns.GRAVITY):
        values["node_gravity"] = down = table.numbers(gravity, optional=True)
        for k in np.flatnonzero(~down.any(1))[:1]:
            raise source.error("gravity is zero, which is no direction; leave it empty where unknown", table.at[k])
    values |= {"node_time": None if timed else _column(table, columns.TIME, True), **_rigs(table)}
    given = {name: NodeValues(ids, x) for name, x in values.items() if x is not None and not np.isnan(x).all()}
    more = {"names": names, "only_names": only_names, "node_values": given, "prior_convention": header.convention}
    document = Document.of_poses(source, "csv", None, **more)
    document.poses = timed  # With its lost frames, as they may have gravity.
    return document


def matches(source: Source) -> bool:
    return find_header(source) is not None


def read(source: Source) -> Document:
    header = find_header(source)
    assert header is not None
    if source.wanted == "priors":
        return _read_priors(source, header)
    return (_read_poses if len(header.ids) == 1 else _read_edges)(Table(source, header))
