import pytest
import torch
from torch import nn

import torch_hpr as hpr
from torch_hpr import priors, simulate


class Smoother(nn.Module):
    """With tied weights and a complex one, which a file must keep."""

    def __init__(self, size=3):
        super().__init__()
        self.conv = self.again = nn.Conv2d(1, 1, size, padding="same")
        self.gain = nn.Parameter(torch.randn((), dtype=torch.complex64))
        self.seen = []

    def forward(self, x, sigma):
        self.seen.append((x.detach(), sigma.detach()))
        return x + self.gain.imag * sigma[:, None, None] * self.conv(x[:, None])[:, 0].tanh()


@pytest.fixture
def problem(rng):
    x = torch.stack([simulate.phantom("cell", (32, 32), generator=rng) for _ in range(2)])
    op = hpr.CodedDiffraction.random((32, 32), 4, rng)
    return simulate.measure(x, op, "shot", 27, generator=rng), op, x


def test_an_untrained_network_gains_from_a_frame_and_keeps_a_constraint(problem):
    b, op, x = problem
    plain, framed = (hpr.UnrolledHPR(8, prior, "nonnegative")(b, op) for prior in ("scalar", priors.Sparse()))
    assert (hpr.relative_error(framed, x, 2) < 0.8 * hpr.relative_error(plain, x, 2)).all()
    modulus = hpr.UnrolledHPR(2, [priors.PhaseOnly(), priors.Sparse()])(b, op).abs()
    assert modulus.std((1, 2)).max() < 1e-5


def test_the_prior_sees_the_callers_units_and_about_the_true_noise(problem):
    b, op, x = problem
    nn.init.zeros_((prior := Smoother()).gain)
    assert hpr.UnrolledHPR(8, prior, "real")(1e4 * b.double(), op).dtype == torch.float64
    seen, sigma = prior.seen[-1]
    noise = (hpr.align_phase(seen, 100 * x, 2) - 100 * x).std((1, 2))
    assert ((0.5 * noise < sigma) & (sigma < 2 * noise)).all()


def test_gradients_reach_the_prior_and_the_steps(problem):
    b, op, x = problem
    net = hpr.UnrolledHPR(2, Smoother(), "nonnegative")
    net(b, op).sub(x).square().sum().backward()
    assert all(parameter.grad.any() for parameter in net.parameters())


def test_a_saved_network_needs_its_prior_and_fills_it(problem, tmp_path, device):
    b, op, _ = problem
    net = hpr.UnrolledHPR(2, Smoother(), "nonnegative")
    net.save_pretrained(tmp_path)
    assert torch.equal(hpr.UnrolledHPR.from_pretrained(tmp_path, prior=Smoother()).to(device)(b, op), net(b, op))
    for name, prior, message in [
        (tmp_path, None, "'Smoother'.*prior=module"),
        (tmp_path, Smoother(5), "does not match"),
        ("image", Smoother(), "built-in prior"),
    ]:
        with pytest.raises(ValueError, match=message):
            hpr.UnrolledHPR.from_pretrained(name, prior)


@pytest.mark.parametrize("prior", [nn.Conv2d(1, 1, 3), lambda x, sigma: x, [], None])
def test_what_is_no_prior_is_refused(prior):
    with pytest.raises(TypeError, match=r"\(x, sigma\)"):
        hpr.UnrolledHPR(2, prior)
