"""`misync evaluate`."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import torch

from ..analysis import Metrics, evaluate
from ..analysis.metrics import position_error
from ..analysis.network import listing_of
from ..errors import InputError
from ..groups import group_of
from ..inputs import PlainData
from ..inputs.attributes import SYMMETRY_ATTRIBUTES
from ..inputs.symmetry import node_groups
from ..io.assemble.matching import match
from ..io.document import Document, Poses
from ..io.files.convert import to_homogeneous
from ..io.formats.bundler import TO_COLMAP_AXES
from ..io.reading import load, poses_of
from ..io.registry import FORMATS
from .console import notify, report

_ALWAYS_SPATIAL = [format.name for format in FORMATS if format.written_as and not format.has_plane]


def _components(document: Document, poses: Poses) -> np.ndarray:
    """As the file states them, or as its edges imply."""
    if poses.component is not None:
        return poses.component
    if not len(document.rot):
        return np.zeros(len(poses.ids))
    return listing_of(PlainData(**document.attributes())).graph.component.numpy()[document.places(poses.ids)]


def _poses(document: Document, other: Document) -> Poses:
    """Planar poses are put in space if the `other` file's format has no plane."""
    poses = poses_of(document)
    if poses.rot.shape[1] == 3 or other.format not in _ALWAYS_SPATIAL:
        return poses
    position = None if poses.position is None else np.pad(poses.position, ((0, 0), (0, 1)))
    return replace(poses, rot=to_homogeneous(poses.rot, None)[:, :3, :3], position=position)


def _rotation_errors(estimate: np.ndarray, truth: np.ndarray, component: np.ndarray, either_axes: bool) -> Metrics:
    """With `either_axes`, one of the two has Bundler's camera axes, and the other may have those or COLMAP's."""
    metrics = evaluate(*map(torch.from_numpy, (estimate, truth, component)))
    if either_axes:
        turned = evaluate(*map(torch.from_numpy, (estimate @ TO_COLMAP_AXES, truth, component)))
        if turned.mean_deg < metrics.mean_deg:
            notify("Bundler's cameras were turned to look along +z, as COLMAP's do, since that fits better")
            return turned
    return metrics


def _position_errors(estimate: np.ndarray, truth: np.ndarray, component: np.ndarray) -> dict[str, float]:
    """None if either file has only zeros in place of positions."""
    known = np.isfinite(estimate).all(1) & np.isfinite(truth).all(1)
    if not known.any() or not all(np.ptp(x[known], axis=0).any() for x in (estimate, truth)):
        return {}
    tensors = [torch.from_numpy(x[known]) for x in (estimate, truth, component)]
    return {
        "position_rmse": position_error(*tensors, with_scale=False),
        "position_rmse_scaled": position_error(*tensors, with_scale=True),
    }


def _refuse_symmetric(document: Document) -> None:
    given = (document.node_values.get(name) for name in SYMMETRY_ATTRIBUTES)
    matrices, axis = (None if x is None else torch.from_numpy(x.values) for x in given)
    if node_groups(group_of(document.rot.shape[1]), matrices, axis) is not None:
        raise document.source.error("has symmetric nodes; give their symmetries to analysis.evaluate, in Python")


def run(args: Namespace) -> int:
    document, reference = load(args.estimate, args.max_bytes), load(args.reference, args.max_bytes)
    _refuse_symmetric(document)
    _refuse_symmetric(reference)
    estimate, truth = _poses(document, reference), _poses(reference, document)
    if estimate.rot.shape[1] != truth.rot.shape[1]:
        raise InputError(
            f"{args.estimate} is {estimate.rot.shape[1]}-D, but {args.reference} is {truth.rot.shape[1]}-D"
        )
    pairs, key = match(document, estimate, reference, truth)
    if not pairs:
        raise InputError(f"{args.estimate} and {args.reference} have no {key} in common")
    if len(pairs) < max(counts := (len(estimate.ids), len(truth.ids))):
        notify(f"compared the {len(pairs)} {key}s that both have, of {counts[0]} estimated and {counts[1]} known")
    mine, theirs = map(list, zip(*pairs))
    component = _components(document, estimate)[mine]
    either_axes = (document.format == "bundler") != (reference.format == "bundler")
    metrics = _rotation_errors(estimate.rot[mine], truth.rot[theirs], component, either_axes)
    figures = {"nodes": len(pairs), "components": len(np.unique(component)), **vars(metrics)}
    if estimate.position is not None and truth.position is not None:
        figures |= _position_errors(estimate.position[mine], truth.position[theirs], component)
    report(figures | {"matched_by": key}, args.json)
    return 0
