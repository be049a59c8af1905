"""The paper's two theorems, measured: the linear rate with its condition, and consistency as n grows."""

import numpy as np
import torch

import torch_hpr as hpr
from torch_hpr import simulate

from .problems import SIZE, SPARSITY, generator

LAM, ALPHA = 0.05, 1.345


def linear_rate(seed, noise):
    """The distances of the paper's iterates from their limit, and the two sides of its condition there."""
    rng = generator(seed, "rate", noise)
    op = simulate.gaussian_operator(6 * SIZE, SIZE, dtype=torch.float64, generator=rng)
    x = simulate.sparse_signal(SIZE, SPARSITY, dtype=torch.float64, generator=rng)
    b = simulate.measure(x, op, noise, 0.1, generator=rng)
    one_step = hpr.HuberL12PR(LAM, ALPHA, method="mm", max_iter=1)
    limit = hpr.HuberL12PR(LAM, ALPHA, method="mm", tol=1e-13).solve(b, op).x
    x, distances = None, []
    while len(distances) < 1000 and (not distances or distances[-1] > 1e-9):
        x = one_step.solve(b, op, x0=x).x
        distances.append(float(hpr.relative_error(x, limit)))
    return distances, _condition(op.matrix, b, limit)


def rate_and_straightness(distances):
    """The factor a step, and R² of the straight line through log distance, once the distance is under 1e-3."""
    logs = np.log([distance for distance in distances if distance < 1e-3])
    steps = np.arange(len(logs))
    return np.exp(np.polyfit(steps, logs, 1)[0]), np.corrcoef(steps, logs)[0, 1] ** 2


def _condition(matrix, b, x):
    """Its left and right side, at the margin e that favours it most."""
    columns, z = matrix[:, x != 0], matrix @ x
    weights, sizes = (3 * z**2 - b) / len(b), (z**2 - b).abs()
    norms = weights.abs() * columns.square().sum(1)
    sides = []
    for margin in ALPHA * torch.logspace(-5, -0.1, 50):
        inside = weights * (sizes <= ALPHA - margin)
        left = torch.linalg.eigvalsh(columns.T @ (inside[:, None] * columns))[0]
        right = 3 * norms[(sizes - ALPHA).abs() < margin].sum() + 0.75 * LAM * x[x != 0].abs().min() ** -1.5
        sides.append((float(left), float(right)))
    return max(sides, key=lambda pair: pair[0] - pair[1])


def consistency(seed, trials, ratios=(4, 8, 16, 32, 64)):
    """The sizes n, and the median errors of each method under Type II noise. lam falls as n^(−1/2)."""
    sizes, errors = [ratio * SIZE for ratio in ratios], {"HuberL12PR": [], "minimiser of F": []}
    for n in sizes:
        rng = generator(seed, "consistency", n)
        op = simulate.gaussian_operator(n, SIZE, generator=rng)
        x = simulate.sparse_signal(SIZE, SPARSITY, trials, generator=rng)
        b = simulate.measure(x, op, "type2", 0.1, generator=rng)
        solvers = hpr.HuberL12PR(), hpr.HuberL12PR(0.2 * (6 * SIZE / n) ** 0.5, ALPHA)
        for values, solver in zip(errors.values(), solvers, strict=True):
            values.append(float(hpr.relative_error(solver.solve(b, op).x, x).median()))
    return sizes, errors


def slope(sizes, errors):
    return np.polyfit(np.log(sizes), np.log(errors), 1)[0]
