import math

import pytest
import torch
from helpers import turns, uniform

from torch_misync import InputError
from torch_misync.analysis import evaluate, node_errors


def test_the_gauge_is_free_in_each_component(dim):
    truth, component = uniform(10, dim), torch.arange(10) // 6
    estimate = uniform(2, dim, 5)[component] @ truth
    assert evaluate(estimate, truth, component).max_deg < 1e-6
    assert evaluate(estimate, truth).max_deg > 10


def test_one_wrong_node_does_not_move_the_gauge(dim):
    truth = uniform(9, dim)
    estimate = turns([0] * 7 + [2, 0], dim) @ truth
    truth[8] = math.nan
    expected = [0] * 7 + [2, math.nan]
    assert node_errors(estimate, truth).tolist() == pytest.approx(expected, abs=1e-7, nan_ok=True)


def test_the_papers_distances(dim):
    metrics = evaluate(turns([0.4, -0.4], dim), turns([0, 0], dim))
    expected = math.sqrt(4 - 4 * math.cos(0.4)) / (2 * math.sqrt(dim))
    assert (metrics.d_f, metrics.d_inf) == pytest.approx((expected, expected))
    assert metrics.mean_deg == pytest.approx(math.degrees(0.4))


def test_shapes_must_match():
    with pytest.raises(InputError, match="one shape"):
        evaluate(uniform(3), uniform(4))
