"""NumPy archives of graphs and of solutions. Nothing in them is ever unpickled."""

import io
import os
import zipfile
import zlib
from collections.abc import Sequence
from dataclasses import fields
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch

from ...groups import GROUPS
from ...inputs import ATTRIBUTES, NODE_ATTRIBUTES
from ...inputs.ambiguous import per_hypothesis_of
from ...inputs.pyg import THROUGH_THE_LAYER
from ...inputs.room import NODE_BYTES
from ...solver import Solution
from ...solver.solution import tensors_in
from ..document import Document, NodeValues, Poses, WindowRows, chosen_arrays, tell_lost
from ..files.arrays import read_array
from ..files.convert import check_poses
from ..files.source import MAX_BYTES, Source
from ..output import Output

VERSION = 2  # It adds windows and directions. A file without them is still written as version 1.
_WINDOWS = {"pose": "pose_matrix", "view": "pose_index", "window": "pose_window", "pose_weight": "pose_weight"}
_GRAPH, _SOLUTION = "torch_misync.graph", "torch_misync.solution"


def _arrays(source: Source) -> dict[str, np.ndarray]:
    arrays = {}
    try:
        with zipfile.ZipFile(io.BytesIO(source.content)) as archive:
            source.check_size(sum(member.file_size for member in archive.infolist()))
            for member in (m for m in archive.infolist() if m.filename.endswith(".npy")):
                with archive.open(member) as file:
                    arrays[member.filename.removesuffix(".npy")] = read_array(file, member.file_size, member.filename)
    except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, ValueError) as error:
        if str(error).startswith(source.name):
            raise
        raise source.error(f"is not a readable .npz file: {error}; save plain arrays with numpy.savez") from None
    version = arrays.get("format_version", np.array(VERSION))
    if version.size != 1 or version.dtype.kind not in "iu" or version.item() > VERSION:
        raise source.error(f"has format version {version}, newer than {VERSION}; upgrade torch_misync")
    return arrays


def _get(source: Source, arrays: dict[str, np.ndarray], name: str, kinds: str, *shape: int) -> np.ndarray | None:
    """A checked array, or None; -1 in `shape` is any size. Where floats are allowed, it comes as float64."""
    array = arrays.get(name)
    if array is None:
        return None
    if (
        array.dtype.kind not in kinds
        or array.ndim != len(shape)
        or any(w not in (-1, n) for w, n in zip(shape, array.shape))
    ):
        wanted = f"{ {'b': 'booleans', 'iu': 'integers', 'U': 'strings'}.get(kinds, 'numbers') } of shape {shape}"
        raise source.error(f"{name} is {array.dtype} of shape {array.shape}; it must be {wanted.replace('-1', 'any')}")
    return array.astype(float) if "f" in kinds else array


def _node_count(source: Source, arrays: dict[str, np.ndarray]) -> int:
    """As the file states or implies it; −1 if only the edges do."""
    stated = _get(source, arrays, "num_nodes", "iu")
    tables = [len(arrays[name]) for name in ("node_id", "rotations", "truth") if name in arrays and arrays[name].ndim]
    others = [len(arrays[name]) for name in (*NODE_ATTRIBUTES, "node_name") if np.ndim(arrays.get(name, 0))]
    count = [*tables, *([] if stated is None else [int(stated)]), *others, -1][0]
    edges = arrays["edge_index"].size // 2 if "edge_index" in arrays else 0
    idle = 0 if "rotations" in arrays else count - 2 * edges - np.size(arrays.get("view", ()))
    if idle * NODE_BYTES > max(source.max_bytes, MAX_BYTES):
        raise source.error(
            f"claims {count:,} nodes for {edges:,} edges; correct num_nodes, or raise the limit with max_bytes "
            "(--max-bytes)"
        )
    return count


def _attribute(source: Source, arrays: dict[str, np.ndarray], name: str, count: int, dim: int) -> np.ndarray | None:
    """The array of one of the `ATTRIBUTES`, which must have `count` rows, or None."""
    attribute = ATTRIBUTES[name]
    return _get(source, arrays, name, attribute.kinds, count, *attribute.row(GROUPS[dim]))


def _node_values(source: Source, arrays: dict[str, np.ndarray], ids: list[int], dim: int) -> dict[str, NodeValues]:
    arrays = _with_plain_times(arrays)
    tables = {name: _attribute(source, arrays, name, len(ids), dim) for name in NODE_ATTRIBUTES}
    if (prior := tables["node_prior"]) is not None:
        prior[np.isinf(prior).any((1, 2))] = np.nan  # A lost frame.
    return {name: NodeValues(ids, table) for name, table in tables.items() if table is not None}


def _has_windows(arrays: dict[str, np.ndarray]) -> bool:
    return {"pose", "view", "window"} <= arrays.keys()


