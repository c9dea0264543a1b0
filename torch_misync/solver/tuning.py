"""Every tuned constant of the solver, with its reason. docs/benchmarks.md says on which data they were chosen.

A *misfit* is 2 − 2 cos θ, about θ², for a residual angle θ. Numerical safeguards, such as floors under divisions,
are not tuning and stay beside their code. Constants that end in _ODDS are log-odds, and those in _LEAD
log-likelihood ratios.
"""

import math

# The noise model (noise.py). It is fitted on a grid of these values.

LARGEST_SIGMA = math.radians(40)  # Wider noise cannot be told from uniform rotations.
SIGMA_STEPS = 56  # Of 2^¼ each, down to 0.003°.
SMALLEST_SIGMA = LARGEST_SIGMA / 2 ** ((SIGMA_STEPS - 1) / 4)
TAILS = (1.0, 2.0, 4.0, 8.0, 32.0)  # Student's ν, from Cauchy to nearly Gaussian.
LOG_ODDS = tuple(range(-9, 7))  # Of right over wrong. A cycle is right far less often than an edge.
NEAR_MISS_SHARES = (0.0, 0.3, 0.8)  # Of the wrong edges, those that crowd near the truth.
NEAR_MISS_ANGLE = math.radians(5)  # Above this, near misses are spread evenly over the angle's logarithm.
# A fit wider than WIDE_SIGMA gives way to a peak that is SHARPER times narrower, if that adds this log-likelihood.
WIDE_SIGMA, SHARPER, SHARP_PEAK_LEAD = math.radians(4), 5, 25
SHARP_PEAK_TAIL, SHARP_PEAK_ODDS = 2.0, (-6, 0)  # The peaks that are tried.
COPIED_SHARE = 0.02  # Allowed to fit exactly in every model, lest copied edges pass for the only right ones.
# The log-prior decides among models that few residuals cannot tell apart. It prefers light tails, right edges,
# noise of about a degree, and uniform wrong edges.
PRIOR_PER_LOG_TAIL = 0.3
PRIOR_PER_LOG_SHARE = 0.5
PRIOR_PER_LOG_SIGMA = -0.01
PRIOR_OF_NEAR_MISSES = -4.0
# Heavy tails, taken at their word, let a few lucky edges pin each node. The final fit multiplies the variance by
# 1 + WIDENING / ν, up to MOST_WIDENING.
WIDENING, MOST_WIDENING = 4, 3
# An edge is no inlier if it is this far off, and also this many ν σ² out, where a heavy tail all but ignores it.
IGNORED_ANGLE, IGNORED_VARIANCES = math.radians(5), 300
FLAT_TOP = 4  # Times (dof + 1) σ²: the misfit up to which weights are equal while the noise is being fitted.

# What the user says of each edge (problem.py).

MOST_TEMPERED_WEIGHT = 3  # Cycles can overrule `edge_weight`: as evidence it counts by its root, up to this.
TRUSTED = 1e4  # The log-odds, and the vote, of a trusted edge: more than all others together.

# Short cycles (cycles.py).

CYCLE_BUDGET = 30_000  # Walks per graph: about a hundredth of a second.
LEAST_FAN = 8  # Edges per node that walks use, however large the graph.
MOST_WINDOW = 32  # Walks between the same two nodes that one walk is paired with.
INFORMATIVE_LEAD = 5  # The log-likelihood over chance from which closures are used.
BELIEF_ROUNDS = 3  # Of belief propagation. Cycles overlap, so more rounds count evidence twice.
BELIEF_RANGE = (1e-4, 0.97)  # No edge is so sure that an open cycle condemns the others.
MOST_CYCLE_EVIDENCE = 12  # The log-likelihood ratio that one cycle may give.
MOST_PRIOR_ODDS = 2  # A high share of closed cycles does not vouch for an edge that lies on none.
CYCLE_TAIL = 8  # The largest ν used for closures, whose lengths and precisions are mixed.
# An edge is well supported if it closes this many triangles, beyond chance and this many of its standard deviations.
SUPPORT_COUNT, SUPPORT_SIGMAS = 1.5, 4
CLOSED_ANGLE = math.radians(10)  # For this test a cycle closes within the noise or this: mistakes repeat loosely.
OPEN_REACHES = 6  # It is open beyond this many times that misfit.
PRIOR_CLOSED = 20  # Closed cycles that every graph is credited with, so that a few open ones prove little.

# Reliability (reliability.py, triangles.py). A graph's wrong edges are *correlated* if they agree with each other.

