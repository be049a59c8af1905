import pytest
import torch

import torch_hpr as hpr
from torch_hpr import simulate

deepinv = pytest.importorskip("deepinv")
SHAPE = (1, 16, 16)

PHYSICS = {
    "random": lambda device: deepinv.physics.RandomPhaseRetrieval(1536, SHAPE, device=device),
    "double": lambda device: deepinv.physics.RandomPhaseRetrieval(1536, SHAPE, dtype=torch.cdouble, device=device),
    "structured": lambda device: deepinv.physics.StructuredRandomPhaseRetrieval(SHAPE, (1, 40, 40), 2, device=device),
    "odd margin": lambda device: deepinv.physics.StructuredRandomPhaseRetrieval(SHAPE, (1, 39, 39), 2.5, device=device),
    "ptychography": lambda device: deepinv.physics.Ptychography(
        SHAPE, deepinv.physics.phase_retrieval.build_probe(SHAPE, probe_radius=5, device=device), device=device
    ),
}


@pytest.fixture
def images(rng):
    torch.manual_seed(0)
    pictures = torch.stack([simulate.phantom(kind, SHAPE[1:], generator=rng) for kind in ("hi", "cell")])
    return torch.polar(0.5 + pictures / 2, pictures)[:, None]


@pytest.mark.parametrize("name", PHYSICS)
def test_a_physics_serves_as_the_operator(images, rng, name):
    physics = PHYSICS[name](images.device)
    images = images.to(getattr(physics, "dtype", torch.complex64))
    y = physics(images)
    y = y + y.mean() * (torch.rand(y.shape, generator=rng) < 0.03)
    result = hpr.HuberL12PR()(y, physics)
    assert result.dtype == images.dtype
    assert result.shape == images.shape
    assert hpr.relative_error(result, images, ndim=3).max() < 1e-4


def test_a_wrong_adjoint_is_replaced(images, monkeypatch):
    physics = PHYSICS["random"](images.device)
    adjoint = physics.B.A_adjoint
    monkeypatch.setattr(physics.B, "A_adjoint", lambda y: adjoint(y).conj())
    assert hpr.relative_error(hpr.HuberL12PR()(physics(images), physics), images, ndim=3).max() < 1e-4


def test_the_solver_is_a_model_for_deepinvs_test(images):
    physics = PHYSICS["random"](images.device)
    pictures = images.abs().to(images.dtype)
    loader = torch.utils.data.DataLoader(list(zip(pictures, physics(pictures), strict=True)), batch_size=2)
    metric = deepinv.metric.PSNR(complex_abs=True)
    scores = deepinv.test(hpr.HuberL12PR(), loader, physics, metric, device=images.device, compare_no_learning=False)
    assert scores["PSNR"] > 75
