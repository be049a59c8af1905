import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.testing import assert_close

import torch_hpr as hpr
from tests.helpers import FIELDS, image_problem, sparse_problem
from torch_hpr import simulate
from torch_hpr.ops.threshold import mu_for_cutoff, shrink_with_smooth_jump


@pytest.fixture(params=["image", "field", "scalar"])
def shipped(request, device):
    return hpr.UnrolledHPR.from_pretrained(request.param).to(device).requires_grad_(False)


@pytest.fixture
def image_net(device):
    return hpr.UnrolledHPR.from_pretrained("image").to(device).requires_grad_(False)


def hologram_problem(rng):
    op, x = hpr.Propagation((24, 20), [60, 150, 330], 0.5, 2), simulate.phantom("cell", (24, 20), generator=rng)
    return op.intensity(x), op, x


def perturbed(rng, *arguments):
    """A small network in which the prior has an effect."""
    net = hpr.UnrolledHPR(*arguments)
    for parameter in net.parameters():
        parameter.data += 0.02 * torch.randn(parameter.shape, generator=rng)
    return net


@pytest.mark.parametrize("prior", ["scalar", "conv", "frame"])
@pytest.mark.parametrize(("domain", "limit"), [("auto", 0.1), ("real", 0.02), ("nonnegative", 0.02)])
def test_untrained_it_is_a_solver(rng, prior, domain, limit):
    b, op, x = image_problem(rng, level=0.05)
    result = hpr.UnrolledHPR(prior=prior, domain=domain)(b, op)
    assert result.is_complex() == (domain == "auto")
    assert hpr.relative_error(result, x, 2) < limit


@pytest.mark.parametrize("prior", ["scalar", "conv", "frame"])
@pytest.mark.parametrize("dtype", FIELDS)
def test_takes_any_operator(rng, prior, dtype):
    b, dense, x = sparse_problem(rng, dtype, n=640, batch=3, level=0.05)
    for op in (dense, hpr.FunctionOperator(dense, 64, dtype=dtype)):
        assert hpr.relative_error(hpr.UnrolledHPR(12, prior)(b, op), x).max() < 0.02


@pytest.mark.parametrize("shape", [(37, 51), (64, 64)])
@pytest.mark.parametrize("masks", [4, 8])
def test_shipped_weights_serve_any_size_and_number_of_masks(rng, shipped, shape, masks):
    x, op = simulate.phantom("cell", shape, generator=rng), hpr.CodedDiffraction.random(shape, masks, rng)
    assert not shipped.training
    assert hpr.relative_error(shipped(simulate.measure(x, op, "type3", generator=rng), op), x, 2) < 3e-3


def test_brightness_gain_and_neighbours_do_not_matter(rng, shipped):
    b, op, _ = image_problem(rng, noise="gaussian", level=0.02)
    alone = shipped(b, op)
    batch = shipped(torch.stack([1e-12 * b, 1e12 * b, 0 * b, b.flip(0)]), hpr.CodedDiffraction(100 * op.masks))
    assert hpr.relative_error(torch.stack([1e8 * batch[0], 1e-4 * batch[1]]), alone, 2).max() < 2e-3
    assert not batch[2].any()
    assert batch.isfinite().all()


def test_the_prior_beats_the_solver_on_noise_and_the_solver_polishes_it(rng, image_net):
    solver = hpr.HuberL12PR(domain="nonnegative")
    b, op, x = image_problem(rng, shape=(96, 80), noise="gaussian")
    plain = hpr.HuberL12PR(domain=solver.domain, prior="pixels")
    assert hpr.relative_error(image_net(b, op), x, 2) < 0.7 * hpr.relative_error(plain(b, op), x, 2)
    b = simulate.measure(x, op, "type3", generator=rng)
    assert hpr.relative_error(solver(b, op, x0=image_net(b, op)), x, 2) < 1e-5


def test_a_high_threshold_denoises_points_and_spares_a_clear_specimen(rng):
    op, net = hpr.CodedDiffraction.random((32, 32), 6, rng), hpr.UnrolledHPR(8)
    points = (torch.rand(32, 32, generator=rng) < 0.05) + 0j
    x = torch.stack([points, torch.exp(1j * simulate.smooth_phase((32, 32), generator=rng))])
    b = simulate.measure(x, op, "gaussian", 0.2, generator=rng)
    low = hpr.relative_error(net(b, op), x, 2)
    net.log_settings.data[:, 1] = 1
    high = hpr.relative_error(net(b, op), x, 2)
    assert high[0] < 0.5 * low[0]
    assert high[1] < 1.02 * low[1]