CONTRADICTION = 1e-4  # From this share of open cycles among well-supported edges. Independent ones give none.
FEW_WEDGES = 30_000  # Up to this many, overlap is cheap enough to break ties in any graph.
MANY_WEDGES = 250_000  # Beyond this, all pairs of over 115 nodes, overlap costs more than the rest of the search.
PLAIN_CONTRADICTION = 0.08  # Takes the place of CONTRADICTION beyond MANY_WEDGES.
TRIANGLE_BUDGET = 2e6  # Wedges per graph, beyond which they are sampled.
PEAK_WIDTH = 0.5  # The unit of closure, over the mean misfit of the sharp peak.
CLOSURE_WIDTHS = (1, 3, 9)  # In that unit. Right triangles close more tightly than those that repeat a mistake.
TRANSLATION_WIDTH = 0.7  # The unit of closure in translation, over the typical miss of triangles that close.
METRIC_CLOSURE = 0.25  # Translations are metric if that miss is under this share of the sides.
MISS_HALVINGS = 2  # If not, wrong edges may be most of them: the better half is tried, this many times.
COPIED_CLOSURE = math.radians(0.003)  # A tighter triangle is taken for copied edges, unless the graph is noise-free.
NOISE_FREE = math.radians(0.03)  # A graph whose closures peak more narrowly may be noise-free.
GENUINE_SIGMA = (math.radians(0.06), math.radians(3))  # It is not, if its inexact cycles show noise in this range.
OVERLAP_PRIOR = 0.03  # Closed triangles that each edge of a correlated graph is credited with; 1 in other graphs.
NEARNESS_POWER = 0.5  # In a second pass neighbours count by their overlap to this power, so far ones do not dilute.
LENGTH_POWER = 0.2  # Scans that are close are matched more reliably.
SHORTEST_LENGTH = 0.1  # Of the mean translation. Shorter ones gain no more reliability.
TIME_CONTRAST = (1.2, 1.8)  # How many times more consecutive edges overlap than distant ones: order is unused, or used.
GAP_OFFSET, GAP_POWER = 4, 3.5  # The offset lets gaps of 2 and 3 outvote a wrong consecutive edge.
FAR_GAP = 16  # Beyond this all edges are loop closures, and equally reliable.
LEAST_RELIABILITY = 1e-7  # Of the graph's best. Keeps least squares well conditioned.
STEEP_POWER = 6  # In a correlated graph vote weights are this power of reliability, so the best edges decide.
MILD_POWER = 0.3  # Elsewhere a plain count is best, and reliability only breaks ties.
FIT_POWER = 0.7  # For least squares in a correlated graph. Equal weights let near misses bend the answer.
MANY_WRONG = 0.15  # Below this share of wrong edges that power falls in proportion.
WEAK_EDGE_NOISE, WEAK_EDGE_SIGMA = 10, math.radians(1)  # There σ is taken as this many times the peak's, up to this.
RELIABILITY_STEPS = 4  # Per factor of 2.

# Vote weights (votes.py).

THIN_DEGREE = 6  # A graph of lower mean degree may be a robot's path with loop closures.
PATH_ROUNDS = 10  # Of belief propagation for the path: enough for it to settle.
PATH_SLACK = 0.01  # How likely a node is to have another number of path edges than two.
PATH_BONUS = 1  # The extra vote of an edge that is surely on the path: enough to break a tie.
CLASSES = 8  # Per property, for the failure rates.
PRIOR_FAILURES = 3  # Every class starts with these at the graph's rate, so that chance does little for a small one.
RARER_FAILURES = 1.5  # A class must fail this many times less often than the graph to gain votes.

# The score (score.py).

NOISE_REACH = 6  # An edge is half satisfied at about (dof + this) σ².
# Beside the core, two faint tails favour crowded places. One serves heavy tails. The other, of a fixed width,
# puts a node whose edges all disagree on the most central of them.
NEAR_TAIL_SHARE, NEAR_TAIL_WIDTH = 0.3, 16
FAR_TAIL_SHARE, FAR_TAIL_MISFIT = 0.06, 0.3
SATISFIED = 0.4  # The `inlier_score` from which an edge proposes no move.
REAL_CHANGE = 0.1  # Smaller changes of it are refinement, and do not count when answers are compared.

# Starts (starts.py).

