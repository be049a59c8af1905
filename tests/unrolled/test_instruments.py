"""One set of weights on every kind of operator."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.flop_counter import FlopCounterMode

import torch_hpr as hpr
from torch_hpr import simulate
from torch_hpr.training import INSTRUMENTS, counted, seeded, specimen, well_lit, with_zingers

NETWORKS = ["image", "field", "scalar"]
SHAPE = (48, 48)


def shipped(name, device):
    return hpr.UnrolledHPR.from_pretrained(name).to(device).requires_grad_(False)


def trial(kind, seed, device, radians=2.0, photons=20):
    """With 2% zingers."""
    with seeded(seed):
        op = INSTRUMENTS[kind](SHAPE[0], [4])
        x = simulate.phantom("cell", SHAPE)
        x = specimen(x, simulate.phantom("cell", SHAPE), 0.5, radians) if radians else x
        b = with_zingers(counted(op.intensity(x), photons), 0.02)
    return b.to(device), op.to(device), x.to(device)


def error(estimate, x, op):
    return float(hpr.relative_error(estimate * well_lit(op), x * well_lit(op), 2))


def flat_error(x, op):
    return error(x[well_lit(op)].mean().expand_as(x), x, op)


@pytest.mark.parametrize("kind", [kind for kind in INSTRUMENTS if kind != "far_field"])
@pytest.mark.parametrize("name", NETWORKS)
def test_every_network_improves_on_the_best_flat_object(name, kind, device):
    b, op, x = trial(kind, 0, device, radians=0 if name == "image" else 2, photons=100)
    assert error(shipped(name, device)(b, op), x, op) < 0.95 * flat_error(x, op)


@pytest.mark.parametrize("name", NETWORKS)
def test_no_network_diverges_where_a_few_readings_hold_all_the_light(name, rng, device):
    op = hpr.Propagation(SHAPE, [5, 20, 60], 0.5, 2)
    x = simulate.phantom("star", SHAPE, generator=rng)
    assert error(shipped(name, device)(op.intensity(x), op), x, op) < flat_error(x, op)


@pytest.mark.parametrize("kind", ["masks", "holograms", "scans"])
def test_the_prior_lowers_the_error_of_a_complex_object(kind, device):
    b, op, x = trial(kind, 1, device)
    assert error(shipped("field", device)(b, op), x, op) < 0.8 * error(shipped("scalar", device)(b, op), x, op)


def test_field_is_exact_on_clean_data_from_masks(device):
    _, op, x = trial("masks", 2, device, radians=6)
    assert error(shipped("field", device)(op.intensity(x), op), x, op) < 1e-3


def test_a_function_gives_what_the_operator_that_it_wraps_does(device):
    b, op, x = trial("holograms", 3, device)
    net = shipped("field", device)
    expected = net(b, op)
    assert hpr.relative_error(net(b, hpr.FunctionOperator(op, SHAPE)), expected, 2) < 0.1 * error(expected, x, op)


def test_the_prior_fills_lone_dark_pixels_but_nothing_beyond_an_edge(rng, device):
    masks = (torch.rand(4, *SHAPE, generator=rng) < 0.5).float()
    masks[..., 40:] = 0
    op, x = hpr.CodedDiffraction(masks), simulate.phantom("cell", SHAPE, generator=rng)
    estimate = shipped("image", device)(op.intensity(x), op)
    assert hpr.relative_error(estimate[:, :39], x[:, :39], 2) < 0.03
    assert not estimate[:, 40:].any()


def test_solve_gives_a_verdict(rng, device):
    op, x = hpr.CodedDiffraction.random(SHAPE, 4, rng), simulate.phantom("cell", SHAPE, generator=rng)
    clean, net = op.intensity(x), shipped("image", device)
    hit = torch.rand(clean.shape, generator=rng) < 0.05
    b = torch.stack([clean + 20 * clean.mean() * hit, clean.flatten().flip(0).reshape(clean.shape)])
    solution = net.solve(b, op)
    assert torch.equal(solution.x, net(b, op))
    assert solution.trusted.tolist() == [True, False]
    assert solution.outliers[0][hit].all()


class Operations(TorchDispatchMode):
    """Counts those that are not views, and notes the types that they give."""

    def __init__(self):
        super().__init__()
        self.count, self.dtypes = 0, set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.count += not function.is_view
        self.dtypes.add(getattr(result, "dtype", None))
        return result


@pytest.mark.parametrize("name", NETWORKS)
def test_a_pass_is_cheap_and_stays_in_single_precision(name):
    with torch.device("cpu"):
        net, op = shipped(name, "cpu"), hpr.CodedDiffraction.random((128, 128), 4)
        b = torch.rand(op.measurement_shape)
    with Operations() as operations:
        net(b, op)
    with FlopCounterMode(display=False) as flops:
        net(b, op)
    assert operations.count <= 3000
    assert flops.get_total_flops() <= 20e9
    assert not operations.dtypes & {torch.float64, torch.complex128}
