"""Files as beamlines write them: in parts, with links, masks and filters."""

from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from torch_hpr.io import list_arrays, open_array, read_array

FRAMES = np.random.default_rng(1).integers(1, 4000, (5, 16, 24), "u2")


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    """The files lie away from the working folder."""
    (tmp_path / "scan").mkdir()
    monkeypatch.chdir(tmp_path)


def save(path, **items):
    with h5py.File(f"scan/{path}", "a") as file:
        file.update({name.replace("__", "/"): item for name, item in items.items()})
    return f"scan/{path}"


def virtual(path, pieces, shape=FRAMES.shape):
    layout = h5py.VirtualLayout(shape, FRAMES.dtype)
    for place, source in pieces:
        layout[place] = source
    with h5py.File(f"scan/{path}", "w") as file:
        file.create_virtual_dataset("data", layout)
    return f"scan/{path}"


def in_two_parts(sliced):
    save("a.h5", data=FRAMES[:3])
    save("b.h5", data=FRAMES[3:])
    last = h5py.VirtualSource("b.h5", "data", (2, 16, 24))
    first = h5py.VirtualSource("a.h5", "data", (3, 16, 24))
    virtual("inner.h5", [(np.s_[:3], first), (np.s_[3:], last[0:2] if sliced else last)])
    return virtual("outer.h5", [(np.s_[:], h5py.VirtualSource("inner.h5", "data", FRAMES.shape))])


def never_written():
    with h5py.File("scan/b.h5", "w") as file:
        file.create_dataset("data", (2, 16, 24), "u2", chunks=(1, 16, 24))[0] = 1


@pytest.mark.parametrize("sliced", [False, True])
@pytest.mark.parametrize(
    "replace",
    [
        lambda: None,
        lambda: Path("scan/b.h5").write_text("damaged"),
        lambda: save("b.h5", other=FRAMES[3:]),
        lambda: save("b.h5", data=FRAMES[3:4]),
        never_written,
    ],
)
def test_a_virtual_data_set_needs_all_of_every_part(replace, sliced):
    path = in_two_parts(sliced)
    assert_array_equal(read_array(path), FRAMES)
    Path("scan/b.h5").unlink()
    replace()
    with pytest.raises(ValueError, match=r"b\.h5"):
        read_array(path)


def test_gaps_between_modules_are_a_mask_but_frames_without_a_source_are_refused():
    save("module.h5", data=FRAMES[:, :7])
    module = h5py.VirtualSource("module.h5", "data", (5, 7, 24))
    with open_array(virtual("gap.h5", [(np.s_[:, :7], module), (np.s_[:, 9:], module)])) as stored:
        assert stored.masks[0]().all(1).nonzero()[0].tolist() == [7, 8]
    with pytest.raises(ValueError, match="has no source"):
        read_array(virtual("short.h5", [(np.s_[:5], module)], (6, 7, 24)))


def test_truncated_raw_storage_is_refused():
    with h5py.File("raw.h5", "w") as file:
        file.create_dataset("data", data=FRAMES, external="raw.bin")
    assert_array_equal(read_array("raw.h5"), FRAMES)
    Path("raw.bin").write_bytes(b"12")
    with pytest.raises(ValueError, match=r"raw\.bin"):
        read_array("raw.h5")


@pytest.mark.parametrize("link", [h5py.ExternalLink("gone.h5", "data"), h5py.SoftLink("/gone")])
@pytest.mark.parametrize("place", ["frames", "entry_1__data_1__data", "entry_1__data_1"])
def test_no_array_takes_the_place_of_a_broken_link(link, place):
    other = "dark" if place == "frames" else "entry_1/instrument_1/detector_1/data"
    path = save("scan.h5", **{place: link, other: FRAMES})
    for name in (None, place.replace("__", "/") + "/data" * place.endswith("_1")):
        with pytest.raises(ValueError, match="gone"):
            read_array(path, name)
    assert_array_equal(read_array(path, other), FRAMES)
    assert list(list_arrays(path)) == [other]


def master(numbers):
    for number, frames in zip(numbers, np.split(FRAMES, [2, 4]), strict=True):
        save(f"part{number}.h5", data=frames)
        save("master.h5", **{f"entry__data__data_{number:06}": h5py.ExternalLink(f"part{number}.h5", "data")})
    mask = np.zeros((16, 24), "u4")
    mask[1, 2], mask[3, 4] = 2, 2**31
    return save("master.h5", entry__instrument__detector__detectorSpecific__pixel_mask=mask)


def test_a_master_file_gives_its_parts_in_any_slices_with_its_mask():
    with open_array(master([9, 10, 11])) as stored:
        for start, stop in [(0, 5), (1, 3), (2, 4), (3, 9)]:
            assert_array_equal(stored.read("", np.s_[start:stop, :, 2:]), FRAMES[start:stop, :, 2:])
        assert np.argwhere(stored.masks[0]()).tolist() == [[1, 2]]
        assert {path.name for path in stored.parts} == {"part9.h5", "part10.h5", "part11.h5"}
    Path("scan/part11.h5").unlink()
    with pytest.raises(ValueError, match=r"part11\.h5"):
        read_array("scan/master.h5")


def test_a_gap_in_the_numbers_is_refused():
    with pytest.raises(ValueError, match="part 3 of entry/data/data is missing"):
        read_array(master([1, 2, 4]))


@pytest.mark.parametrize(
    "attributes",
    [
        {"/": {"default": "entry"}, "entry": {"default": b"plot"}, "entry/plot": {"signal": np.array([b"counts"])}},
        {"/": {"default": "/entry/plot"}, "entry/plot": {"signal": "counts"}},
        {"entry/plot": {"NX_class": "NXdata", "signal": "counts"}},
        {"entry/plot": {"NX_class": "NXdata"}, "entry/plot/counts": {"signal": 1}},
    ],
)
def test_nexus_names_its_signal(attributes):
    path = save("scan.nxs", entry__plot__counts=FRAMES, entry__plot__motor=np.arange(5), log=h5py.SoftLink("/gone"))
    with h5py.File(path, "a") as file:
        for name, values in attributes.items():
            file[name].attrs.update(values)
    assert_array_equal(read_array(path), FRAMES)


@pytest.mark.parametrize("packing", [hdf5plugin.Bitshuffle, hdf5plugin.LZ4, hdf5plugin.Blosc, hdf5plugin.Zstd])
def test_filters(packing):
    with h5py.File("packed.h5", "w") as file:
        file.create_dataset("data", data=FRAMES, **packing())
    assert_array_equal(read_array("packed.h5"), FRAMES)
