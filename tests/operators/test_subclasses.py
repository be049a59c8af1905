"""A subclass inherits no shortcut that its forward makes false, and loses none that still holds."""

import math
import pickle

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torch_hpr as hpr
from tests.operators.test_contract import normal
from tests.operators.test_frames import assert_frames_match
from torch_hpr.operators import Detected, as_operator, checking

GRID = torch.cartesian_prod(torch.arange(3), torch.arange(2))
ARGUMENTS = {
    hpr.DenseOperator: lambda rng: (normal(rng, 12, 6),),
    hpr.CodedDiffraction: lambda rng: (normal(rng, 5, 4, 6),),
    hpr.Propagation: lambda rng: ((4, 6), normal(rng, 5).real * 9, 0.5, 1),
    hpr.Ptychography: lambda rng: (normal(rng, 4, 4), GRID, (6, 5)),
    hpr.FourierPtychography: lambda rng: ((4, 4), 0.06 * GRID, 0.1, 0.5, 2, 2, normal(rng, 4, 4)),
    hpr.FarField: lambda rng: ((4, 6), normal(rng, 4, 6).real > 0),
    hpr.FunctionOperator: lambda rng: (torch.fft.fft2, (4, 6), None, torch.complex128, rng.device),
    hpr.Binned: lambda rng: (hpr.CodedDiffraction(normal(rng, 3, 4, 8)), 2),
}
# Each is applied to the field. It is diagonal and real, and so its own adjoint, unless it crops or mixes.
CHANGES = {
    "scaled": lambda z: 3 * z,
    "detector transfer": lambda z: z * torch.linspace(0, 2, z.shape[-1], dtype=torch.float64),
    "cropped": lambda z: z[..., :-1],
    "mixed": lambda z: z + 0.5j * z.roll(1, -1),
}


def subclass(kind, change, with_adjoint=False):
    methods = {"forward": lambda self, x: change(kind.forward(self, x))}
    if with_adjoint:
        methods["adjoint"] = lambda self, z: kind.adjoint(self, change(z))
    return type("Mine", (kind,), methods)


def matrix_of(op):
    size = math.prod(op.signal_shape)
    return op(torch.eye(size, dtype=op.dtype).reshape(size, *op.signal_shape)).flatten(1).T


def assert_facts_hold(given, rng):
    op, matrix = as_operator(given), matrix_of(given)
    gram, z = matrix.mH @ matrix, normal(rng, 2, *op.field_shape)
    assert_close(op.adjoint(z).flatten(1), z.flatten(1) @ matrix.conj())
    identity = torch.eye(len(gram), dtype=gram.dtype)
    for inverse in (op._preconditioner(False, True), lambda x: given.inverse_gram(x.unflatten(1, op.signal_shape))):
        steps = inverse(identity).flatten(1).T @ gram
        assert torch.linalg.eigvals(steps).abs().max() < 1.1
        assert (matrix @ steps - matrix).norm() < 0.05 * matrix.norm()
    power = gram.diagonal().real / math.prod(op.measurement_shape)
    assert_close(op._column_power().mean().double(), power.mean(), rtol=0.3, atol=0)
    lit = matrix.any(1).reshape(op._modes or 1, -1).any(0)
    assert lit.all() if op._lit_rows() is None else torch.equal(op._lit_rows()[0], lit)
    if op._frames() is not None:
        assert_frames_match(op, rng)
    return op


@pytest.mark.parametrize("with_adjoint", [False, True])
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("kind", ARGUMENTS)
def test_no_false_fact_is_inherited(kind, change, with_adjoint, rng):
    arguments = ARGUMENTS[kind](rng)
    if kind is hpr.FunctionOperator and change == "cropped":
        given = kind(*arguments)
        given.register_forward_hook(lambda _, inputs, z: CHANGES[change](z))
    else:
        given = subclass(kind, CHANGES[change], with_adjoint)(*arguments).double()
    op = assert_facts_hold(given, rng)
    assert (op._windows(), op._support_name) == (None, None)
    assert (op._frames() is not None) == (kind._frame_tensor is not None)


@pytest.mark.parametrize("kind", ARGUMENTS)
def test_a_subclass_that_changes_nothing_is_used_as_it_is(kind, rng):
    class Same(subclass(kind, lambda z: z.clone())):
        def intensity(self, x):
            return super().intensity(x)

    op = Same(*ARGUMENTS[kind](rng))
    op.modes, op.field, op.frames, op.detect = torch.ones(3), 1, [2], nn.Identity()
    assert as_operator(op) is op


