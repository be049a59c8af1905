"""Problems and independent formulas that several tests use."""

import torch

import torch_hpr as hpr
from torch_hpr import simulate

FIELDS = [torch.float32, torch.complex64]
DOUBLE_FIELDS = [torch.float64, torch.complex128]


def sparse_problem(rng, dtype=torch.float32, n=256, p=64, s=6, batch=None, noise="type3", level=0.1):
    op = simulate.gaussian_operator(n, p, dtype=dtype, generator=rng)
    x = simulate.sparse_signal(p, s, batch, dtype=dtype, generator=rng)
    return simulate.measure(x, op, noise, level, generator=rng), op, x


def image_problem(rng, kind="cell", shape=(30, 25), noise="type3", level=0.1):
    x = simulate.phantom(kind, shape, generator=rng)
    op = hpr.CodedDiffraction.random(shape, 4, rng)
    return simulate.measure(x, op, noise, level, generator=rng), op, x


def paper_objective(x, matrix, b, lam, alpha):
    misfit = torch.nn.functional.huber_loss((matrix @ x).abs() ** 2, b, delta=alpha)
    return misfit + lam * x.abs().sqrt().sum()


def paper_gradient(x, matrix, b, alpha):
    z = matrix @ x
    return matrix.mH @ ((z.abs() ** 2 - b).clamp(-alpha, alpha) * z) / len(b)
