import numpy as np
import pytest
from PIL import Image


@pytest.fixture(autouse=True)
def _on_device():
    """Lightning places the tensors."""


@pytest.fixture
def pictures(tmp_path):
    """A nested folder of mixed formats, depths and sizes."""
    folder, noise = tmp_path / "my pictures, é", np.random.default_rng(0)
    (folder / "more").mkdir(parents=True)
    Image.fromarray(noise.integers(256, size=(20, 30), dtype=np.uint8)).save(folder / "grey.PNG")
    Image.fromarray(noise.integers(256, size=(9, 40, 3), dtype=np.uint8)).save(folder / "colour.jpg")
    Image.fromarray(noise.integers(256, size=(25, 25, 4), dtype=np.uint8)).save(folder / "more" / "alpha.png")
    Image.fromarray(noise.integers(65536, size=(33, 17), dtype=np.uint16)).save(folder / "more" / "deep.tiff")
    (folder / "notes.txt").write_text("not a picture")
    (folder / "._grey.PNG").write_text("left by a Mac")
    return folder
