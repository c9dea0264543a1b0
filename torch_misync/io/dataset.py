"""The stored form of a preprocessed data set, and its loader."""

import json
import math
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch_geometric.data import Data, Dataset

from ..errors import InputError
from ..groups import group_of

FORMAT, VERSION = "torch_misync.dataset", 1
MANIFEST, GRAPHS = "manifest.json", "graphs"


def _unknown_rotations(data: Data) -> torch.Tensor:
    return data.edge_rot.new_full((data.num_nodes, *data.edge_rot.shape[1:]), math.nan)


def _unknown_information(data: Data) -> torch.Tensor:
    dof = group_of(data.edge_rot.shape[1]).dof
    return data.edge_rot.new_full((data.num_edges, dof, dof), math.nan)


OPTIONAL: dict[str, Callable[[Data], Any]] = {
    "edge_kappa": lambda data: torch.ones_like(data.edge_rot[:, 0, 0]),
    "edge_weight": lambda data: torch.ones_like(data.edge_rot[:, 0, 0]),
    "edge_trusted": lambda data: torch.zeros_like(data.edge_index[0], dtype=torch.bool),
    "edge_translation": lambda data: torch.full_like(data.edge_rot[:, 0], math.nan),
    "edge_information": _unknown_information,
    "node_time": lambda data: torch.arange(data.num_nodes, dtype=torch.float64, device="cpu"),
    "node_name": lambda data: list(map(str, data.node_id.tolist())),
    "node_gravity": lambda data: data.edge_rot.new_full((data.num_nodes, 3), math.nan),
    "node_prior": _unknown_rotations,
    "node_prior_kappa": lambda data: data.edge_rot.new_full((data.num_nodes,), math.nan),
    "node_frame": lambda data: data.edge_index.new_full((data.num_nodes,), -1),
    "node_mount": _unknown_rotations,
    "truth": _unknown_rotations,
}
"""Stand-ins for what only some of the files had, so that all graphs can share a batch."""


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
            elif name not in data:
                data[name] = OPTIONAL[name](data)
        return data
