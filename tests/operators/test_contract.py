"""What every operator must do."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr


def normal(rng, *shape, dtype=torch.complex128):
    return torch.randn(shape, dtype=dtype, generator=rng)


def function(rng, style):
    masks = normal(rng, 2, 3, 5)
    forward = {
        "one signal": lambda x: torch.fft.fft2(masks * x),
        "any batch": lambda x: torch.fft.fft2(masks * x.unsqueeze(-3)),
        "batch only": lambda x: torch.fft.fft2(masks * x[:, None]),
    }[style]
    return hpr.FunctionOperator(forward, (3, 5), dtype=torch.complex128, device=rng.device)


OPERATORS = {
    "real matrix": lambda rng: hpr.DenseOperator(normal(rng, 9, 6, dtype=torch.float64)),
    "complex matrix": lambda rng: hpr.DenseOperator(normal(rng, 9, 6), signal_shape=(2, 3)),
    "a matrix a sample": lambda rng: hpr.DenseOperator(normal(rng, 2, 9, 6)),
    "odd masks": lambda rng: hpr.CodedDiffraction(normal(rng, 3, 5, 7)),
    "real masks": lambda rng: hpr.CodedDiffraction(normal(rng, 1, 4, 6, dtype=torch.float64)),
    "scan": lambda rng: hpr.Ptychography(normal(rng, 3, 4), [[0, 0], [2, 1], [1, 3], [2, 1]], (6, 7)),
    "fractional scan": lambda rng: hpr.Ptychography(normal(rng, 3, 4), [[0, 0.3], [2.5, 1], [1.2, 2.9]], (6, 7)),
    "near field": lambda rng: hpr.Ptychography(normal(rng, 3, 4), [[0, 0.3], [2, 1]], (6, 7), normal(rng, 3, 4).sgn()),
    "holograms": lambda rng: hpr.Propagation((5, 6), [-9, 0, 20], 0.5, 1).to(rng.device).double(),
    "a margin": lambda rng: hpr.Propagation((5, 6), [-9, 0, 20], 0.5, 1, margin=2).to(rng.device).double(),
    "evanescent waves": lambda rng: hpr.Propagation((5, 6), [3, 5], 1, 0.45).to(rng.device).double(),
    "microscope": lambda rng: hpr.FourierPtychography((5, 6), [[0, 0], [0.1, -0.2]], 0.1, 0.5, 2, 3, normal(rng, 5, 6)),
    "far field": lambda rng: hpr.FarField((5, 6), normal(rng, 5, 6).real > 0).double(),
    "far field of three axes": lambda rng: hpr.FarField((3, 4, 5), normal(rng, 3, 4, 5).real > 0).double(),
    "incoherent": lambda rng: hpr.Incoherent(function(rng, "any batch")),
    "binned": lambda rng: hpr.Binned(hpr.CodedDiffraction(normal(rng, 3, 4, 6)), 2),
    "binned modes": lambda rng: hpr.Binned(hpr.Incoherent(hpr.CodedDiffraction(normal(rng, 2, 6, 9))), 3),
    "modes of bins": lambda rng: hpr.Incoherent(hpr.Binned(hpr.CodedDiffraction(normal(rng, 3, 4, 6)), 2)),
    "function of one signal": lambda rng: function(rng, "one signal"),
    "function of any batch": lambda rng: function(rng, "any batch"),
    "function of a batch only": lambda rng: function(rng, "batch only"),
}


@pytest.fixture(params=OPERATORS)
def op(request, rng):
    return OPERATORS[request.param](rng)


def test_adjoint(op, rng):
    x, z = normal(rng, 3, 2, *op.signal_shape), normal(rng, 3, 2, *op.field_shape)
    assert_close(torch.vdot(op(x).flatten(), z.flatten()), torch.vdot(x.flatten(), op.adjoint(z).flatten()))


def test_batches_are_mapped_sample_by_sample(op, rng):
    x = normal(rng, 3, 2, *op.signal_shape)
    assert op(x).shape == (3, 2, *op.field_shape)
    light = torch.stack([op(part).abs() ** 2 for part in x])
    assert_close(op.intensity(x), light.reshape(3, 2, -1, *op.measurement_shape).sum(2))


def test_the_inverse_gram_undoes_the_gram(op, rng):
    z = op(normal(rng, 3, 2, *op.signal_shape))
    # With a margin it is only a bound.
    share = 0.5 if getattr(op, "margin", 0) else 0.02
    assert (op(op.inverse_gram(op.adjoint(z))) - z).norm() < share * z.norm()


def test_single_precision_and_an_empty_batch(op, rng):
    x = normal(rng, 2, *op.signal_shape)
    expected = op(x)
    if not any(isinstance(part, hpr.FunctionOperator) for part in op.modules()):
        assert_close(op.float()(x.cfloat()), expected.cfloat(), atol=1e-4, rtol=0)
        assert op.adjoint(op(x.expand(0, *x.shape))).shape == (0, *x.shape)


def test_names_a_wrong_shape(op):
    with pytest.raises(ValueError, match=r"x has shape \(11,\)"):
        op(torch.ones(11))
    with pytest.raises(ValueError, match=r"z has shape \(11,\)"):
        op.adjoint(torch.ones(11))


def test_dense_is_the_matrix_product(rng):
    matrices, x = normal(rng, 2, 9, 6), normal(rng, 2, 6)
    assert_close(hpr.DenseOperator(matrices)(x)[1], matrices[1] @ x[1])
    assert_close(hpr.DenseOperator(matrices[0])(x)[1], matrices[0] @ x[1])


def test_coded_diffraction_is_numpys_unshifted_unitary_fft(rng):
    masks, x = normal(rng, 3, 5, 8).cpu().numpy(), normal(rng, 5, 8).cpu().numpy()
    assert_close(hpr.CodedDiffraction(masks)(x).numpy(), np.fft.fft2(masks * x, norm="ortho"))


def test_random_masks_are_seeded_quarter_turns():
    first, second = (hpr.CodedDiffraction.random((8, 9), 4, torch.Generator().manual_seed(3)) for _ in range(2))
    assert torch.equal(first.masks, second.masks)
    assert set(first.masks.flatten().tolist()) == {1, 1j, -1, -1j}


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hpr.DenseOperator(torch.ones(4)), r"must be \(n, p\)"),
        (lambda: hpr.DenseOperator(torch.ones(4, 0)), "empty"),
        (lambda: hpr.DenseOperator(torch.ones(4, 6), (2, 2)), "6 columns"),
        (lambda: hpr.DenseOperator(torch.full((2, 2), torch.nan)), "NaN"),
        (lambda: hpr.CodedDiffraction(torch.ones(4, 4)), r"mask\[None\]"),
        (lambda: hpr.CodedDiffraction.random((4, 4), 0), "num_masks"),
    ],
)
def test_refuses_bad_arguments(build, message):
    with pytest.raises(ValueError, match=message):
        build()