MOST_SUPPORT = 4  # Log-odds beyond this only count how many edges agree, right or wrong.
VOTES_IN_TREE = 4  # Log-odds that the spanning tree gives for a factor of e in votes.
SPECTRAL_ODDS = 3  # The cycles' log-odds are clamped to this before they become the layer's weights.
SPECTRAL_TOLERANCE = 0.02  # A start needs the basin only.
MIDDLE_ORDER = 4  # Tried between order 1 and `lmax`.
# An order with blocks of size m costs (edges + 4 nodes) m³. These limit that cost, for orders above 1.
LIGHT_WORK = 1e6  # Spent without looking at the triangles first: about a tenth of a second.
SPECTRAL_WORK = 2e7  # The usual limit: about a second.
THOROUGH_WORK = 2e8  # For effort="thorough", while no candidate beats chance.
TELLING_TRIANGLES = 30  # Closed ones that a barely solvable graph must expect, for their absence to end all hope.
TREE_DRIFT = 4  # Residuals along a spanning tree have about this many times an edge's variance.

# Moves (cluster_moves.py, contraction.py).

PROPOSALS = 48  # Rejected cut edges that a cluster tries, at most.
INERTIA = 1.01  # A cluster moves for this many times its present votes.
HOLDS_CLUSTER = 0.2  # Clusters grow along edges of this `inlier_score`.
PART_BENDING = 16  # Rigid parts bend, so cycles through them have this many times their edges' variance.
PART_TAIL = 2  # The largest ν for cycles through rigid parts: bending makes heavy tails.
PART_BUDGET, PART_BUDGET_PER_PART = 20_000, 50  # Walks.
PART_ODDS = (-1, 0)  # The range of the prior log-odds of an edge between parts: no likelier right than wrong.
KEEP_ACCEPTED = 0.1  # Log-odds that break a tie for the edge that is in use.

# The search (search.py).

ROUNDS, FAST_ROUNDS = 16, 2  # Of moves, at most.
PASSES, NARROWER = 3, 1.5  # The rounds start over, up to this often, when σ has fallen by this factor after them.
WIDER = 8  # On a path they also do when it has risen by this one.
LEAST_PROGRESS, LEAST_PROGRESS_SHARE = 0.5, 2e-4  # Edges newly satisfied, for another round.
REFIT_SHARE = 0.02  # The noise is fitted again after this share of the edges became satisfied.
# A graph gets further starts if this share of its nodes has an alternative place this far away, or if this share
# is weakly connected.
AMBIGUOUS_SHARE, AMBIGUOUS_ANGLE, WEAKLY_CONNECTED_SHARE = 0.08, math.radians(30), 0.25

# Readmission (readmission.py).

SLIP_ANGLE = math.radians(40)  # The most by which a cycle of right edges is taken to miss.
TYPICAL_SLIP = math.radians(18)  # The most for the geometric mean of those misses, and so for a lone one.
SLIP_VARIANCES = 100  # Beyond this many σ² a heavy tail has let go of an edge, even if it is not rejected.
SLIP_ABSORBED = 0.35  # Least squares must leave at most this share of that on the edge, so the cycle is long.
SLIP_EXCESS = 0.6  # Near rejected edges must be this many per far one: twice what chance gives in the plane.

# Priors and gravity (driver.py, gravity.py).

NOISIER_PRIORS = 2  # The search runs again if the priors prove this many times as noisy as the edges.
GRAVITY_ODDS = 2  # The log-odds that a node's gravity is right, before its edges are heard.
MOST_GRAVITY_BELIEF = 0.999  # So that an edge which gravity condemns can still win with many cycles behind it.
CONDEMNED = 0.1  # An edge that gravity gives less probability holds nothing together while parts are turned upright.
DOWN_WIDTHS = (1, 1, 0.5, 0.5, 0.25, 0.25, 0.12, 0.12, 0.06, 0.06)  # Of the narrowing kernel that finds down, in rad.

# Translations (positions.py). Lengths are in units of the graph's typical translation, its upper quartile.

