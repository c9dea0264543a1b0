"""What the commands say of an answer that is in doubt."""

from typing import Any

import numpy as np
import torch

from ..conventions import Convention
from ..conventions.mount import FIT
from ..conventions.poses import Change, Side, better_for_priors
from ..conventions.solved import answers_to_compare
from ..groups import group_of
from ..inputs import check_graph
from ..io.document import Document
from ..solver import Solution
from ..status import THOROUGH
from .console import notify

_RIVALS_TOLD, _RUNS_TOLD = 3, 6  # In a warning. `--json` lists all.


def rivals(solution: Solution, document: Document) -> list[dict[str, Any]]:
    """Each rival answer, with the nodes by their ids, or by their names if the file has no ids."""
    if solution.node_rival is None or solution.rival_turn is None or solution.rival_edges is None:
        return []
    ids, index = document.numbering
    called, group = document.node_names() if document.only_names else ids.tolist(), group_of(document.rot.shape[1])
    vectors = group.log(group.from_matrix(solution.rival_turn)).T.rad2deg()

    def ends(edge: int) -> list[Any] | None:
        return None if edge < 0 else [called[node] for node in index[:, edge]]

    return [
        {
            "nodes": [called[node] for node in torch.where(solution.node_rival == number)[0].tolist()],
            "turn_deg": float(vector.norm()),
            "rotation_vector_deg": vector.tolist(),
            "edge_for": ends(supporting),
            "edge_against": ends(opposing),
        }
        for number, (vector, (supporting, opposing)) in enumerate(zip(vectors, solution.rival_edges.tolist()))
    ]


def _in_runs(nodes: list[Any]) -> str:
    """Such as "3, 7 to 12"."""
    runs: list[list[Any]] = []
    for node in nodes:
        if runs and isinstance(node, int) and node == runs[-1][-1] + 1:
            runs[-1][1:] = [node]
        else:
            runs.append([node])
    return ", ".join(" to ".join(map(str, run)) for run in runs[:_RUNS_TOLD]) + ", ..." * (len(runs) > _RUNS_TOLD)


def _describe(rival: dict[str, Any]) -> str:
    edges = {side: rival[f"edge_{side}"] for side in ("for", "against")}
    options = [f"--trust-edge {edge[0]} {edge[1]} decides {side} that" for side, edge in edges.items() if edge]
    nodes = f"node{'s' * (len(rival['nodes']) > 1)} {_in_runs(rival['nodes'])}"
    return "; ".join([f"{nodes} could be turned by {rival['turn_deg']:.0f} degrees", *options])


def _tell_ambiguity(solution: Solution, document: Document) -> None:
    notify(
        f"warning: the answer is ambiguous: {int(solution.node_doubtful.sum())} of {len(solution.rotations)} "
        "nodes are doubtful, as the edges would also allow them another orientation. To settle it, number "
        "the nodes in the order of capture, give translations or edge weights, add edges to those nodes, or "
        "pass --trust-odometry if the edges between consecutive ids are right"
    )
    if found := rivals(solution, document):
        shown = f"the largest {_RIVALS_TOLD} of {len(found)} rivals" if len(found) > _RIVALS_TOLD else "each rival"
        notify(f"for {shown}, check one of its two edges, or measure that pair again, and trust the one that is right:")
        for rival in found[:_RIVALS_TOLD]:
            notify(f"  {_describe(rival)}")


def option_for(subject: str, stated: str, words: list[str]) -> str:
    """The option that changes the `subject`'s convention by `words`, and keeps what else the user has `stated`."""
    given = Convention("", None, "").changed(stated).changed(",".join(words))
    return f"--{subject}-convention {','.join(filter(None, given))}"


def reading_and_options(change: Change, subject: str, stated: str) -> tuple[str, str]:
    """In words, and as options: how the `change` reads its second side, of which the user has `stated` a convention."""
    ways, options = list(change.second), [option_for(subject, stated, change.second)] if change.second else []
    if change.mount is not None:
        lever = np.linalg.norm(change.mount.lever)
        mount = f"a constant mount of {change.mount.degrees:.1f} degrees"
        mount += f" and a lever arm of {lever:.3g}" if lever else ""
        ways.append(f"the poses of a body that carries the camera on {mount}")
        options.append(f"--{subject}-mount {FIT}")
    return " and ".join(ways), " ".join(options)


def tell_convention_of_priors(solution: Solution, document: Document, stated: str) -> None:
    if "node_prior" not in document.node_values:
        return
    rot = document.per_node(document.node_values["node_prior"])
    if (kappa := document.node_values.get("node_prior_kappa")) is not None:
        rot[document.per_node(kappa) == 0] = np.nan
    index, measured = map(torch.from_numpy, (document.numbering[1], document.with_choice(solution.edge_choice).rot))
    listing = check_graph(index, measured, num_nodes=len(rot), merge=False)
    component = listing.graph.component.numpy()
    answers = answers_to_compare(listing, solution.rotations, solution.edge_inlier)
    if changes := better_for_priors(answers, Side(rot, document.prior_convention or Convention()), component):
        ways, options = zip(*(reading_and_options(change, "priors", stated) for change in changes))
        remedy = f"give {' or '.join(options)}" if document.prior_convention else "convert them"
        notify(f"warning: the priors fit far better when read as {', or as '.join(ways)}; if they are, {remedy}")


def status(solution: Solution, document: Document) -> int:
    """The exit status, after a word on standard error if the answer is in doubt."""
    for name, precision in (("prior", solution.prior_precision), ("gravity", solution.gravity_precision)):
        if precision is not None and not precision.any():
            notify(f"warning: no node's {name} was accepted; check its convention, and that the world's down is −z")
    if solution.converged:
        if solution.ambiguous:
            _tell_ambiguity(solution, document)
        return 0
    notify(f"warning: {solution.message[0].replace(THOROUGH, '--effort thorough')}; do not rely on this answer")
    return 3
