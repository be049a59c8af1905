"""deepinv's phase retrieval: its spectral start, then gradient descent on its amplitude loss."""

import deepinv
import torch
from deepinv.optim.phase_retrieval import spectral_methods


def physics_of(op, plain=True):
    """The same operator with columns of length 1, as deepinv's own have, and the gain that took.

    In plain torch it is fastest. Through our class, the study can count its products.
    """
    tensor = next(op.buffers())
    gain = float(tensor.abs().square().sum(0).mean().sqrt())
    tensor = tensor / gain
    conjugate = tensor.conj().resolve_conj()
    if not plain:
        op = type(op)(tensor)
        maps = op.forward, op.adjoint
    elif tensor.ndim == 2:
        maps = (lambda x: x @ tensor.T), (lambda z: z @ conjugate)
    else:
        maps = (
            lambda x: torch.fft.fft2(tensor * x[:, None], norm="ortho"),
            lambda z: (conjugate * torch.fft.ifft2(z, norm="ortho")).sum(1),
        )
    return deepinv.physics.PhaseRetrieval(deepinv.physics.LinearPhysics(*maps)), gain


def iterates(b, op, physics, gain, step, start_steps, shift):
    """In its favour, the start leans towards images as ours does, and each sample gets its own norm."""
    y = b.clamp(min=1e-9 * float(b.mean())) / gain**2
    guess = torch.randn(len(b), *op.signal_shape, dtype=op.dtype, generator=torch.Generator().manual_seed(0)) + 2
    x = spectral_methods(y, physics, guess, start_steps, lamb=shift, early_stop=False)
    norms = y.flatten(1).sum(1).sqrt() / x.flatten(1).norm(dim=1)
    x, loss = x * norms.reshape(-1, *[1] * (x.ndim - 1)), deepinv.optim.AmplitudeLoss()
    while True:
        x = x - step * loss.grad(x, y, physics)
        yield x


def deepinv_descent(b, op, step=0.4, start_steps=30, shift=3.0, max_iter=400):
    steps = iterates(b, op, *physics_of(op, plain=False), step, start_steps, shift)
    for _ in range(max_iter):
        x = next(steps)
    return x
