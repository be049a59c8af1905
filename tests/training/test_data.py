import pytest
import torch
from PIL import Image
from torch.testing import assert_close
from torchvision import datasets, transforms

import torch_hpr as hpr
from torch_hpr import simulate
from torch_hpr.training import ImageDataModule

SMALL = {"crop": 16, "batch_size": 3, "steps_per_epoch": 3, "validation_steps": 2}


@pytest.mark.parametrize("source", ["phantoms", "photographs", "folder", "pil", "tensor"])
def test_every_source_gives_measured_crops(pictures, source):
    fake = {"size": 12, "image_size": (3, 20, 20)}
    sources = {
        "folder": pictures,
        "pil": datasets.FakeData(**fake),
        "tensor": datasets.FakeData(**fake, transform=transforms.ToTensor()),
    }
    data = ImageDataModule([sources.get(source, source)], noise={"none": 1}, faults=0, **SMALL)
    for b, op, x in (*data.train_dataloader(), *data.val_dataloader()):
        assert x.shape == (3, 16, 16)
        assert 0 <= x.min() < x.max() <= 1
        assert_close(b, op.intensity(x))


def test_validation_is_fixed_and_training_is_fresh():
    data, state = ImageDataModule(**SMALL, num_masks=(4,)), torch.get_rng_state()
    validation = data.val_dataloader().dataset
    assert torch.equal(validation[1][0], validation[1][0])
    assert torch.equal(state, torch.get_rng_state())
    loader, sums = data.train_dataloader(), set()
    for epoch in range(2):
        loader.sampler.set_epoch(epoch)
        sums |= {float(b.sum()) for b, _, _ in (*loader, *data.val_dataloader())}
    assert len(sums) == 2 * 3 + 2


def test_a_fixed_operator_sets_the_shape_of_the_crops():
    op = simulate.gaussian_operator(200, 48)
    op.signal_shape = (6, 8)
    b, used, x = next(iter(ImageDataModule(operator=op, **SMALL).train_dataloader()))
    assert (b.shape, x.shape) == ((3, 200), (3, 6, 8))
    assert torch.equal(used.matrix, op.matrix)


def test_an_unreadable_picture_is_named_at_setup(pictures):
    broken = pictures / "more" / "cut.png"
    broken.write_bytes((pictures / "grey.PNG").read_bytes()[:200])
    with pytest.raises(ValueError, match=r"cut\.png cannot be read"):
        ImageDataModule([pictures]).setup("fit")


@pytest.mark.parametrize("kind", ["masks", "uneven_masks", "holograms", "scans", "fourier_ptychography"])
def test_every_instrument_has_a_fresh_geometry_and_counts_photons_from_a_specimen(kind):
    data = ImageDataModule(instruments={kind: 1}, specimens=1, noise={"photons": 1}, faults=0, **SMALL)
    (b, op, x), (_, other, _), _ = data.train_dataloader()
    assert x.angle().std((1, 2)).min() > 0.01
    assert not torch.equal(op(x), other(x))
    for counts, clean in zip(b, op.intensity(x), strict=True):
        # Poisson's variance is the mean, in units of one photon.
        one = counts.unique().diff().min()
        assert 0.6 < (counts - clean).square().mean() / (one * clean.mean()) < 1.6


def test_cropped_holograms_hold_light_from_beyond_the_frame():
    data = ImageDataModule(
        instruments={"cropped_holograms": 1}, specimens=1, noise={"none": 1}, faults=0, crop=32, steps_per_epoch=8
    )
    misfits = {True: [], False: []}
    for b, op, x in data.train_dataloader():
        misfits[op.margin > 0].append(hpr.relative_error(op.intensity(x), b, 4))
    assert max(misfits[True]) < 1e-5 < 1e-2 < min(misfits[False])


def test_one_far_field_pattern_comes_with_a_start_that_is_not_the_twin():
    b, op, x, _, x0 = next(
        iter(ImageDataModule(["photographs"], instruments={"far_field": 1}, crop=30).train_dataloader())
    )
    assert b.min() == 0
    assert not x[:, ~op.support].any()
    twin = x.flip(1, 2).roll([20, 20], (1, 2))
    assert 0.01 < hpr.relative_error(x0, x, 2).median() < hpr.relative_error(x0, twin, 2).median().clamp(max=0.1)


def test_a_defect_is_one_rectangle_in_every_frame():
    data = ImageDataModule(["photographs"], noise={"none": 1}, faults=0, defects=1, num_masks=(3,), **SMALL)
    for b, op, x in data.train_dataloader():
        for hit in (b - op.intensity(x)).abs() > 1e-5:
            rectangle = hit[0].any(1)[:, None] & hit[0].any(0)
            assert rectangle.any()
            assert (hit == rectangle).all()


def test_tests_read_the_test_split(tmp_path):
    for split, grey in {"train": 51, "val": 102, "test": 153}.items():
        (tmp_path / split).mkdir()
        Image.new("L", (16, 16), grey).save(tmp_path / split / "flat.png")
    data = ImageDataModule([tmp_path], **SMALL)
    loaders = data.train_dataloader(), data.val_dataloader(), data.test_dataloader()
    assert [float(next(iter(loader))[2].mean()) for loader in loaders] == pytest.approx([0.2, 0.4, 0.6])


@pytest.mark.parametrize(
    "arguments",
    [
        {"weights": [1, 2]},
        {"noise": {"pink": 1}},
        {"crop": 0},
        {"num_masks": ()},
        {"instruments": {"radar": 1}},
        {"crop": 8, "instruments": {"scans": 1}},
        {"zingers": 2},
        {"shrink_to": 0},
    ],
)
def test_bad_arguments_are_named(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        ImageDataModule(**arguments)


def test_complex_objects_keep_their_phase_when_shrunk_and_padded():
    objects = torch.utils.data.TensorDataset(torch.full((3, 1, 12, 40), 1j))
    b, op, x = next(
        iter(ImageDataModule([objects], noise={"none": 1}, faults=0, shrink_to=8, **SMALL).val_dataloader())
    )
    assert_close(x[x != 0], torch.full_like(x[x != 0], 1j))
    assert_close(b, op.intensity(x))


@pytest.mark.parametrize(
    "item", [(torch.ones(4, 16, 16), torch.ones(16, 16)), torch.ones(6, 16, 16), {"b": torch.ones(9)}]
)
def test_readings_are_not_taken_for_pictures(item):
    with pytest.raises(ValueError, match="MeasuredDataModule"):
        next(iter(ImageDataModule([[item]], **SMALL).train_dataloader()))