def test_a_built_in_operator_is_not_tried(rng, monkeypatch):
    op = hpr.Binned(hpr.CodedDiffraction(normal(rng, 3, 4, 6)), 2)
    monkeypatch.setattr(checking, "fixed_noise", None)
    assert as_operator(op) is op


@pytest.mark.parametrize("patch", ["hook", "pre-hook", "attribute", "inside", "call"])
def test_one_object_may_be_changed_too(patch, rng):
    op = hpr.CodedDiffraction(normal(rng, 3, 4, 6))
    if patch == "pre-hook":
        op.register_forward_pre_hook(lambda _, inputs: inputs[0].flip(-1))
    elif patch == "attribute":
        op.forward = lambda x, plain=op.forward: 2j * plain(x)
    elif patch == "call":
        op = type("Mine", (type(op),), {"__call__": lambda self, x: 3 * self.forward(x)})(op.masks)
    else:
        op.register_forward_hook(lambda _, inputs, z: 3 * z)
    if patch == "inside":
        op = Detected(hpr.Binned(op, 2), torch.ones(3, dtype=torch.float64), torch.zeros(2, 3))
    assert_facts_hold(op, rng)


class Weighted(hpr.Ptychography):
    largest = 0

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.register_buffer("weights", torch.ones(len(self.positions), 1, 1, dtype=torch.float64))

    def forward(self, x):
        Weighted.largest = max(Weighted.largest, len(self.positions))
        return self.weights * super().forward(x)


def test_a_large_scan_is_tried_and_visited_a_few_frames_at_a_time(rng, small_blocks, monkeypatch):
    monkeypatch.setattr(checking, "MOST_TRIED_WHOLE", 50)
    given = Weighted(*ARGUMENTS[hpr.Ptychography](rng))
    # The frames that are tried leave this one out.
    given.weights[1] = 5
    Weighted.largest = 0
    op = as_operator(given)._prepared(torch.float64)
    op._column_power(), op._lit_rows(), op._preconditioner(False, True)
    assert Weighted.largest < len(GRID)
    assert_facts_hold(given, rng)


@pytest.mark.parametrize("large", [False, True])
def test_frames_that_are_mixed_are_not_taken_apart(large, rng, monkeypatch):
    monkeypatch.setattr(checking, "MOST_TRIED_WHOLE", 50 if large else 10**6)
    given = subclass(hpr.Ptychography, lambda z: z + 0.5 * z.roll(1, -3))(*ARGUMENTS[hpr.Ptychography](rng))
    assert assert_facts_hold(given, rng)._frames() is None


def test_a_weight_of_one_keeps_the_shortcuts_and_its_gradient(rng):
    given = Weighted(*ARGUMENTS[hpr.Ptychography](rng))
    given.weights.requires_grad_()
    op, x = as_operator(given), normal(rng, *given.signal_shape)
    assert op._windows().name == "probe"
    op._frames().fields(x, slice(0, 2)).abs().sum().backward()
    assert_close(given.weights.grad[:2, 0, 0], given(x)[:2].abs().sum((1, 2)))


def test_a_changed_scan_keeps_its_change_when_it_is_rearranged(rng):
    probe, frames = normal(rng, 4, 4), torch.tensor([0, 3, 5])
    given = Weighted(probe, GRID, (6, 5))
    given.weights += torch.arange(6).reshape(6, 1, 1)
    swapped, x = as_operator(given)._rearranged(torch.eye(2).flip(0), frames), normal(rng, 5, 6)
    assert_close(swapped(x), given.weights[frames] * hpr.Ptychography(probe, GRID[frames].flip(1), (5, 6))(x))


class Stating(hpr.Operator):
    def __init__(self):
        super().__init__((4, 6), (4, 6))
        self.register_buffer("mask", torch.arange(24).reshape(4, 6).clamp(max=3).to(torch.complex128))

    def forward(self, x):
        return torch.fft.fft2(self.mask * x, norm="ortho")

    def inverse_gram(self, x):
        return torch.where(self.mask == 0, 0, x / self.mask**2)


def test_a_stated_inverse_is_inherited_only_where_it_is_true(rng):
    scaled, shifted = subclass(Stating, CHANGES["scaled"])(), Stating()
    shifted.register_forward_pre_hook(lambda _, inputs: inputs[0].roll(1, -1))
    for given, is_kept in [(scaled, True), (shifted, False)]:
        inverse, x = as_operator(given)._preconditioner(False, True), normal(rng, 1, 4, 6)
        assert (inverse.stated is not None) == is_kept
        z = given(x)
        assert (given(inverse(as_operator(given).adjoint(z).flatten(1)).view_as(x)) - z).norm() < 0.02 * z.norm()