FULL_SHARE = 0.1  # With this share of all possible edges a graph has only short cycles.
CLOSE_MISS = 0.1  # In a graph with only short cycles, the edges that an L1 fit misses by less are accepted at once.
CONSECUTIVE_ODDS = 20  # Puts the edges between consecutive captures into the first tree, before nearly all others.
# An edge is misplaced if it misses by GROSS_SIGMAS times the predicted error, and also by more than SLIGHT_MISS plus
# DRIFT_PER_STEP for each edge on the way round. Drift adds up linearly.
GROSS_SIGMAS, SLIGHT_MISS, DRIFT_PER_STEP = 8, 0.4, 0.03
PROPAGATION_SAMPLES = 4  # Simulated errors of the rotations, for that prediction. A rough figure is enough.
LEAST_ACCEPTANCE = 0.01  # Of the weight of an edge that fits, for one that was only just accepted.
FIRST_SIGMAS = (1.5, 2, 3, 4)  # Edges that miss by less are accepted before the others.
GROWTH_ROUNDS = 30  # Of accepting further edges into a layout, at most.
MOST_RELATIVE_VARIANCE = 400  # As far as κ, which is stated for the rotation, is taken to hold for the translation.
STRETCH = 32  # Captures. The loop closures between two such stretches share one vote.
ODOMETRY_BONUS = 0.45  # For lying on the path, and again for being consecutive: enough to outvote one edge, not two.
MISS_FLOORS = (1, 0.3, 0.1, 0.03, 0.01, 0.01, 0.01, 0.01)  # Under the misses in the steps to their least sum.
LEAST_VOTE = 1e-4  # Of the graph's best, in those steps. Keeps least squares well conditioned.
DISPUTE_MISS = 0.05  # A second layout disputes a misplaced edge if it leaves under this share of its miss.
RULED_OUT = 1e-30  # The factor on a misplaced edge's vote.
PRECISE_SIGMA = 0.05  # Under this noise, a layout that all edges fit needs no second try.
METRIC_SIGMA = 0.2  # Translations are not metric if their noise is larger.
METRIC_SHARE = 0.3  # Of the cycles, that must close in position for translations to be metric.
PRIOR_METRIC = 2  # Cycles that every graph is credited with in that test.
SAME_LENGTH, DIRECTION_SIGMA = 0.01, 0.03  # Translations that are all this near one length need this little noise.
POSITION_SIGMAS, POSITION_ROUNDS = 4, 2  # The scale and the steps of the Cauchy loss under which positions are fitted.

# The final fit (fit.py, polish.py).

CALIBRATION_ROUNDS = 8  # Of fitting the noise of edges, priors and gravity. Each goes a part of the way.
FEW_CYCLES = 2.5  # With less redundancy, a tail cannot be told from the core, and the search's verdict on edges stands.
VARIANCE_STEPS = 4  # Per factor of 2.
LEAST_FREEDOM = 0.1  # The redundancy from which residuals show a noise at all.
LEAST_INFORMATION = 1e-7  # On any axis, as a share of the trace. Keeps least squares well conditioned.
COARSE_TOLERANCE = 0.03  # Of σ: a large graph may stop at steps this short.
COARSE_AFTER_WORK = 5e4  # The edges × steps after which COARSE_TOLERANCE applies.

# Flags (diagnostics.py, ambiguity.py).

ELSEWHERE = math.radians(10)  # Answers closer than this count as the same.
ELSEWHERE_VARIANCES = 25  # Answers within this many σ² also count as the same.
ALTERNATIVE_SHARE = 0.7  # A place with this share of the present one's support is a serious alternative.
# Rejected edges that agree dispute a large cluster's place if they have DISPUTE_SHARE of its support, want it
# DISPUTE_ANGLE away, and outnumber chance by DISPUTE_COUNT (one always agrees with itself) plus DISPUTE_SIGMAS.
DISPUTE_SHARE, DISPUTE_ANGLE, DISPUTE_COUNT, DISPUTE_SIGMAS = 0.3, math.radians(30), 1.5, 5
BEST_EDGE_SHARE = 1.0  # In a correlated graph it is enough that their heaviest vote matches the heaviest kept one.
LARGE_CLUSTER = 0.05  # Of its component, and over two nodes.
TIE_MARGIN = 0.15  # Two candidates tie if their margin is under this share of the score on which they differ.
CLEAN_SIGMA = math.radians(20.1)  # A graph without rejected edges passes up to this noise.
# The further tests in a correlated graph. The first three bound an alternative's support over the present place's.
SUPPORT_IGNORING_TIME = 120  # When the capture order was used, and is ignored on trial.
SUPPORT_TRUSTING_TIME = 10  # When it is trusted fully on trial.
SUPPORT_WITHOUT_TIME = 0.5**STEEP_POWER  # When it played no part: the support of edges half as reliable.
WEAK_OVERLAP = (0.05, 0.15)  # A weak edge's overlap over the typical node's best, with and without the capture order.
LENIENT_SIGMA, LENIENT_STEPS = math.radians(8), 5  # The scale and the steps of a fit that lets near misses pull.
DRIFT_ANGLE = math.radians(6)  # A node that this fit turns further has drifted.
MEDIAN_STEPS = 6  # For the median turn, which is needed to a fraction of that.
