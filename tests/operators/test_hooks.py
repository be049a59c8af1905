"""An operator of a user's own gets blocks, geometry cures and calibration through the public hooks."""

import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from tests.operators.test_contract import normal
from tests.operators.test_frames import assert_frames_match
from torch_hpr.operators import Detected, as_operator, checking, frame_blocks


class Scan(hpr.Operator):
    """A probe on a periodic object."""

    def __init__(self, probe, places, shape):
        super().__init__(shape, (len(places), *probe.shape))
        self.register_buffer("probe", probe)
        self.register_buffer("places", places.round().long())

    def forward(self, x):
        return self.forward_frames(x, slice(None))

    def forward_frames(self, x, frames):
        rows, columns = (
            (self.places[frames, axis, None] + torch.arange(self.probe.shape[axis])) % self.signal_shape[axis]
            for axis in (0, 1)
        )
        return torch.fft.fft2(self.probe * x[..., rows[:, :, None], columns[:, None]], norm="ortho")

    def frame_places(self):
        return self.places

    def with_frame_places(self, places, frames):
        return Scan(self.probe, places, self.signal_shape)


@pytest.fixture
def scan(rng):
    places = 3 * torch.cartesian_prod(torch.arange(5), torch.arange(5)) + torch.randint(2, (25, 2), generator=rng)
    x = 1 + normal(rng, 15, 15, dtype=torch.complex64)
    return Scan(normal(rng, 8, 8, dtype=torch.complex64).sgn(), places, x.shape), x


def test_blocks(scan, rng, small_blocks, monkeypatch):
    given = scan[0].double()
    assert_frames_match(as_operator(given), rng)
    light = given.intensity(torch.eye(225, dtype=given.dtype).reshape(225, 15, 15)).flatten(1)
    monkeypatch.setattr(checking, "MOST_TRIED_WHOLE", 50)
    monkeypatch.setattr(Scan, "forward", lambda self, x: pytest.fail("The whole field was asked for."))
    op = as_operator(given)
    assert len(frame_blocks(op)) == 25
    assert_close(op._column_power()[0], light.mean(1))


def test_a_wrong_adjoint_of_frames_is_replaced(scan, rng, monkeypatch):
    monkeypatch.setattr(Scan, "adjoint_frames", lambda self, z, frames: z.new_ones(len(z), 15, 15), raising=False)
    assert_frames_match(as_operator(scan[0].double()), rng)


def test_frames_that_disagree_with_forward(scan):
    class Inheriting(Scan):
        def forward(self, x):
            return super().forward(x).flip(-1)

    class Stating(Inheriting):
        def forward_frames(self, x, frames):
            return super().forward_frames(x, frames)

    arguments = scan[0].probe, scan[0].places, (15, 15)
    op = as_operator(Inheriting(*arguments))
    assert (op._frames(), op._neighbouring_frames(4), op._rearranged(torch.eye(2))) == (None, None, None)
    with pytest.raises(ValueError, match="those frames of forward"):
        as_operator(Stating(*arguments))


def test_gains_keep_the_hooks_of_their_operator(scan, rng, monkeypatch):
    def adjoint_frames(self, z, frames):
        return torch.func.vjp(lambda v: self.forward_frames(v, frames), x)[1](z)[0]

    monkeypatch.setattr(Scan, "adjoint_frames", adjoint_frames)
    (optics, x), frames = scan, torch.tensor([7, 2])
    op, z = Detected(optics, torch.arange(1.0, 26), torch.ones(8, 8)), normal(rng, 2, 8, 8, dtype=torch.complex64)
    assert_close(op.forward_frames(x, frames), op(x)[frames])
    assert_close((op.adjoint_frames(z, frames).conj() * x).sum(), (z.conj() * op(x)[frames]).sum(), rtol=1e-4, atol=0)
    assert_close(op.with_frame_places(op.frame_places()[frames], frames).intensity(x), op.intensity(x)[frames])


def test_geometry_cures(scan):
    op, x = scan
    swapped = Scan(op.probe, op.places.flip(1), x.shape)
    assert hpr.HuberL12PR().solve(op.intensity(x), swapped).status == hpr.Status.AXES_SWAPPED


def test_calibration(scan, rng):
    op, x = scan
    rough = Scan(op.probe + 0.2 * normal(rng, 8, 8, dtype=torch.complex64), op.places, x.shape)
    refined, solution = hpr.calibrate(op.intensity(x), rough, ["probe"])
    assert_close(refined.intensity(solution.x), op.intensity(x), atol=1e-2, rtol=0)
    assert not torch.equal(refined.probe, rough.probe)
