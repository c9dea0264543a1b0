"""`misync evaluate`."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import torch

from ..analysis import Metrics, evaluate
from ..analysis.metrics import position_error
from ..analysis.network import listing_of
from ..conventions.poses import Side, better_conventions, to_homogeneous
from ..errors import InputError
from ..groups import group_of
from ..inputs import PlainData
from ..inputs.attributes import SYMMETRY_ATTRIBUTES
from ..inputs.symmetry import node_groups
from ..io.assemble.matching import match
from ..io.document import Document, Poses
from ..io.reading import read_poses
from ..io.registry import FORMATS
from .console import notify, report
from .doubts import option_for
from .shared import tell_notices

_ALWAYS_SPATIAL = [format.name for format in FORMATS if not format.has_plane]
Sides = tuple[Side, Side]  # The estimate and the reference.


def _components(document: Document, poses: Poses) -> np.ndarray:
    """As the file states them, or as its edges imply."""
    if poses.component is not None:
        return poses.component
    if not len(document.rot):
        return np.zeros(len(poses.ids))
    return listing_of(PlainData(**document.attributes())).graph.component.numpy()[document.places(poses.ids)]


def _in_space_of(poses: Poses, other: Document) -> Poses:
    """Planar poses are put in space if the `other` file's format has no plane."""
    if poses.rot.shape[1] == 3 or other.format not in _ALWAYS_SPATIAL:
        return poses
    position = None if poses.position is None else np.pad(poses.position, ((0, 0), (0, 1)))
    return replace(poses, rot=to_homogeneous(poses.rot, None)[:, :3, :3], position=position)


def _side(poses: Poses, rows: list[int]) -> Side:
    return Side(poses.rot[rows], poses.convention, None if poses.position is None else poses.position[rows])


def _rotation_errors(estimate: Side, truth: Side, component: np.ndarray) -> Metrics:
    return evaluate(*map(torch.from_numpy, (estimate.rot, truth.rot, component)))


def _with_bundler_turned(sides: Sides, which: int, component: np.ndarray) -> Sides:
    """Side `which` is Bundler's. The other may have its camera axes, as from 1DSfM's edges, or else COLMAP's."""
    rot, read, position = sides[which]
    assert read is not None
    poses = Poses([], rot, convention=read).read_as(read.changed("opengl"))
    side = Side(poses.rot, poses.convention, position)
    turned = (sides[0], side) if which else (side, sides[1])
    if _rotation_errors(*turned, component).mean_deg >= _rotation_errors(*sides, component).mean_deg:
        return sides
    notify("Bundler's cameras were turned to look along +z, as COLMAP's do, since that fits better")
    return turned


def _tell_conventions(args: Namespace, sides: Sides, component: np.ndarray) -> None:
    for number, change in enumerate(better_conventions(*sides, component)):
        found = [(subject, words) for subject, words in zip(("estimate", "reference"), change) if words]
        files = " and ".join(f"{getattr(args, x)} is read as {' and '.join(words)}" for x, words in found)
        options = " ".join(option_for(x, getattr(args, f"{x}_convention"), words) for x, words in found)
        notify(f"warning: the poses fit {'as well' if number else 'far better'} if {files}; for that, give {options}")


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
    document, estimate = read_poses(args.estimate, args.max_bytes, args.estimate_convention)
    reference, truth = read_poses(args.reference, args.max_bytes, args.reference_convention)
    for file in (document, reference):
        _refuse_symmetric(file)
        tell_notices(file)
    estimate, truth = _in_space_of(estimate, reference), _in_space_of(truth, document)
    if estimate.rot.shape[1] != truth.rot.shape[1]:
        raise InputError(
            f"{args.estimate} is {estimate.rot.shape[1]}-D, but {args.reference} is {truth.rot.shape[1]}-D"
        )
    pairs, key = match(document, estimate, reference, truth)
    if not pairs:
        raise InputError(f"{args.estimate} and {args.reference} have no {key} in common")
    if len(pairs) < max(counts := (len(estimate.ids), len(truth.ids))):
        notify(f"compared the {len(pairs)} {key}s that both have, of {counts[0]} estimated and {counts[1]} known")
    for file in (x for x in (document, reference) if x.only_names and key != "name"):
        notify(f"only {file.source.name} has names, so its poses count from 0 in the natural order of those")
    mine, theirs = map(list, zip(*pairs))
    component = _components(document, estimate)[mine]
    sides = _side(estimate, mine), _side(truth, theirs)
    bundler = [x.format == "bundler" for x in (document, reference)]
    if sum(bundler) == 1 and "open" not in f"{args.estimate_convention} {args.reference_convention}".lower():
        sides = _with_bundler_turned(sides, bundler.index(True), component)
    _tell_conventions(args, sides, component)
    metrics = _rotation_errors(*sides, component)
    figures = {"nodes": len(pairs), "components": len(np.unique(component)), **vars(metrics)}
    if estimate.position is not None and truth.position is not None:
        figures |= _position_errors(estimate.position[mine], truth.position[theirs], component)
    report(figures | {"matched_by": key}, args.json)
    return 0
