"""The solver, the operators and the ops behave as torch's own modules do."""

import copy
import io
import pickle

import pytest
import safetensors.torch
import torch
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

import torch_hpr as hpr
from tests.helpers import FIELDS, image_problem, sparse_problem
from torch_hpr import simulate


class Camera(nn.Module):
    """Learned masks, a learned gain in front of the solver and a learned layer behind it."""

    def __init__(self, seed=0):
        super().__init__()
        rng = torch.Generator(torch.get_default_device()).manual_seed(seed)
        self.op = hpr.CodedDiffraction(nn.Parameter(hpr.CodedDiffraction.random((6, 5), 6, rng).masks))
        self.solver = hpr.HuberL12PR(nn.Parameter(torch.tensor(1e-4 * (1 + seed))), torch.tensor(0.5))
        self.gain = nn.Parameter(torch.tensor(1.0))
        self.head = nn.Parameter(torch.randn(5, 3, generator=rng))

    def forward(self, x):
        b = self.gain * self.op.intensity(x) + 0.01
        return self.solver(b, self.op).real @ self.head


@pytest.fixture
def images(rng):
    return 0.5 + torch.rand(2, 6, 5, generator=rng)


@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize(
    ("cast", "dtype"),
    [
        (lambda model: model.double(), torch.complex128),
        (lambda model: model.double().float(), torch.complex64),
        (lambda model: model.to(torch.float64), torch.complex128),
        (lambda model: model.to(torch.float32), torch.complex64),
        (lambda model: model.half(), torch.complex64),
        (lambda model: model.to(torch.bfloat16), torch.complex64),
    ],
)
def test_casts_keep_the_imaginary_part(rng, learned, cast, dtype):
    values = torch.randn(2, 4, 4, dtype=torch.complex64, generator=rng)
    wrap = nn.Parameter if learned else torch.clone
    model = cast(nn.ModuleList([hpr.CodedDiffraction(wrap(values.clone())), hpr.DenseOperator(wrap(values.clone()))]))
    assert_close(model[0].masks, values.to(dtype), atol=0, rtol=0)
    assert_close(model[1].matrix, values.to(dtype), atol=0, rtol=0)
    assert len(list(model.parameters())) == 2 * learned


def test_a_cast_changes_the_precision_of_the_solve(images):
    model = Camera()
    assert_close(copy.deepcopy(model).double()(images.double()), model(images).double(), atol=1e-4, rtol=0)
    op = hpr.FunctionOperator(torch.fft.fft, 4, device=images.device).double()
    assert op.adjoint(op(torch.ones(4))).dtype == torch.complex128


def test_a_move_takes_everything():
    model = nn.ModuleList([Camera(), hpr.FunctionOperator(torch.fft.fft, 4), hpr.HuberLoss(torch.ones(()))]).to("meta")
    assert all(tensor.is_meta for tensor in (*model.parameters(), *model.buffers(), model[0].solver.alpha))
    assert model[1].adjoint(torch.ones(4, device="meta")).is_meta


def through_torch(state):
    file = io.BytesIO()
    torch.save(state, file)
    file.seek(0)
    return torch.load(file, weights_only=True)


def through_safetensors(state):
    if any(tensor.is_complex() for tensor in state.values()):
        pytest.importorskip("safetensors", "0.7", "the first with complex64")
    return safetensors.torch.load(safetensors.torch.save(state))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("store", [through_torch, through_safetensors])
def test_the_state_round_trips(images, store, dtype):
    saved, loaded = Camera(0).to(dtype), Camera(1).to(dtype)
    loaded.load_state_dict(store(saved.state_dict()))
    assert torch.equal(loaded(images.to(dtype)), saved(images.to(dtype)))


def test_a_lazy_conjugate_is_saved_with_its_values(rng):
    matrix = torch.randn(3, 4, dtype=torch.complex64, generator=rng).mH
    assert_close(through_safetensors(hpr.DenseOperator(matrix).state_dict())["matrix"], matrix.cpu())
    with pytest.raises(ValueError, match="saved matrix is complex"):
        hpr.DenseOperator(torch.ones(4, 3)).load_state_dict({"matrix": matrix})


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_copies_are_equal_and_independent(images, duplicate):
    model = Camera()
    twin = duplicate(model)
    assert torch.equal(twin(images), model(images))
    twin(images).sum().backward()
    assert twin.op.masks.grad.any()
    assert model.op.masks.grad is None


class Solved(torch.utils.data.Dataset):
    def __init__(self, b, op):
        self.b, self.op, self.solver = b, op, hpr.HuberL12PR()

    def __len__(self):
        return len(self.b)

    def __getitem__(self, index):
        return self.solver(self.b[index], self.op)


def test_runs_in_a_dataloader_worker():
    with torch.device("cpu"):
        b, op, x = sparse_problem(torch.Generator().manual_seed(0), torch.complex64, batch=2)
        (batch,) = torch.utils.data.DataLoader(Solved(b, op), 2, num_workers=1, multiprocessing_context="spawn")
    assert hpr.relative_error(batch, x).max() < 1e-5


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("built_inside", [False, True])
def test_runs_without_autograd_even_with_a_derived_adjoint(rng, mode, built_inside):
    b, coded, x = image_problem(rng)

    def build():
        masks = coded.masks.clone()
        return hpr.FunctionOperator(lambda x: torch.fft.fft2(masks * x, norm="ortho"), x.shape, device=x.device)

    op = None if built_inside else build()
    with mode():
        result = hpr.HuberL12PR()(b.clone(), op or build())
    assert not result.requires_grad
    assert hpr.relative_error(result, x, 2) < 1e-5


