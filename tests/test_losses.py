import math

import pytest
import torch
from scipy.integrate import quad

from torch_misync import InputError
from torch_misync.losses import fourier_weights, resolve_loss

NAMES = ["quadratic", "cauchy", "geman_mcclure", "huber"]


@pytest.mark.parametrize(
    ("loss", "expected"),
    [
        ("quadratic", [2 / 3, 0, 0]),
        (lambda x: x**2, [2 / 3, 0, 0]),
        ("geman_mcclure", [1 / 18, 1 / 60, 1 / 168]),
        ("cauchy", [0.019001, 0.0032848, 0.00097888]),
    ],
)
def test_known_weights(loss, expected):
    assert fourier_weights(loss, 3).tolist() == pytest.approx(expected, rel=1e-4, abs=1e-12)


def test_planar_weights_are_cosine_coefficients():
    def integrand(angle, order):
        return -math.cos(order * angle) * 0.045 * math.log1p((4 - 4 * math.cos(angle)) / 0.09) / math.pi

    expected = [quad(integrand, 0, math.pi, args=(order,))[0] for order in range(1, 7)]
    assert fourier_weights("cauchy", 6, scale=0.3, dim=2).tolist() == pytest.approx(expected, rel=1e-7)


def test_negative_weights_are_clamped():
    weights = fourier_weights(lambda x: x.square().clamp(max=1), 8)
    assert weights[0] > 0
    assert weights[7] == 0


@pytest.mark.parametrize("loss", [*NAMES, torch.tanh])
def test_slope_is_the_derivative(loss):
    resolved, u = resolve_loss(loss), torch.tensor([0.2, 0.9, 7.0], dtype=torch.float64, requires_grad=True)
    torch.testing.assert_close(resolved.slope(u), torch.autograd.grad(resolved.shape(u).sum(), u)[0], rtol=1e-3, atol=0)


@pytest.mark.parametrize("name", ["cauchy", "geman_mcclure"])
def test_policy_puts_the_inflection_at_three_deviations(name):
    loss, edge = resolve_loss(name), (3 + math.sqrt(10)) / 20
    x = torch.tensor([edge - 1e-3, edge, edge + 1e-3], dtype=torch.float64)
    assert abs(loss(x, float(loss.scale_from_kappa(torch.tensor(400.0), 3))).diff(n=2)) < 1e-10


@pytest.mark.parametrize("loss", ["tukey", 3, lambda x: x.sum(), lambda x: x * math.nan])
def test_bad_losses_are_refused(loss):
    with pytest.raises(InputError, match="loss"):
        fourier_weights(loss, 3)
