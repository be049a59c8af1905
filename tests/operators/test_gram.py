"""(AᴴA)⁻¹ against the matrix of the operator."""

import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr

SHAPE = (8, 8)


@pytest.fixture(autouse=True)
def _on_device():
    """Closures stay on the CPU."""
    torch.manual_seed(0)


def operators():
    holograms = hpr.Propagation(SHAPE, [20, 50], 0.5, 1)
    microscope = hpr.FourierPtychography((4, 4), [[0, 0], [0.1, 0], [0.1, 0.1]], 0.12, 0.5, 2, 2)
    masks, light = hpr.CodedDiffraction(torch.rand(3, *SHAPE) + 0.1), torch.linspace(0.2, 1, 8)
    return {
        "masks": masks,
        "microscope": microscope,
        "cropped": lambda x: holograms(x)[..., 1:-1, 1:-1],
        "unevenly lit microscope": lambda x: microscope(light * x),
    }


def eigenvalues(op, real, readable):
    """Of the preconditioner times AᴴA."""
    basis = torch.eye(64, dtype=torch.float32 if real else torch.complex64)
    gram = op.adjoint(op(basis.reshape(64, *SHAPE))).flatten(1)
    return torch.linalg.eigvals(op._preconditioner(real, readable)(gram.real.contiguous() if real else gram)).real


@pytest.mark.parametrize("readable", [True, False])
@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("name", operators())
def test_probing_never_overshoots_and_is_exact_for_products(name, real, readable):
    found = eigenvalues(hpr.FunctionOperator(operators()[name], SHAPE), real, readable)
    assert 0.85 < found.max() < 1.05
    if name in ("masks", "microscope"):
        assert found[found > 1e-3].min() > 0.9


@pytest.mark.parametrize("real", [True, False])
def test_probing_finds_what_an_operator_states(real):
    op = operators()["microscope"]
    probed, stated = (eigenvalues(each, real, True).sort()[0] for each in (hpr.FunctionOperator(op, SHAPE), op))
    assert_close(probed, stated, atol=1e-3, rtol=0)


class Mixed(hpr.Operator):
    def __init__(self, answer):
        super().__init__(SHAPE, SHAPE)
        self.matrix, self.answer = torch.randn(8, 8, dtype=torch.complex64) + 3 * torch.eye(8), answer

    def forward(self, x):
        return self.matrix @ x.cfloat()

    def adjoint(self, z):
        return self.matrix.mH @ z

    def inverse_gram(self, x):
        return self.answer(torch.linalg.solve(self.matrix.mH @ self.matrix, x))


def test_a_subclass_may_state_it_at_any_scale():
    assert_close(eigenvalues(Mixed(lambda x: 50 * x), False, True), torch.ones(64), atol=1e-3, rtol=0)


@pytest.mark.parametrize("answer", [lambda x: x / 0, lambda x: -x, lambda x: x[0]])
def test_a_wrong_statement_is_named(answer):
    with pytest.raises(ValueError, match=r"Mixed\.inverse_gram must return"):
        eigenvalues(Mixed(answer), False, True)
