import math

import pytest
from helpers import problem, small_world

from benchmarks import baselines, peers
from torch_misync.analysis import evaluate

METHODS = {
    "spectral": baselines.spectral,
    "weiszfeld": baselines.weiszfeld,
    "shonan": peers.shonan,
    "uncertified": lambda data: peers.shonan(data, certify=False),
    "gnc": lambda data: peers.gnc(data, math.radians(2)),
    "colmap": peers.colmap,
    "theia": lambda data: pytest.importorskip("pytheia") and peers.theia_timed(data)[0],
}


@pytest.mark.parametrize("name", METHODS)
def test_each_recovers_clean_data(dim, name):
    data = problem(dim=dim, noise=0)
    assert evaluate(METHODS[name](data), data.truth).max_deg < 1e-3


@pytest.mark.parametrize("name", ["weiszfeld", "gnc", "colmap"])
def test_the_robust_ones_beat_spectral(dim, name):
    data = problem(small_world(30, 10), dim, outliers=0.15)
    robust, plain = (evaluate(METHODS[method](data), data.truth).mean_deg for method in (name, "spectral"))
    assert robust < plain / 2
