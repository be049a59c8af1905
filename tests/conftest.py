import os
from pathlib import Path

import pytest
import torch


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the tests put their tensors, such as cuda")


def pytest_configure(config):
    if config.getoption("numprocesses", None):
        # Workers inherit this. With a thread for every core each, they would wait on one another.
        os.environ.setdefault("OMP_NUM_THREADS", "1")


@pytest.fixture(scope="session")
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture(autouse=True)
def _on_device(device):
    """Tensors that a test makes land on the chosen device."""
    if device.type == "cpu":
        yield
    else:
        with device:
            yield


@pytest.fixture
def rng(device):
    return torch.Generator(device).manual_seed(0)


@pytest.fixture
def data():
    folder = Path(os.environ.get("HPR_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("needs the public data: set HPR_DATA to its folder")
    return folder


@pytest.fixture(autouse=True)
def _seeded():
    """A test that draws without a generator must not depend on the tests before it."""
    torch.manual_seed(0)