def _windows(source: Source, arrays: dict[str, np.ndarray], ids: list[int], dim: int) -> WindowRows:
    """`view` counts the nodes as `edge_index` does, and is their id where the file lists none."""
    shape = arrays["pose"].shape
    if len(shape) != 3 or shape[1:] not in ((dim, dim + 1), (dim + 1, dim + 1)) or not shape[0]:
        raise source.error(f"pose has shape {shape}; it must be (P, {dim + 1}, {dim + 1}) or (P, {dim}, {dim + 1})")
    pose = np.tile(np.eye(dim + 1), (shape[0], 1, 1))
    pose[:, : shape[1]] = _get(source, arrays, "pose", "fiu", *shape)
    view, window = (np.asarray(_get(source, arrays, name, "iu", len(pose))) for name in ("view", "window"))
    for k in np.flatnonzero((view < 0) | (view >= len(ids)))[:1] if ids else ():
        raise source.error(f"in window {window[k]}, view {view[k]} is out of range for {len(ids)} nodes")
    weight, views = _get(source, arrays, "pose_weight", "fiub", len(pose)), view.tolist()
    number, weight = np.unique(window, return_inverse=True)[1], np.ones(len(pose)) if weight is None else weight
    lost = ~np.isfinite(pose).all((1, 2)) & (weight != 0)
    tell_lost(source, int(lost.sum()), int((~lost).sum()))
    pose[lost], weight[lost] = np.eye(dim + 1), 0
    return WindowRows([ids[k] for k in views] if ids else views, pose, number, weight)


def has_magic(source: Source) -> bool:
    return source.content.startswith(b"PK")


def read(source: Source) -> Document:
    arrays = _arrays(source)
    name = next((name for name in ("edge_rot", "rotations", "truth", "node_prior", "node_mount") if name in arrays), "")
    dim = arrays[name].shape[-1] if name and arrays[name].ndim else 3 * ("node_gravity" in arrays)
    if _has_windows(arrays) and not name:
        dim = 2 if arrays["pose"].shape[-1:] == (3,) else 3
    if "edge_fourier" in arrays and "edge_rot" not in arrays:
        raise source.error(f"has distributions, which no file reader takes; {THROUGH_THE_LAYER}")
    if dim not in GROUPS:
        raise source.unknown(
            "has no rotations under a known name",
            "it needs the arrays edge_index (2, E) and edge_rot (E, d, d), with d = 2 or 3; or window, view and pose",
        )
    node_id, count = _get(source, arrays, "node_id", "iu", -1), _node_count(source, arrays)
    ids = list(range(count)) if node_id is None else node_id.tolist()
    if len(set(ids)) < len(ids):
        raise source.error("node_id must list each node once")
    node_name = _get(source, arrays, "node_name", "U", count)
    nodes: dict[str, Any] = {
        "poses": _poses(source, arrays, ids, dim, "rotations", "positions"),
        "truth": _poses(source, arrays, ids, dim, "truth", "truth_position"),
        "names": {} if node_name is None else dict(zip(ids, node_name.tolist())),
        "node_values": _node_values(source, arrays, ids, dim),
    }
    if _has_windows(arrays):
        nodes["windows"] = _windows(source, arrays, ids, dim)
        nodes["nodes"] = ids or nodes["windows"].views
    index = _get(source, arrays, "edge_index", "iu", 2, -1)
    stored, hypotheses = arrays, {} if index is None else _hypotheses(source, arrays, index.shape[1], dim)
    arrays = arrays | (chosen_arrays(hypotheses) if hypotheses else {})
    edges, dof = 0 if index is None else index.shape[1], GROUPS[dim].dof
    rot = None if index is None else _get(source, arrays, "edge_rot", "fiu", edges, dim, dim)
    if index is None or rot is None:
        return Document(source, "npz", ([], []), np.empty((0, dim, dim)), lambda *_: source.content, **nodes)
    for k in np.flatnonzero(((index < 0) | (index >= count)).any(0))[:1] if count >= 0 else ():
        raise source.error(f"edge {k}: edge_index is out of range for {count} nodes")
    nodes.setdefault("nodes", ids)
    first, second = (index if node_id is None else node_id[index]).tolist()

    def rewrite(new: np.ndarray | None, keep: np.ndarray) -> bytes:
        changed = stored if new is None else arrays | {"edge_rot": new}
        kept = {n: x[keep] if n.startswith("edge_") and x.shape[:1] == keep.shape else x for n, x in changed.items()}
        return _archive(kept | {"edge_index": index[:, keep]})

    return Document(
        source,
        "npz",
        (first, second),
        rot,
        rewrite,
        kappa=_attribute(source, arrays, "edge_kappa", edges, dim),
        weight=_attribute(source, arrays, "edge_weight", edges, dim),
        translation=_attribute(source, arrays, "edge_translation", edges, dim),
        direction=_if_shaped(arrays, "edge_direction", edges, dim),
        trusted=_attribute(source, arrays, "edge_trusted", edges, dim),
        rotation_information=_if_shaped(arrays, "edge_information", edges, dof, dof),
        attr=_attributes(arrays, edges),
        hypotheses=hypotheses,
        **nodes,
    )


