"""Any operator, and what `calibrate` promises about its arguments and results."""

import io

import pytest
import torch
from torch import nn

import torch_hpr as hpr

SHAPE = (12, 12)


class Optics(nn.Module):
    """Masks, then free space. Lengths are in metres, so the distance is a very small number."""

    def __init__(self, distance, masks):
        super().__init__()
        self.distance, self.masks, self.unused = distance, masks, torch.ones(2)

    def forward(self, x):
        frequencies = torch.fft.fftfreq(SHAPE[0], 2e-6)
        transfer = torch.exp(-1j * torch.pi * 5e-7 * self.distance * (frequencies[:, None] ** 2 + frequencies**2))
        return torch.fft.ifft2(transfer * torch.fft.fft2(self.masks * x[..., None, :, :]))


@pytest.fixture
def coded(rng):
    return hpr.CodedDiffraction.random(SHAPE, 6, rng)


@pytest.mark.parametrize("kind", [nn.Parameter, torch.clone], ids=["parameter", "attribute"])
def test_a_distance_of_the_users_module(kind, coded, specimen, detector):
    x = specimen(SHAPE)
    b = detector(Optics(torch.tensor(1e-4), coded.masks)(x).abs().square())
    module = Optics(kind(torch.tensor(1.04e-4)), coded.masks)
    with torch.inference_mode():
        op, solution = hpr.calibrate(b, hpr.FunctionOperator(module, SHAPE), ["distance"])
    assert op.distance.item() == pytest.approx(1e-4, rel=2e-3)
    assert type(op.distance) is type(module.distance)
    assert module.distance.item() == pytest.approx(1.04e-4)
    assert hpr.relative_error(solution.x, x, ndim=2) < 0.03


def test_an_operator_with_gains_is_an_operator_like_any_other(coded, specimen, rng, capsys):
    gains = torch.tensor([0.7, 1.3, 1.0, 1.1, 0.9, 1.0], dtype=torch.float64)
    x, other = (specimen(SHAPE).to(torch.complex128) for _ in range(2))
    op, solution = hpr.calibrate(1e-12 * coded.intensity(x)[None] * gains[:, None, None], coded, "gains", progress=True)
    assert "Calibrating" in capsys.readouterr().err
    torch.testing.assert_close(op.gains, gains, atol=1e-5, rtol=0)
    assert solution.x.shape == (1, *SHAPE)
    assert hpr.relative_error(1e6 * solution.x[0], x, ndim=2) < 1e-5
    assert torch.equal(op.masks, coded.masks)

    z = torch.randn(op.measurement_shape, dtype=torch.complex128, generator=rng)
    torch.testing.assert_close((op(other).conj() * z).sum(), (other.conj() * op.adjoint(z)).sum())
    torch.save(op, file := io.BytesIO())
    op = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert hpr.relative_error(hpr.HuberL12PR()(op.intensity(other), op), other, ndim=2) < 1e-5


def test_a_set_up_that_could_fit_anything_is_not_trusted(specimen, rng):
    true = hpr.CodedDiffraction.random((6, 6), 5, rng)
    rough = hpr.CodedDiffraction(true.masks * torch.exp(0.3j * torch.randn(5, 6, 6, generator=rng)))
    _, solution = hpr.calibrate(true.intensity(specimen((6, 6))), rough, ["masks"])
    assert solution.misfit < 1e-3
    assert (solution.trusted, solution.status) == (False, hpr.Status.UNDERDETERMINED)


def test_a_name_that_cannot_be_refined_lists_those_that_can(coded):
    b = torch.ones(coded.measurement_shape)
    with pytest.raises(ValueError, match=r"'probe' cannot be refined .* 'masks', 'gains'"):
        hpr.calibrate(b, coded, ["probe"])
    with pytest.raises(ValueError, match=r"These can: 'support'\."):
        hpr.calibrate(b[0], hpr.FarField(SHAPE), ["gains"])
    with pytest.raises(ValueError, match=r"'gains'.*nn\.Module"):
        hpr.calibrate(b, hpr.FunctionOperator(lambda x: coded(x), SHAPE), ["masks"])
    with pytest.raises(ValueError, match="'unused' cannot be refined: autograd finds no path"):
        hpr.calibrate(b, hpr.FunctionOperator(Optics(torch.tensor(1e-4), coded.masks), SHAPE), ["unused"])


def test_data_that_cannot_calibrate_are_refused(coded):
    with pytest.raises(ValueError, match="one object"):
        hpr.calibrate(torch.ones(2, *coded.measurement_shape), coded, "gains")
    with pytest.raises(ValueError, match="nothing to calibrate with"):
        hpr.calibrate(torch.zeros(coded.measurement_shape), coded, "gains")
