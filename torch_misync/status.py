"""Why a graph has not converged. A status is the sum of its causes."""

from collections.abc import Iterable

UNSETTLED, CHANCE, NO_EDGE, EIGENSOLVER, FIXED_STEPS = (1 << bit for bit in range(5))

THOROUGH = "effort='thorough'"

_MESSAGES = {
    NO_EDGE: "no edge is usable, as each has the weight or precision 0; give some a positive one",
    CHANCE: (
        "no answer was found that fits better than chance; check that the edges are R_iᵀ R_j, "
        "add edges, weights or the order of capture, or try " + THOROUGH
    ),
    UNSETTLED: (
        "the fit stopped short of its tolerance, so the answer and its gradients are approximate; "
        "raise the tolerance, or solve again with this answer as the initial one"
    ),
    EIGENSOLVER: (
        "the eigensolver stopped short of its tolerance, so the answer and its gradients are approximate; "
        "raise `tolerance`, or use eigensolver='eigh'"
    ),
    FIXED_STEPS: "the static layer's fixed steps were not enough, so the answer is approximate; try static=False",
}


def explain(statuses: Iterable[int]) -> list[str]:
    """For each status: its causes, and what to try."""
    return [". Also, ".join(text for cause, text in _MESSAGES.items() if x & cause) or "converged" for x in statuses]
