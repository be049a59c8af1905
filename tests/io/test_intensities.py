"""Frames that are read in blocks, against the same frames in NumPy."""

import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from torch_hpr.io import Detector, Region, Stored, find_layout, layout, open_array, read_intensities

SHAPE = 12, 7, 5
FRAMES = np.random.default_rng(0).integers(1, 1000, (6, *SHAPE), np.uint16)


@pytest.fixture(params=[1, 5 * 35, 2 * 12 * 35, 2**20], ids=["a pattern", "five", "two frames", "all"])
def _block_size(request, monkeypatch):
    monkeypatch.setattr(layout, "_SMALLEST_BLOCK", request.param)


def read(values, detector=None, frames=range(6), shape=SHAPE):
    stored = values if isinstance(values, Stored) else Stored.of(values)
    found = find_layout(stored.shape, SHAPE, "b", None, None)
    return read_intensities(stored, "b", found, detector or Detector(), frames, shape)


@pytest.mark.usefixtures("_block_size")
@pytest.mark.parametrize(
    "stored",
    [
        FRAMES,
        FRAMES.reshape(2, 1, 3, *SHAPE),
        FRAMES.transpose(0, 2, 3, 1),
        FRAMES.transpose(1, 2, 3, 0),
        FRAMES.transpose(2, 3, 1, 0),
        FRAMES.reshape(6, 4, 3, 7, 5),
        FRAMES.reshape(72, 7, 5),
        FRAMES.reshape(72, 7, 5).transpose(1, 2, 0),
    ],
    ids=lambda stored: str(stored.shape),
)
def test_every_layout_gives_the_same_frames_in_their_stored_type(stored):
    b, valid, ignored = read(stored, frames=range(1, 5))
    assert_array_equal(b, FRAMES[1:5], strict=True)
    assert (valid, ignored) == (None, {})
    blocks = find_layout(stored.shape, SHAPE, "b", None, None).blocks(Stored.of(stored), "b", range(6))
    assert b"".join(block.values.tobytes() for block in blocks) == FRAMES.tobytes()


@pytest.mark.usefixtures("_block_size")
def test_maps_and_exposures_stay_with_their_patterns():
    rng, planes = np.random.default_rng(1), np.array([11, 0, 6, 5])
    dark, flat, bad, exposures = rng.random(SHAPE), 2 + rng.random(SHAPE[1:]), rng.random(SHAPE) < 0.1, rng.random(12)
    region = Region.in_image(SHAPE[1:], "1:5,2:5", 1)
    detector = Detector(bad=bad, dark=dark, flat=flat, exposures=exposures, planes=planes, region=region)
    b, valid, ignored = read(FRAMES, detector, shape=(4, 4, 3))
    expected = ~bad * (FRAMES - dark) / (flat - dark) / exposures[:, None, None]
    assert_allclose(b, expected[:, planes, 1:5, 2:5], rtol=1e-5)
    assert_array_equal(valid, b != 0)
    assert ignored == {"marked as bad": 6 * bad[planes, 1:5, 2:5].sum()}


@pytest.mark.usefixtures("_block_size")
def test_the_mask_has_the_size_of_a_pattern_until_patterns_differ():
    bad, frames = np.eye(7, 5, dtype=bool), FRAMES.copy()
    assert_array_equal(read(frames, Detector(bad=bad)).valid, ~bad, strict=True)
    frames[4, 9, 0, 1] = 65535
    b, valid, ignored = read(frames, Detector(bad=bad))
    assert_array_equal(valid, ~bad & (frames < 65535), strict=True)
    assert_array_equal(b, frames * valid, strict=True)
    assert ignored == {"marked as bad": 5 * 72, "saturated": 1}


def test_patterns_that_are_left_out_are_not_read(monkeypatch):
    monkeypatch.setattr(layout, "_SMALLEST_BLOCK", 1)
    asked = []
    stored = replace(Stored.of(FRAMES[0]), load_part=lambda at: asked.append(at[0].start) or FRAMES[0][at])
    b = read(stored, Detector(planes=np.array([8, 2])), range(1), (2, 7, 5)).b
    assert_array_equal(b[0], FRAMES[0, [8, 2]])
    assert asked == [2, 8]


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 2, 3, 0), (0, 2, 3, 1)], ids=str)
@pytest.mark.parametrize("corner", [(2, 1), (-2, -1)], ids=["inside", "wrapping"])
def test_only_the_readings_that_are_kept_are_asked_of_the_file(order, corner):
    values, sizes, planes = FRAMES.transpose(order), [], np.array([9, 2, 3])
    stored = replace(Stored.of(values), load_part=lambda at: sizes.append(values[at].size) or values[at])
    b = read(stored, Detector(planes=planes, region=Region(SHAPE[1:], (4, 3), corner)), shape=(3, 4, 3)).b
    assert_array_equal(b, np.roll(FRAMES, (-corner[0], -corner[1]), (2, 3))[:, planes, :4, :3])
    # With the patterns on the last axis, those from 2 to 9 are read in one piece.
    assert sum(sizes) == b.size // 3 * (8 if order[-1] == 1 else 3)


def test_a_frame_is_read_in_little_more_than_its_own_size(tmp_path, monkeypatch):
    monkeypatch.setattr(layout, "_SMALLEST_BLOCK", 1)
    counts = np.ones((512, 64, 64), np.uint16)
    np.save(tmp_path / "b.npy", counts)
    detector = Detector(centred=True, bad=np.eye(64, dtype=bool))
    with open_array(tmp_path / "b.npy") as stored:
        found = find_layout(stored.shape, stored.shape, "b", "first", None)
        tracemalloc.start()
        try:
            read_intensities(stored, "b", found, detector, range(1), stored.shape)
            peak = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    assert counts.nbytes < peak < 1.25 * counts.nbytes