def test_valid_x0_and_the_output_of_each_layer(rng):
    b, op, x = image_problem(rng, noise="none")
    net, valid = hpr.UnrolledHPR(domain="real"), torch.rand(b.shape, generator=rng) > 0.1
    b = b.masked_fill(~valid, torch.nan)
    errors = hpr.relative_error(net.layer_outputs(b, op, valid), x, 2)
    assert errors.shape == (12,)
    assert errors[-1] == hpr.relative_error(net(b, op, valid), x, 2) < errors[0] / 10
    assert hpr.relative_error(net(b, op, valid, x0=x), x, 2) < 1e-4
    with pytest.raises(ValueError, match="NaN"):
        net.cpu()(b.cpu(), op.cpu())


@pytest.mark.parametrize("prior", ["conv", "frame"])
def test_gradients_reach_the_weights_the_data_and_the_masks(rng, prior):
    b, op, x = image_problem(rng)
    net = perturbed(rng, 3, prior)
    inputs = [b.requires_grad_(), op.masks.requires_grad_(), *net.parameters()]
    for gradient in torch.autograd.grad(hpr.relative_error(net(b, op), x, 2), inputs):
        assert gradient.isfinite().all()
        assert gradient.any()


def test_the_smoothed_jump_changes_the_gradient_only():
    x, cutoff = torch.tensor([0.0, 0.9, 1.1, -5.0]), torch.ones(4, requires_grad=True)
    result = shrink_with_smooth_jump(x, cutoff)
    assert_close(result, hpr.half_threshold(x, mu_for_cutoff(cutoff)))
    # An entry just under the cutoff would return if the cutoff fell.
    gate = torch.sigmoid(torch.tensor(-0.1 / 0.15))
    assert_close(torch.autograd.grad(result.sum(), cutoff)[0][1], -2 / 3 * gate * (1 - gate) * 0.9 / 0.15)


class Bound(torch.nn.Module):
    def __init__(self, net, op):
        super().__init__()
        self.net, self.op = net, op

    def forward(self, b):
        return self.net(b, self.op)


@pytest.mark.parametrize(
    ("problem", "prior", "domain"),
    [(sparse_problem, "scalar", "auto"), (image_problem, "frame", "nonnegative"), (hologram_problem, "frame", "auto")],
)
def test_compiles_as_one_graph_and_exports(rng, problem, prior, domain):
    b, op, x = problem(rng)
    other = op.intensity(x.flip(0))
    model = Bound(perturbed(rng, 2 if domain == "nonnegative" else 1, prior, domain), op)
    assert_close(torch.compile(model.net, fullgraph=True, backend="eager")(b, op), model(b), atol=1e-3, rtol=0)
    shapes = None
    if domain == "nonnegative":
        # A batch of any size is slow to trace, so one case stands for all.
        b, other, shapes = torch.stack([b, b]), torch.stack([other, b, 2 * b]), ({0: torch.export.Dim("batch")},)
    program = torch.export.export(model, (b,), dynamic_shapes=shapes)
    assert_close(program.module()(other), model(other), atol=1e-3, rtol=0)


@pytest.mark.parametrize("prior", ["scalar", "conv", "frame"])
def test_runs_on_fake_cuda_tensors(prior):
    """Reading a value of a fake tensor raises, so this also shows that the host never waits."""
    with FakeTensorMode(), torch.no_grad():
        with torch.device("cuda"):
            net, b = hpr.UnrolledHPR(2, prior), torch.ones(3, 4, 30, 20)
            op = hpr.CodedDiffraction(torch.ones(4, 30, 20, dtype=torch.complex64))
        result = net(b, op, b > 0)
    assert result.is_cuda
    assert result.shape == (3, 30, 20)


def test_double_precision_autocast_and_an_empty_batch(rng, image_net, device):
    b, op, _ = image_problem(rng)
    plain = image_net(b, op)
    with torch.autocast(device.type, torch.bfloat16):
        assert torch.equal(image_net(b, op), plain)
    assert_close(image_net(b.double(), op), plain.double(), atol=1e-3, rtol=0)
    assert image_net(b[None][:0], op).shape == (0, *plain.shape)
