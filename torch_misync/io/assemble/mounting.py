"""Priors of a body that carries the camera."""

import warnings
from dataclasses import replace

import numpy as np

from ...conventions.mount import FIT, Mount
from ...conventions.poses import Side, best_mount
from ...inputs import PlainData
from ...pyg import solve
from ..document import Document


def _fitted(document: Document) -> Mount:
    """Against the answer without the priors."""
    attributes = {name: x for name, x in document.attributes().items() if not name.startswith("node_prior")}
    with warnings.catch_warnings(action="ignore"):  # Solving with the priors gives them again.
        solution = solve(PlainData(**attributes))
    prior = document.per_node(document.node_values["node_prior"])
    known = np.isfinite(prior).all((1, 2))
    sides = Side(solution.rotations.numpy()[known], None), Side(prior[known], None)
    if prior.shape[1] == 2 or (mount := best_mount(*sides, solution.component.numpy()[known])) is None:
        raise document.source.error("needs three priors in space that edges join, to fit their mount; give its numbers")
    numbers = ",".join(f"{x:.5f}" for x in mount.numbers[3:])
    document.source.notices.append(
        f"the priors' mount was fitted: {mount.degrees:.1f} degrees, qx,qy,qz,qw = {numbers}"
    )
    return mount


def with_mounted_priors(document: Document, stated: str) -> Document:
    """With the priors as those of the camera, whose mount is `stated`."""
    if (given := document.node_values.get("node_prior")) is None:
        raise document.source.error(
            "has no rotations among its priors, so priors_mount (--priors-mount) does not apply"
        )
    mount = _fitted(document) if str(stated).lower() == FIT else Mount.parse(stated).in_dimension(document.rot.shape[1])
    values = document.node_values | {"node_prior": given._replace(values=given.values @ mount.rot)}
    return replace(document, node_values=values)