@pytest.mark.parametrize("half", [torch.bfloat16, torch.float16])
def test_autocast_and_half_precision_input(rng, device, half):
    b, op, x = sparse_problem(rng, noise="type2", level=0.01)
    solver, b = hpr.HuberL12PR(0.02, 1.0), b.requires_grad_()
    with torch.autocast(device.type, half):
        inside, field = solver(b, op), op(x)
    assert torch.equal(field, op(x))
    assert torch.equal(inside, solver(b, op))
    assert_close(*(torch.autograd.grad(result.sum(), b) for result in (inside, solver(b, op))))
    assert_close(solver(b.to(half), op), inside, atol=1e-2, rtol=0)
    assert hpr.half_threshold(x.to(half), 0.1).dtype == hpr.huber_loss(x.to(half), x).dtype == torch.float32


def both_ops(x, mu):
    return hpr.huber_loss(hpr.half_threshold(x, mu), torch.ones_like(x), mu + 0.5)


@pytest.mark.parametrize("dtype", FIELDS)
def test_the_ops_work_with_torch_func(rng, dtype):
    x, mu = torch.randn(3, 5, dtype=dtype, generator=rng), torch.rand(3, generator=rng)
    expected = [torch.autograd.functional.jacobian(both_ops, pair) for pair in zip(x, mu, strict=True)]
    gradients = torch.vmap(torch.func.grad(both_ops, argnums=(0, 1)))(x, mu)
    assert_close(gradients, tuple(torch.stack(column) for column in zip(*expected, strict=True)))
    jacobian = torch.func.jacrev(hpr.half_threshold)(x[0].real, 0.3)
    assert_close(jacobian, torch.autograd.functional.jacobian(lambda v: hpr.half_threshold(v, 0.3), x[0].real))


@pytest.mark.parametrize("dtype", FIELDS)
def test_the_ops_compile_as_one_graph(rng, dtype):
    inputs = torch.randn(9, dtype=dtype, generator=rng).requires_grad_(), torch.tensor(0.3, requires_grad=True)
    compiled, eager = torch.compile(both_ops, fullgraph=True, backend="aot_eager")(*inputs), both_ops(*inputs)
    assert_close((compiled, torch.autograd.grad(compiled, inputs)), (eager, torch.autograd.grad(eager, inputs)))


def test_a_compiled_model_gives_eagers_values_and_gradients(images):
    model = Camera()
    results = torch.compile(model, backend="aot_eager")(images), model(images)
    assert_close(*results)
    assert_close(*(torch.autograd.grad(result.sum(), list(model.parameters())) for result in results))


@pytest.mark.parametrize("settings", [{}, {"lam": 0.02, "alpha": 0.2}, {"lam": 0.02, "alpha": 0.2, "method": "mm"}])
def test_views_work_and_inputs_are_not_modified(rng, settings):
    b, op, x = sparse_problem(rng, torch.complex128, n=512, batch=2)
    solver = hpr.HuberL12PR(**settings)
    matrix, start = op.matrix.mH.resolve_conj().contiguous().mH, x.mH.resolve_conj().contiguous().mH
    inputs = b.T.contiguous().T, matrix, torch.ones(2, 1024, dtype=torch.bool)[:, ::2], start
    assert matrix.is_conj()
    assert not any(tensor.is_contiguous() for tensor in inputs)
    before = [tensor.clone() for tensor in inputs]
    result = solver(inputs[0], hpr.DenseOperator(matrix), *inputs[2:])
    assert_close(result, solver(b, op, x0=x), atol=1e-5, rtol=0)
    assert_close(inputs, before, atol=0, rtol=0)
    assert_close(hpr.half_threshold(start, 0.5), hpr.half_threshold(x, 0.5))


def train_one_rank(rank, folder):
    torch.distributed.init_process_group("gloo", f"file://{folder}/rendezvous", rank=rank, world_size=2)
    model = Camera(seed=rank)
    model.fixed = simulate.gaussian_operator(3, 2, dtype=torch.complex64)
    parallel, optimiser = DistributedDataParallel(model), torch.optim.Adam(model.parameters(), 1e-5)
    for step in range(3):
        optimiser.zero_grad()
        images = 0.5 + torch.rand(2, 6, 5, generator=torch.Generator().manual_seed(10 * rank + step))
        parallel(images).square().mean().backward()
        optimiser.step()
    torch.save(model.state_dict(), f"{folder}/{rank}.pt")
    torch.distributed.destroy_process_group()


def test_trains_under_distributed_data_parallel(tmp_path):
    torch.multiprocessing.spawn(train_one_rank, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in (0, 1))
    assert_close(first, second, atol=0, rtol=0)
    with torch.device("cpu"):
        change = first["op.masks"] - Camera().op.masks
    assert change.real.any()
    assert change.imag.any()
