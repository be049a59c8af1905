"""Where tensors are made, and how often the host waits, as far as that can be seen without a GPU."""

from contextlib import suppress

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode

import torch_hpr as hpr
from tests.helpers import image_problem, sparse_problem
from torch_hpr import simulate
from torch_hpr._common import devices, full_precision
from torch_hpr.data import DetectorFit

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


@pytest.mark.parametrize("names", [["probe", "positions", "gains"], ["transfer"]])
def test_a_pass_of_calibration_waits_at_most_twice(rng, device, monkeypatch, names):
    """Counted from the end of one pass to the end of the next. Those between stages, or at a new curvature, are few."""
    probe = torch.randn(8, 8, dtype=torch.complex64, generator=rng)
    positions, transfer = 2 * torch.cartesian_prod(torch.arange(4), torch.arange(4)), torch.ones_like(probe).sgn()
    op = hpr.Ptychography(probe, positions, (14, 14), transfer if "transfer" in names else None)
    b = torch.poisson(op.intensity(10 * torch.exp(1j * simulate.phantom("cell", (14, 14)))), rng)
    waits, tolist, end_pass, counts = Waits(), torch.Tensor.tolist, DetectorFit.end_pass, []

    def counted(tensor):
        waits.count += 1
        return tolist(tensor)

    def noted(fit):
        counts.append(waits.count)
        if len(counts) > 100:
            raise TimeoutError
        return end_pass(fit)

    monkeypatch.setattr(torch.Tensor, "tolist", counted)
    monkeypatch.setattr(DetectorFit, "end_pass", noted)
    with waits, suppress(TimeoutError):
        hpr.calibrate(b, op, names)
    assert 1 <= (counts[-1] - counts[0]) / (len(counts) - 1) <= 2


class Tf32(TorchDispatchMode):
    """Keeps 10 bits of each factor of a matrix product, whenever torch's switch would let CUDA do so."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if func.overloadpacket.__name__ in {"mm", "bmm", "mv"} and torch.backends.cuda.matmul.fp32_precision == "tf32":
            args = [(factor.contiguous().view(torch.int32) & -(2**13)).view(torch.float32) for factor in args]
        return func(*args, **(kwargs or {}))


def switches():
    backends = torch.backends
    readers = torch.get_float32_matmul_precision, lambda: backends.cuda.matmul.allow_tf32
    states = [backends.cuda.matmul.fp32_precision, backends.mkldnn.matmul.fp32_precision]
    for read in readers:
        with suppress(RuntimeError):
            states.append(read())
    return states


@pytest.mark.parametrize(
    "allow",
    [
        lambda: torch.set_float32_matmul_precision("high"),
        lambda: torch.set_float32_matmul_precision("medium"),
        lambda: setattr(torch.backends.cuda.matmul, "allow_tf32", True),
        lambda: setattr(torch.backends.cuda.matmul, "fp32_precision", "tf32"),
    ],
)
def test_tf32_costs_the_solver_nothing_and_stays_switched_on(rng, allow):
    b, op, x = sparse_problem(rng, batch=2)
    own = hpr.FunctionOperator(lambda v: v @ op.matrix.T, op.signal_shape, dtype=op.dtype)
    try:
        allow()
        before = switches()
        with Tf32():
            assert hpr.relative_error(x @ op.matrix.T, op(x)).min() > 1e-5
            solutions = [hpr.HuberL12PR().solve(b, operator) for operator in (op, own)]
        assert switches() == before
    finally:
        torch.set_float32_matmul_precision("highest")
    assert all(found.converged.all() and hpr.relative_error(found.x, x).max() < 1e-6 for found in solutions)


def test_only_the_last_call_to_end_switches_tf32_back_on():
    """Calls from two threads overlap without nesting."""
    first, second = (full_precision(torch.device("cpu")) for _ in range(2))
    torch.set_float32_matmul_precision("high")
    try:
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        during = torch.get_float32_matmul_precision()
        second.__exit__(None, None, None)
        assert (during, torch.get_float32_matmul_precision()) == ("highest", "high")
    finally:
        torch.set_float32_matmul_precision("highest")


class WithoutFloat64(TorchDispatchMode):
    """Makes the meta device refuse double precision, as Apple's GPUs do."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if getattr(result, "is_meta", False) and result.dtype in (torch.float64, torch.complex128):
            raise TypeError("The device does not support float64.")
        return result