def test_each_sample_keeps_its_own_changed_matrix(rng):
    weights, x = normal(rng, 3, 40), normal(rng, 3, 4)
    op = subclass(hpr.DenseOperator, lambda z: weights * z)(normal(rng, 3, 40, 4))
    assert hpr.relative_error(hpr.HuberL12PR()(op.intensity(x), op), x).max() < 1e-6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (torch.abs, "not linear"),
        (torch.conj, "not linear"),
        (lambda z: z + 0.1, "not linear"),
        (lambda z: z.sgn() * z.abs().clamp(max=100), "not linear"),
        (lambda z: z / 0, "NaN"),
        (lambda z: 2 * z.detach(), "Define adjoint"),
    ],
)
def test_what_is_no_linear_map_is_refused(change, message, rng):
    op = subclass(hpr.CodedDiffraction, change)(normal(rng, 3, 4, 6))
    with pytest.raises(ValueError, match=message):
        hpr.HuberL12PR()(torch.ones(3, 4, 6), op)


def test_an_intensity_that_would_be_ignored_is_refused(rng):
    class Blurred(hpr.CodedDiffraction):
        def intensity(self, x):
            return super().intensity(x) + 0.1 * super().intensity(x).roll(1, -1)

    op, b = Blurred(normal(rng, 3, 4, 6)), torch.ones(3, 4, 6)
    for method in (hpr.HuberL12PR(), hpr.UnrolledHPR(2), hpr.baselines.m_rwf, hpr.calibrate):
        with pytest.raises(ValueError, match=r"intensity.*Incoherent.*Binned"):
            method(b, op)
    op = hpr.CodedDiffraction(op.masks)
    op.intensity = lambda x, plain=op.intensity: plain(x) + 1
    with pytest.raises(ValueError, match="overrides intensity"):
        hpr.DataTerm(b, op)


class Amplified(hpr.CodedDiffraction):
    def __init__(self, masks):
        super().__init__(masks)
        self.ramp = nn.Parameter(torch.tensor(0.0))

    def forward(self, x):
        return super().forward(x) * (3 + self.ramp * torch.linspace(-1, 1, x.shape[-1]))


def test_every_method_takes_a_subclass(rng):
    plain, x = hpr.CodedDiffraction.random((10, 12), 6, rng), torch.rand(10, 12, generator=rng)
    op = Amplified(plain.masks).requires_grad_(False)
    b = plain.intensity(x) * (1 + 0.02 * normal(rng, 6, 10, 12).real.float())
    ours, theirs = hpr.HuberL12PR().solve(b, plain), hpr.HuberL12PR().solve(9 * b, op)
    assert theirs.trusted
    assert_close(theirs.x, ours.x, atol=1e-2, rtol=0)
    assert_close(hpr.uncertainty(9 * b, op, theirs).error, hpr.uncertainty(b, plain, ours).error, rtol=0.1, atol=0)
    network = hpr.UnrolledHPR(6)
    assert_close(network(9 * b, op), network(b, plain), atol=1e-3, rtol=0)
    # Under vmap nothing can be tried, and nothing inherited is believed.
    assert_close(torch.vmap(lambda one: network(one, op))(9 * b[None])[0], network(b, plain), atol=2e-2, rtol=0)


@pytest.mark.parametrize("refine", [["ramp"], ["ramp", "gains"]])
def test_calibrate_hands_back_the_users_class(refine, rng):
    masks, x = hpr.CodedDiffraction.random((10, 12), 6, rng).masks, torch.rand(10, 12, generator=rng)
    true = Amplified(masks).requires_grad_(False)
    true.ramp += 0.5
    op, solution = hpr.calibrate(true.intensity(x), Amplified(masks), refine)
    assert type(op.optics if isinstance(op, Detected) else op) is Amplified
    assert pickle.loads(pickle.dumps(op)).ramp.item() == pytest.approx(0.5, abs=0.01)
    assert solution.trusted


def test_gains_take_nothing_from_their_operator(rng):
    probe, frames = normal(rng, 4, 4), torch.tensor([0, 3, 5])
    scan, gains = hpr.Ptychography(probe, GRID, (6, 5)), torch.arange(1.0, 7)
    op, x = Detected(scan, gains, torch.ones(4, 4)), normal(rng, 5, 6)
    assert torch.equal(op._neighbouring_frames(3), scan._neighbouring_frames(3))
    assert op._windows().name == "probe"
    expected = gains[frames, None, None] * hpr.Ptychography(probe, GRID[frames].flip(1), (5, 6)).intensity(x) + 1
    assert_close(op._rearranged(torch.eye(2).flip(0), frames).intensity(x), expected)
    assert Detected(hpr.FarField((4, 4)), torch.ones(()), torch.ones(4, 4))._support_name == "support"
