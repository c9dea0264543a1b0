"""How the search treats each graph. This is the solver's one place that asks whether a graph is correlated."""

from dataclasses import dataclass

from torch import Tensor

from ..evidence import Rating
from ..fit import Estimate
from ..linalg.segments import take
from .plan import Plan
from .search.failure_rates import failure_rate_factor


@dataclass(frozen=True)
class Strategy:
    plan: Plan

    # For each edge:
    vote_weight: Tensor  # Its weight in the score.
    spectral_weight: Tensor  # In a spectral start. A few cycles would only vouch for outliers that agree.
    readings: Tensor  # See `Reliability`,
    strong: Tensor  # likewise.

    # For each graph:
    few_cycles: Tensor  # They rate few edges, and a heavy tail would have many optima.
    restarts_in_doubt: Tensor  # A significant answer with many doubtful nodes gets further starts.
    contracts: Tensor  # The contraction move is worth its time.
    steps_once: Tensor  # One step of least squares is enough after a small move.
    counts_losses: Tensor  # Edges that a move lets go of count as progress too.
    drops_misplaced: Tensor  # The search goes on without the edges whose translation is wrong.
    cross_checks: Tensor  # The flags take further tests.

    def select_graphs(self, chosen: Tensor, edges: Tensor) -> "Strategy":
        """That of the graphs in the mask `chosen` (G), whose edges have the positions `edges`."""
        _, *tensors = vars(self).values()
        return Strategy(self.plan, *(take(x, edges) for x in tensors[:4]), *(x[chosen] for x in tensors[4:]))


def choose_strategy(start: Estimate, rating: Rating, plan: Plan) -> Strategy:
    """From the `rating`, and from the edges that the first `start` rejects."""
    correlated, vote_weight = rating.reliability.correlated, rating.vote_weight
    few_cycles = rating.cycles.scarce & ~start.problem.is_dense  # On a dense graph few of them are sampled.
    if "failure rates" not in plan.skip:
        vote_weight = vote_weight * failure_rate_factor(start, rating.odometry)
    return Strategy(
        plan,
        vote_weight,
        rating.spectral_weight.masked_fill(take(few_cycles, start.problem.graph.edge_batch), 1),
        rating.reliability.readings,
        rating.reliability.strong,
        few_cycles=few_cycles,
        restarts_in_doubt=~correlated,  # Where wrong edges agree, the score limits the answer and the start does not,
        contracts=~correlated & ~start.problem.is_dense,  # the cycles between parts mislead,
        steps_once=~correlated & ~start.problem.path_like,  # weights span decades, as cycles' lengths do on a path,
        counts_losses=correlated,  # a right move may give up many edges for a few,
        drops_misplaced=~correlated,  # positions are less sure than rotations,
        cross_checks=correlated & (plan.layer is None),  # and closed cycles prove little.
    )