@pytest.mark.parametrize(
    "build",
    [
        lambda: hpr.Propagation((8, 8), torch.full([2], 50.0, device="meta"), 0.5, np.float64(2)),
        lambda: hpr.Ptychography(torch.ones(4, 4, device="meta"), [[0, 0], [1.5, 1]], (8, 8), np.ones((4, 4), complex)),
        lambda: hpr.Ptychography(np.ones((4, 4), complex), [[0, 0], [1.5, 1]], (8, 8)).to("meta"),
        lambda: hpr.CodedDiffraction(np.ones((2, 8, 8), complex)).to("meta"),
        lambda: hpr.DenseOperator(np.ones((9, 64)), (8, 8)).to("meta"),
        lambda: hpr.FourierPtychography((4, 4), [[0, 0.05]], 0.1, 0.5, 2, 2, np.ones((4, 4))).to("meta"),
    ],
)
def test_python_and_numpy_numbers_reach_a_device_without_float64_in_single_precision(build):
    with WithoutFloat64(), torch.no_grad():
        op, x = build(), np.ones((8, 8))
        b = np.ones(op.measurement_shape)
        network = hpr.UnrolledHPR(1, "scalar").to("meta")
        results = [op(x), op.adjoint(b), network(b, op, x0=x), hpr.huber_loss(op.intensity(x), b)]
        results.append(hpr.relative_error(results[1], x))
    assert {(result.is_meta, result.dtype.to_real()) for result in results} == {(True, torch.float32)}


class Lacking(TorchDispatchMode):
    """Refuses some operations, except on a copy that was just made. A copy stands for one on the host."""

    def __init__(self, *names):
        super().__init__()
        self.names, self.has_copied = names, False

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__
        if name in self.names and not self.has_copied:
            raise NotImplementedError(f"The operator '{name}' is not currently implemented for the device.")
        self.has_copied = name in ("to", "_to_copy")
        return func(*args, **(kwargs or {}))


def test_operations_that_a_device_lacks_run_on_the_cpu_with_one_line_each(rng, device, monkeypatch):
    b, op, _ = image_problem(rng)
    expected, lacking = hpr.HuberL12PR().solve(b, op), ("_fft_c2c", "sqrt_", "gather")
    monkeypatch.setattr(devices, "_COMPLETE", ())
    monkeypatch.setattr(devices, "_reported", set())
    with Lacking(*lacking), pytest.warns(UserWarning, match="runs on the CPU") as lines:
        found = hpr.HuberL12PR().solve(b, op)
    assert sorted(str(line.message).split()[3] for line in lines) == sorted(lacking)
    assert hpr.relative_error(found.x, expected.x, 2) < 1e-5


class Dispatched(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.names, self.dtypes = set(), set()

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        self.names.add(func.overloadpacket.__name__)
        self.dtypes.add(getattr(result, "dtype", None))
        return result


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("make", [sparse_problem, image_problem])
def test_float32_work_needs_no_float64_and_no_operation_that_cuda_cannot_repeat(rng, settings, make):
    b, op, _ = make(rng, noise="type1")
    torch.use_deterministic_algorithms(True)
    try:
        with Dispatched() as seen:
            solution = hpr.HuberL12PR(**settings, max_iter=40).solve(b, op, b > 0)
            hpr.uncertainty(b, op, solution, b > 0)
    finally:
        torch.use_deterministic_algorithms(False)
    assert not seen.dtypes & {torch.float64, torch.complex128}
    assert not seen.names & {"median", "nanmedian", "kthvalue", "histc", "bincount", "put_", "scatter_reduce"}
