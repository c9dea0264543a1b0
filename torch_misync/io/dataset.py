"""The stored form of a preprocessed data set, and its loader."""

import json
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch.nn.functional import pad
from torch_geometric.data import Data, Dataset

from ..errors import InputError
from ..groups import group_of
from ..inputs import ATTRIBUTES
from ..inputs.windows import POSE_ROWS

FORMAT, VERSION = "torch_misync.dataset", 1
MANIFEST, GRAPHS = "manifest.json", "graphs"


OPTIONAL = (*ATTRIBUTES, "node_name", "positions", *(f"pose_{name}" for name in POSE_ROWS))
"""What only some of the files may have had. The others get stand-ins, so that all graphs can share a batch."""


def _stand_in(name: str, data: Data) -> torch.Tensor | list[str]:
    if name == "node_name":
        return list(map(str, data.node_id.tolist()))
    if name == "positions":
        return data.edge_rot.new_full((data.num_nodes, data.edge_rot.shape[1]), torch.nan)
    if name.startswith("pose_"):  # No windows.
        size, like = (
            data.edge_rot.shape[1] + 1,
            data.edge_index if name in ("pose_index", "pose_window") else data.edge_rot,
        )
        return like.new_zeros((0, size, size) if name == "pose_matrix" else 0)
    if name == "node_time":  # As readers fill it.
        return torch.arange(data.num_nodes, dtype=torch.float64, device="cpu")
    attribute, count = ATTRIBUTES[name], data.num_edges if name.startswith("edge") else data.num_nodes
    dtype = {"b": torch.bool, "iu": torch.long}.get(attribute.kinds, data.edge_rot.dtype)
    shape = count, *map(abs, attribute.row(group_of(data.edge_rot.shape[1])))
    return data.edge_rot.new_full(shape, attribute.unknown, dtype=dtype)


def _pad_hypotheses(data: Data, count: int, names: list[str]) -> None:
    """Give each edge `count` hypotheses in its raw arrays, which have these `names`. The added ones have no weight."""
    if "edge_choice" not in data:
        data.edge_rot_raw = data.edge_rot_raw[:, None]
        data.edge_choice = getattr(data, "edge_inlier", torch.ones_like(data.edge_index[0])).long() - 1
    data.edge_weight = getattr(data, "edge_weight", _stand_in("edge_weight", data))
    given = data.edge_rot_raw.shape[1]
    for name in {"edge_rot_raw", "edge_weight_raw", *names}:
        values = data[name] if name in data else data[name.removesuffix("_raw")][:, None].repeat_interleave(given, 1)
        data[name] = torch.cat([values, values.new_zeros(len(values), count - given, *values.shape[2:])], 1)


def read_manifest(root: Path) -> dict[str, Any]:
    try:
        manifest = json.loads((root / MANIFEST).read_bytes())
    except (OSError, ValueError):
        manifest = None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(f"{root} has no {MANIFEST} from `misync preprocess`; check the folder")
    if manifest["format_version"] > VERSION:
        raise InputError(
            f"{root} has format version {manifest['format_version']}, newer than {VERSION}; upgrade torch_misync"
        )
    return manifest


class PreprocessedDataset(Dataset):
    """The graphs that `misync preprocess` wrote to `root`, in the order of their sources' names.

    Each has the attributes that `SolveRotations` or `DenoiseRotations` gives, and `source`, its file's name.

    Args:
        root: The folder.
        transform: Applied to each graph as it is loaded.
    """

    def __init__(self, root: str | os.PathLike[str], transform: Callable[[Data], Data] | None = None) -> None:
        self._folder = Path(root)
        self._manifest = read_manifest(self._folder)
        if not self._manifest["complete"]:
            raise InputError(f"{root} is unfinished; run `misync preprocess` again to resume")
        super().__init__(None, transform)

    def len(self) -> int:
        return len(self._manifest["graphs"])

    def get(self, idx: int) -> Data:
        stored = torch.load(self._folder / self._manifest["graphs"][idx]["file"], weights_only=True)
        del stored["format_version"]
        data = Data(**stored)
        for name in self._manifest["optional"]:
            if name == "wide_ids":
                data.node_id = data.node_id.to(torch.uint64)
            elif name not in data and name in OPTIONAL:
                data[name] = _stand_in(name, data)
        if count := self._manifest.get("generators"):  # Matrices of NaN pad.
            data.node_symmetry = pad(
                data.node_symmetry, (0, 0, 0, 0, 0, count - data.node_symmetry.shape[1]), value=torch.nan
            )
        if count := self._manifest.get("hypotheses"):
            _pad_hypotheses(data, count, [name for name in self._manifest["optional"] if name.endswith("_raw")])
        return data
