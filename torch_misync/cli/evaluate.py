"""`misync evaluate`."""

from argparse import Namespace

import numpy as np
import torch

from ..analysis import evaluate
from ..analysis.network import listing_of
from ..errors import InputError
from ..io.document import Document, Poses
from ..io.formats import load, poses_of
from .console import notify, report


def _components(document: Document, poses: Poses) -> np.ndarray:
    """As the file states them, or as its edges imply."""
    if poses.component is not None:
        return poses.component
    if not len(document.rot):
        return np.zeros(len(poses.ids))
    return listing_of(document.to_data()).graph.component.numpy()[document.places(poses.ids)]


def run(args: Namespace) -> int:
    document = load(args.estimate, args.max_bytes)
    estimate, truth = poses_of(document), poses_of(load(args.reference, args.max_bytes))
    if estimate.rot.shape[1] != truth.rot.shape[1]:
        raise InputError(
            f"{args.estimate} is {estimate.rot.shape[1]}-D, but {args.reference} is {truth.rot.shape[1]}-D"
        )
    place = {node: k for k, node in enumerate(truth.ids)}
    pairs = [(k, place[node]) for k, node in enumerate(estimate.ids) if node in place]
    if not pairs:
        raise InputError(f"{args.estimate} and {args.reference} have no id in common")
    if len(pairs) < max(len(estimate.ids), len(place)):
        notify(f"compared the {len(pairs)} ids that both have, of {len(estimate.ids)} estimated and {len(place)} known")
    mine, theirs = map(list, zip(*pairs))
    component = _components(document, estimate)[mine]
    metrics = evaluate(*map(torch.from_numpy, (estimate.rot[mine], truth.rot[theirs], component)))
    report({"nodes": len(pairs), "components": len(np.unique(component)), **vars(metrics)}, args.json)
    return 0
