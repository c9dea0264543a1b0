"""The symmetries in the `models_info.json` of a BOP data set."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import InputError


class BopSymmetries(NamedTuple):
    node_symmetry: Tensor
    """(N, G, 3, 3)."""
    node_axis: Tensor
    """(N, 3), NaN where there is none."""
    centre: Tensor
    """(N, 3), in the model's frame and unit: the point nearest its origin that all its symmetries leave in place."""


def _model(info: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One object's rotations (G, 3, 3), axis and centre."""
    motions = np.array(info.get("symmetries_discrete", []), float).reshape(-1, 4, 4)
    rows, targets, axis = list(np.eye(3) - motions[:, :3, :3]), list(motions[:, :3, 3]), np.full(3, np.nan)
    if len(spins := info.get("symmetries_continuous", [])) > 1:
        raise ValueError("it has several axes of revolution, and so no orientation; leave it out")
    for spin in spins:
        axis = np.array(spin["axis"], float).reshape(3)
        if not 0 < np.linalg.norm(axis) < np.inf:
            raise ValueError(f"its axis {spin['axis']} has no direction")
        axis = axis / np.linalg.norm(axis)
        rows.append(np.eye(3) - np.outer(axis, axis))
        targets.append(rows[-1] @ np.array(spin.get("offset", [0, 0, 0]), float))
    # Directions that only the errors of a fit constrain, such as that along a common axis, are left at zero.
    centre = np.linalg.lstsq(np.concatenate(rows), np.concatenate(targets), rcond=0.05)[0] if rows else np.zeros(3)
    return motions[:, :3, :3], axis, centre


def _whole_numbers(object_ids: Any) -> list[int]:
    try:
        if all(float(x) == int(x) for x in object_ids):
            return [int(x) for x in object_ids]
    except (TypeError, ValueError, OverflowError, RuntimeError):
        pass
    raise InputError("object_ids must be one whole number for each node, and -1 for a node without a model")


def symmetries_from_bop(
    models_info: str | os.PathLike[str] | Mapping[Any, Any], object_ids: Sequence[int] | Tensor
) -> BopSymmetries:
    """`node_symmetry` and `node_axis` in float64, from BOP's `models_info.json`.

    The attributes are about a node's origin, and BOP's symmetries may have an offset from the model's. That plays no
    part in rotations. It is returned as `centre`: add `edge_rot @ centre` to each `edge_translation` that leads to the
    object. `Solution.positions` are then those of the centres.

    Args:
        models_info: The file, or its content.
        object_ids: (N): each node's model, or −1 for a node without one, such as a camera.

    Returns:
        `node_symmetry` (N, G, 3, 3), `node_axis` (N, 3) and `centre` (N, 3).
    """
    if not isinstance(models_info, Mapping):
        try:
            models_info = dict(json.loads(Path(models_info).read_bytes()))
        except (OSError, TypeError, ValueError) as error:
            raise InputError(f"{models_info} is no readable models_info.json: {error}") from None
    infos: dict[str, Any] = {str(key): x for key, x in models_info.items()} | {"-1": {}}
    ids, models = _whole_numbers(object_ids), {}
    for key in set(ids):
        if str(key) not in infos:
            raise InputError(f"models_info has no object {key}; use -1 for a node without a model")
        try:
            models[key] = _model(infos[str(key)])
        except (AttributeError, KeyError, TypeError, ValueError) as error:
            raise InputError(f"the symmetries of object {key} cannot be used: {error}") from None
    generators = np.tile(np.eye(3), (len(ids), max([1, *(len(x[0]) for x in models.values())]), 1, 1))
    axis, centre = np.empty((2, len(ids), 3))
    for node, key in enumerate(ids):
        generators[node, : len(models[key][0])], axis[node], centre[node] = models[key]
    return BopSymmetries(*map(torch.from_numpy, (generators, axis, centre)))