def _hypotheses(source: Source, arrays: dict[str, np.ndarray], edges: int, dim: int) -> dict[str, np.ndarray]:
    """The arrays that have a row for each hypothesis, checked; none unless `edge_rot` is such a one."""
    if not (found := per_hypothesis_of(SimpleNamespace(**arrays))):
        return {}
    count = max(found["edge_rot"].shape[1], 1)
    rows = {name: x.row(GROUPS[dim]) for name, x in ATTRIBUTES.items()} | {"edge_rot": (dim, dim)}
    names = [name for name in rows if name in found or (name == "edge_weight" and name in arrays)]
    return {
        name: x for name in names if (x := _get(source, arrays, name, "fiub", edges, count, *rows[name])) is not None
    }


def _if_shaped(arrays: dict[str, np.ndarray], name: str, *shape: int) -> np.ndarray | None:
    """An array of that name but of another shape is the user's own."""
    array = arrays.get(name, np.empty(0))
    return array.astype(float) if array.shape == shape and array.dtype.kind in "fiu" else None


def _attributes(arrays: dict[str, np.ndarray], edges: int) -> np.ndarray | None:
    attr = arrays.get("edge_attr", np.empty(0))
    return (
        attr.reshape(edges, -1).astype(float)
        if attr.size and attr.shape[:1] == (edges,) and attr.dtype.kind in "fiub"
        else None
    )


def _with_plain_times(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Only their order counts, so dates, and integers that a float would round, become ranks."""
    time = arrays.get("node_time")
    if time is not None and (time.dtype.kind in "mM" or (time.dtype.kind in "iu" and (abs(time) > 2**53).any())):
        return arrays | {"node_time": np.unique(time, return_inverse=True)[1].reshape(time.shape)}
    return arrays


def _poses(
    source: Source, arrays: dict[str, np.ndarray], ids: list[int], dim: int, name: str, position_name: str
) -> Poses | None:
    table = _get(source, arrays, name, "fiu", len(ids), dim, dim)
    if table is None:
        return None
    check_poses(source, table, None, "rotation")
    position = arrays.get(position_name, np.empty(0))
    placed = position.shape == (len(ids), dim) and position.dtype.kind == "f"
    component = _get(source, arrays, "component", "iu", len(ids)) if name == "rotations" else None
    return Poses(
        ids, table, np.where(np.isinf(position), np.nan, position).astype(float) if placed else None, component
    )


def _archive(arrays: dict[str, np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)  # type: ignore[arg-type]
    return buffer.getvalue()


def _dump(kind: str, tensors: dict[str, torch.Tensor], names: Sequence[str] | None) -> bytes:
    wide = {name: x.float() if x.dtype == torch.bfloat16 else x for name, x in tensors.items()}
    arrays = {name: x.detach().cpu().numpy() for name, x in wide.items()}
    arrays |= {} if names is None else {"node_name": np.array(names, str)}
    version = VERSION if arrays.keys() & {"pose", "edge_direction", "window_transform"} else 1
    return _archive({"format": np.array(kind), "format_version": np.array(version), **arrays})


def write_graph(output: Output) -> bytes:
    data = output.data
    assert data is not None
    names = ["edge_index", "edge_rot", *ATTRIBUTES, "edge_outlier"]
    names += ["edge_attr"] if torch.is_tensor(getattr(data, "edge_attr", None)) else []
    tensors = {name: torch.as_tensor(data[name]) for name in names if name in data}
    tensors |= {stored: data[name] for stored, name in _WINDOWS.items() if name in data}
    return _dump(_GRAPH, tensors | {"node_id": output.ids}, output.names)


def write_poses(output: Output) -> bytes:
    if output.solution is None:
        return _dump(_GRAPH, {"node_id": output.ids, "rotations": torch.from_numpy(output.poses.rot)}, None)
    extras = {"node_id": output.ids, "edge_index": torch.from_numpy(output.order[output.document.numbering[1]])}
    extras |= {} if output.sigma is None else {"node_sigma": output.sigma}
    return _dump(_SOLUTION, tensors_in(output.solution) | extras, output.names)


def read_solution(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> Solution:
    """A `Solution` from the `.npz` file that `write_solution` or `misync solve` wrote.

    Args:
        path: The file.
        max_bytes: The limit on its unpacked size.

    Returns:
        The solution, on the CPU.
    """
    source = Source(Path(path), os.fspath(path), max_bytes)
    arrays = _arrays(source)
    names = [field.name for field in fields(Solution) if field.default is not None or field.name in arrays]
    if str(arrays.get("format")) != _SOLUTION or any(
        arrays.get(n, np.array("")).dtype.kind not in "fib" for n in names
    ):
        raise source.error("is not a whole solution; write one with `misync solve -o FILE.npz`")
    return Solution(**{name: torch.from_numpy(arrays[name]) for name in names})
