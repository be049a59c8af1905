import numpy as np
import pytest
import torch

import torch_hpr as hpr
from torch_hpr import baselines
from torch_hpr._common import fixed_noise


def wedge(rng, shape=(24, 20)):
    x, box = torch.zeros(shape), torch.zeros(shape, dtype=torch.bool)
    x[:10, :9], box[:10, :9] = (0.2 + torch.rand(10, 9, generator=rng)).tril(), True
    return x, hpr.FarField(shape, box)


@pytest.mark.filterwarnings("ignore::torch_hpr.RecoveryWarning")
def test_the_steps_are_fienup_s(rng):
    x, op = wedge(rng)
    b, box = op.double().intensity(x.double()).numpy(), op.support.numpy()
    u = fixed_noise(x.shape, torch.float64, x.device).abs().numpy() * box * np.sqrt(b.sum() / box.sum())
    for _ in range(3):
        image = np.fft.ifft2(np.sqrt(b) * np.exp(1j * np.angle(np.fft.fft2(u))), norm="ortho").real
        u = np.where(box & (image >= 0), image, u - 0.7 * image)
    found = baselines.hio(b, op, domain="nonnegative", beta=0.7, starts=1, max_iter=3)
    np.testing.assert_allclose(found, box * image.clip(0), atol=1e-6)
    reduced = np.fft.ifft2(np.sqrt(b) * np.exp(1j * np.angle(np.fft.fft2(found))), norm="ortho").real
    found = baselines.hio(b, op, domain="nonnegative", beta=0.7, starts=1, max_iter=3, reduction=1)
    np.testing.assert_allclose(found, box * reduced.clip(0), atol=1e-6)


def test_a_batch_is_recovered_behind_a_beam_stop(rng):
    x, op = wedge(rng)
    valid = torch.ones(x.shape, dtype=torch.bool)
    valid[0, 0] = False
    b = op.intensity(torch.stack([x, 0 * x, 1e4 * x])).masked_fill(~valid, torch.nan)
    found = baselines.hio(b, op, valid, domain="nonnegative", max_iter=500)
    assert hpr.relative_error(found, torch.stack([x, 0 * x, 1e4 * x]), 2, "shift and twin").max() < 1e-2


def test_what_it_cannot_take_is_refused(rng):
    with pytest.raises(ValueError, match="FarField"):
        baselines.hio(torch.ones(2, 4, 4), hpr.CodedDiffraction.random((4, 4), 2, rng))
    with pytest.raises(ValueError, match="under 1"):
        baselines.hio(torch.ones(4, 4), hpr.FarField((4, 4)), threshold=20)
