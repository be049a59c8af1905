import pytest
import torch

import torch_hpr as hpr


@pytest.mark.parametrize("setting", [0.0, 1e-42, 1e-30, 0.1])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.float64, torch.complex128])
@pytest.mark.parametrize("operation", [hpr.half_threshold, lambda x, alpha: hpr.huber_loss(x, 0 * x.detach(), alpha)])
def test_gradients_are_finite_down_to_zero(operation, dtype, setting):
    sizes = torch.finfo(dtype).tiny * 2.0 ** torch.arange(-60, 120, dtype=dtype.to_real())
    x = (sizes * (0.6 - 0.8j if dtype.is_complex else -1)).requires_grad_()
    setting = torch.full_like(sizes, setting, requires_grad=True)
    gradients = torch.autograd.grad(operation(x, setting).real.sum(), (x, setting))
    assert all(gradient.isfinite().all() for gradient in gradients)


def test_without_a_penalty_a_subnormal_entry_passes_with_its_gradient():
    x = torch.tensor([1e-40 + 1e-40j], requires_grad=True)
    (result := hpr.half_threshold(x, 0)).real.backward()
    assert (result.item(), x.grad.item()) == (x.item(), 1)
