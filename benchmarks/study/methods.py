"""The rows of the study, and the settings among which each is tuned.

All get the operator's own domain, except the image network, which has its own.
"""

import math
from functools import cache
from itertools import product

import torch

import torch_hpr as hpr
from torch_hpr import baselines

from .peer import deepinv_descent
from .problems import SPARSITY


def papers_algorithm(b, op, lam, alpha, max_iter=500):
    """Its constants suit entries of variance 1 and signals of norm about 1, so it gets the problem in those units.

    Its own start fails with 4 masks, so images start flat, which is close to any bright picture.
    """
    is_image = isinstance(op, hpr.CodedDiffraction)
    gain = math.prod(op.signal_shape) ** 0.5 if is_image else 1
    norms = gain * b.flatten(1).mean(1).sqrt().reshape(-1, *[1] * len(op.signal_shape))
    b = b * (gain / norms.reshape(-1, *[1] * len(op.measurement_shape))) ** 2
    solver = hpr.HuberL12PR(lam, alpha, method="mm", max_iter=max_iter, sparsity=None if is_image else SPARSITY)
    flat = torch.full(op.signal_shape, 1 / gain) if is_image else None
    return solver.solve(b, type(op)(next(op.buffers()) * gain), x0=flat).x * norms


def default_solver(b, op, max_iter=None):
    return hpr.HuberL12PR(max_iter=max_iter, prior="pixels").solve(b, op).x


@cache
def network(name):
    return hpr.UnrolledHPR.from_pretrained(name).requires_grad_(False)


OURS = "HuberL12PR"
WITHOUT_LEARNING = {
    OURS: default_solver,
    "paper's algorithm": papers_algorithm,
    "M-RWF": baselines.m_rwf,
    "M-MRAF": baselines.m_mraf,
    "L0L1-PR": baselines.l0l1_pr,
    "LAD-ADMM": baselines.lad_admm,
    "L1/2-LAD": baselines.l12_lad,
    "deepinv": deepinv_descent,
}
FOR_SIGNALS = WITHOUT_LEARNING | {"scalar network": lambda b, op: network("scalar")(b, op)}
FOR_IMAGES = FOR_SIGNALS | {"image network (nonnegative)": lambda b, op: network("image")(b, op)}


def _grid(**choices):
    return [dict(zip(choices, values, strict=True)) for values in product(*choices.values())]


def candidates(for_images):
    """The settings to try. Images have far more entries than signals, so each is smaller, and so is the best lam."""
    lams = (0, 1e-5, 1e-4, 1e-3) if for_images else (1e-5, 1e-4, 1e-3, 3e-3)
    steps = (1.0, 1.8) if for_images else (0.5, 1.0)
    cuts = (3.0, 4.0, 5.0, 12.0)
    return {
        "paper's algorithm": _grid(lam=lams, alpha=(0.0135, 0.1345, 1.345)),
        "M-RWF": _grid(step=steps, cut=cuts),
        "M-MRAF": _grid(step=[5 * step for step in steps], cut=cuts),
        "L0L1-PR": _grid(lam=(0, 0.03, 0.3, 1.5), rho=(0.5, 3.0)),
        "LAD-ADMM": _grid(rho=(1.0, 10.0, 40.0), step=(0.1,)),
        "L1/2-LAD": _grid(lam=(0.1, 1.0, 4.0), rho=(1.0, 5.0, 20.0), step=(0.1,)),
        "deepinv": _grid(step=[0.47 * step for step in steps], shift=(2.5, 10.0)),
    }
