import pytest

from torch_hpr.operators import frames


@pytest.fixture
def small_blocks(monkeypatch):
    """Fields of a few dozen values count as large."""
    monkeypatch.setattr(frames, "MOST_IN_ONE_BLOCK", 50)
    monkeypatch.setattr(frames, "BLOCK_SIZE", 50)
    monkeypatch.setattr(frames, "_WIDER_ON_A_DEVICE", 1)
