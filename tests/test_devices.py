"""Where tensors are made, and how often the host waits, as far as that can be seen without a GPU."""

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_hpr as hpr
from tests.helpers import image_problem, sparse_problem
from torch_hpr import simulate

SETTINGS = [{}, {"lam": 1e-4}, {"lam": 1e-4, "alpha": 0.2}, {"lam": 1e-4, "alpha": 0.2, "method": "mm"}]


@pytest.mark.filterwarnings("ignore::torch_hpr.RecoveryWarning")
@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("make", [sparse_problem, image_problem])
def test_no_tensor_is_made_on_the_default_device(rng, device, settings, make):
    """A tensor made on the meta device would fail as soon as it met a real one."""
    with torch.device("meta"):
        b, op, _ = make(rng, noise="type1")
        wrapped = hpr.FunctionOperator(op, op.signal_shape, dtype=op.dtype)
        for operator in (op, wrapped):
            solution = hpr.HuberL12PR(**settings, max_iter=300).solve(b.requires_grad_(), operator, b > 0, history=True)
            solution.x.real.sum().backward()
            assert {tensor.device for tensor in (*vars(solution).values(), b.grad)} == {device}


def test_the_ops_and_operators_run_on_fake_cuda_tensors():
    with FakeTensorMode(), torch.no_grad():
        masks = torch.ones(2, 4, 4, dtype=torch.complex64, device="cuda")
        x = torch.ones(3, 4, 4, device="cuda")
        results = [hpr.half_threshold(x, 0.5), hpr.huber_loss(x, x), hpr.relative_error(x, x)]
        for op in (hpr.CodedDiffraction(masks), hpr.DenseOperator(masks.reshape(2, 16), (4, 4))):
            results += [op.adjoint(op(x)), op.intensity(x)]
    assert all(result.is_cuda for result in results)


class Waits(TorchDispatchMode):
    """Counts the operations whose result the host needs before it can go on."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += func.overloadpacket.__name__ in {"_local_scalar_dense", "nonzero", "_linalg_eigh", "equal"}
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("settings", [SETTINGS[0], *SETTINGS[2:]])
def test_the_host_waits_less_than_once_an_iteration(rng, monkeypatch, settings):
    _, op, x = image_problem(rng)
    b = simulate.measure(30 * x.expand(3, -1, -1), op, "gaussian", 0.02, generator=rng)
    waits, tolist = Waits(), torch.Tensor.tolist

    def counted(tensor):
        waits.count += 1
        return tolist(tensor)

    monkeypatch.setattr(torch.Tensor, "tolist", counted)
    with waits:
        solution = hpr.HuberL12PR(**settings, tol=0, max_iter=200).solve(b, op)
    assert 0 < waits.count <= solution.iterations.max()
