"""`misync evaluate`."""

from argparse import Namespace
from dataclasses import replace

import numpy as np
import torch

from ..analysis import Metrics, evaluate
from ..analysis.metrics import position_error
from ..analysis.network import listing_of
from ..conventions.mount import FIT, Mount
from ..conventions.poses import Change, Side, best_mount, better_conventions, to_homogeneous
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
from .doubts import reading_and_options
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


def _is_short(mount: Mount | None, truth: Side) -> bool:
    """Whether its lever arm is clearly there, and far shorter than the path: from a thousandth to a tenth of that."""
    if mount is None or truth.position is None:
        return False
    return bool(1e-3 < np.linalg.norm(mount.lever) / np.linalg.norm(np.nanstd(truth.position, 0)).clip(1e-300) < 0.1)


def _tell_conventions(args: Namespace, sides: Sides, component: np.ndarray) -> None:
    changes = better_conventions(*sides, component)
    for number, change in enumerate(changes):
        if number and change.first == change.second and _is_short(changes[0].mount, sides[1]):
            notify("inverting both files would fit as well, but their worlds' origins would be just a lever arm apart")
            continue
        mine = reading_and_options(Change([], change.first), "estimate", args.estimate_convention)
        theirs = reading_and_options(change, "reference", args.reference_convention)
        found = [(file, *told) for file, told in ((args.estimate, mine), (args.reference, theirs)) if told[0]]
        files, options = " and ".join(f"{x} is read as {way}" for x, way, _ in found), " ".join(x[2] for x in found)
        notify(f"warning: the poses fit {'as well' if number else 'far better'} if {files}; for that, give {options}")


def _mounted(sides: Sides, component: np.ndarray, stated: str) -> tuple[Sides, Mount]:
    """With the reference as the poses of the camera, whose mount is `stated`."""
    estimate, (rot, _, position) = sides
    mount = best_mount(*sides, component) if stated.lower() == FIT else Mount.parse(stated).in_dimension(rot.shape[1])
    if mount is None:
        raise InputError("fitting a mount takes at least three poses; give its numbers instead")
    return (estimate, Side(rot @ mount.rot, None, None if position is None else position + rot @ mount.lever)), mount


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
        kind = "frame" if key == "order" else key
        notify(f"compared the {len(pairs)} {kind}s that both have, of {counts[0]} estimated and {counts[1]} known")
    for file in (x for x in (document, reference) if x.only_names and key != "name"):
        notify(f"only {file.source.name} has names, so its poses count from 0 in the natural order of those")
    mine, theirs = map(list, zip(*pairs))
    component = _components(document, estimate)[mine]
    sides = _side(estimate, mine), _side(truth, theirs)
    bundler = [x.format == "bundler" for x in (document, reference)]
    if sum(bundler) == 1 and "open" not in f"{args.estimate_convention} {args.reference_convention}".lower():
        sides = _with_bundler_turned(sides, bundler.index(True), component)
    mount = None
    if args.reference_mount:
        sides, mount = _mounted(sides, component, args.reference_mount)
    _tell_conventions(args, sides, component)
    metrics = _rotation_errors(*sides, component)
    figures = {"nodes": len(pairs), "components": len(np.unique(component)), **vars(metrics)}
    if sides[0].position is not None and sides[1].position is not None:
        figures |= _position_errors(sides[0].position, sides[1].position, component)
    if mount is not None:
        figures |= {"mount_deg": mount.degrees, "mount": ",".join(f"{x:.6f}" for x in mount.numbers)}
    report(figures | {"matched_by": key}, args.json)
    return 0
