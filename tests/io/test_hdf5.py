"""Files as beamlines write them: in parts, with links, masks and filters."""

import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import h5py
import hdf5plugin
import numpy as np
import pytest
from h5py import h5d, h5p, h5s, h5t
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
        lambda: os.truncate(save("b.h5", data=FRAMES[3:]), 2000),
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
        assert stored.stated.masks[0].read("").all(1).nonzero()[0].tolist() == [7, 8]
    with pytest.raises(ValueError, match="has no source"):
        read_array(virtual("short.h5", [(np.s_[:5], module)], (6, 7, 24)))


@pytest.mark.parametrize("seed", range(20))
def test_a_hole_is_found_however_the_sources_overlap(seed):
    rng = np.random.default_rng(seed)
    save("a.h5", data=FRAMES)
    source, covered = h5py.VirtualSource("a.h5", "data", FRAMES.shape), np.zeros(5, bool)
    places = [np.s_[rng.integers(3) : rng.integers(3, 7) : rng.integers(1, 3)] for _ in range(4)]
    for place in places:
        covered[place] = True
    path = virtual("v.h5", [(place, source[place]) for place in places])
    with nullcontext() if covered.all() else pytest.raises(ValueError, match="has no source"):
        assert_array_equal(read_array(path), FRAMES)


def test_a_virtual_data_set_that_grows_needs_all_of_every_part():
    layout = h5py.VirtualLayout(FRAMES.shape, FRAMES.dtype, maxshape=(None, 16, 24))
    for first in (0, 1):
        save(f"{first}.h5", data=FRAMES[first::2])
        source = h5py.VirtualSource(f"{first}.h5", "data", FRAMES[first::2].shape, maxshape=(None, 16, 24))
        layout[first : h5s.UNLIMITED : 2] = source[: h5s.UNLIMITED]
    with h5py.File("scan/v.h5", "w") as file:
        file.create_virtual_dataset("data", layout)
    assert_array_equal(read_array("scan/v.h5"), FRAMES)
    Path("scan/1.h5").unlink()
    save("1.h5", data=FRAMES[1:2])
    with pytest.raises(ValueError, match=r"1\.h5:data, but that has only"):
        read_array("scan/v.h5")


def test_a_pattern_of_names_does_not_end_at_a_missing_part():
    for number, frame in enumerate(FRAMES):
        save(f"{number}.h5", data=frame[None])
    whole, settings = h5s.create_simple((0, 16, 24), (h5s.UNLIMITED, 16, 24)), h5p.create(h5p.DATASET_CREATE)
    whole.select_hyperslab((0, 0, 0), (h5s.UNLIMITED, 1, 1), block=(1, 16, 24))
    settings.set_virtual(whole, b"%b.h5", b"data", h5s.create_simple((1, 16, 24)))
    with h5py.File("scan/v.h5", "w") as file:
        h5d.create(file.id, b"data", h5t.NATIVE_UINT16, whole, dcpl=settings)
    assert_array_equal(read_array("scan/v.h5"), FRAMES)
    Path("scan/2.h5").unlink()
    with pytest.raises(ValueError, match=r"2\.h5:data, but that file is missing"):
        read_array("scan/v.h5")


@pytest.mark.parametrize(("shape", "chunks"), [((2, 3, 4, 4), (1, 1, 4, 4)), ((4, 4, 6), (4, 4, 1))])
def test_a_recording_that_was_cut_short_is_refused_on_any_axis(shape, chunks):
    with h5py.File("cut.h5", "w") as file:
        data = file.create_dataset("data", shape, "u2", chunks=chunks)
        for chunk in list(data.iter_chunks())[:-1]:
            data[chunk] = 1
    with pytest.raises(ValueError, match=r"never written at \[(1, 2, 0, 0|0, 0, 5)\]"):
        read_array("cut.h5")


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
    with open_array(master([1, 2, 3])) as stored:
        for start, stop in [(0, 5), (1, 3), (2, 4), (3, 9)]:
            assert_array_equal(stored.read("", np.s_[start:stop, :, 2:]), FRAMES[start:stop, :, 2:])
        assert np.argwhere(stored.stated.masks[0].verified().read("")).tolist() == [[1, 2]]
        assert {path.name for path in stored.parts} == {"part1.h5", "part2.h5", "part3.h5"}
    Path("scan/part3.h5").unlink()
    with pytest.raises(ValueError, match=r"part3\.h5"):
        read_array("scan/master.h5")


@pytest.mark.parametrize(("numbers", "lost"), [([1, 2, 4], 3), ([2, 3, 4], 1)])
def test_a_gap_in_the_numbers_is_refused(numbers, lost):
    with pytest.raises(ValueError, match=f"part {lost} of entry/data/data is missing"):
        read_array(master(numbers))


def test_a_first_part_that_is_named_as_the_signal_stands_for_all():
    with h5py.File(path := master([1, 2, 3]), "a") as file:
        file["entry/data"].attrs.update(NX_class="NXdata", signal="data_000001")
    assert_array_equal(read_array(path), FRAMES)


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


def test_an_unknown_filter_is_named():
    with h5py.File("packed.h5", "w") as file:
        data = file.create_dataset("data", (4, 4), "u2", chunks=(4, 4), compression=32999, allow_unknown_filter=True)
        data.id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(ValueError, match="filter 32999"):
        read_array("packed.h5")


WRITER = """
import h5py, numpy, os, sys
files = [h5py.File(f"scan/{name}.h5", "w", libver=version) for name, version in
         [("swmr", "latest"), ("marked", "latest"), ("plain", "earliest")]]
for file in files:
    file.create_dataset("data", data=numpy.ones((2, 3, 4)), maxshape=(None, 3, 4))
    file.flush()
files[0].swmr_mode = True
print(flush=True)
sys.stdin.read()
os._exit(0)
"""


def test_files_that_a_writer_has_open_or_left_open_are_not_called_damaged():
    with subprocess.Popen([sys.executable, "-c", WRITER], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        assert read_array("scan/swmr.h5").sum() == 24
        with pytest.raises(ValueError, match="open for writing"):
            read_array("scan/marked.h5")
    for path in ("scan/swmr.h5", "scan/plain.h5", save("link.h5", data=h5py.ExternalLink("swmr.h5", "data"))):
        assert read_array(path).sum() == 24
    over = virtual("v.h5", [(np.s_[:], h5py.VirtualSource("swmr.h5", "data", (2, 3, 4)))], (2, 3, 4))
    for path in ("scan/marked.h5", save("other.h5", data=h5py.ExternalLink("marked.h5", "data")), over):
        with pytest.raises(ValueError, match=r"did not close it\. If .* h5clear"):
            read_array(path)


def test_names_in_another_encoding():
    group, name = "Meßgröße".encode("cp1252"), "Zählrate".encode("cp1252")
    with h5py.File("b.h5", "w") as file:
        plot = file.create_group(group)
        plot[name], plot[b"\xb5"] = FRAMES, np.arange(5)
        plot.attrs.update(NX_class="NXdata", signal=np.bytes_(name))
        plot[name].attrs[b"\xb5"] = np.bytes_(name)
        file.id.links.create_soft(b"gel\xf6scht", b"/n\xf6")
        settings, space = h5p.create(h5p.DATASET_CREATE), h5s.create_simple(FRAMES.shape)
        settings.set_virtual(space, b".", group + b"/" + name, space)
        h5d.create(file.id, b"view", h5t.NATIVE_UINT16, space, dcpl=settings)
    assert set(list_arrays("b.h5")) == {"Meßgröße/Zählrate", "Meßgröße/µ", "view"}
    for asked in (None, "Meßgröße/Zählrate", (group + b"/" + name).decode(errors="surrogateescape"), "view"):
        assert_array_equal(read_array("b.h5", asked), FRAMES)


def test_a_group_is_found_under_each_of_its_names_and_circles_end():
    path = save("b.h5", z__data=FRAMES, a=h5py.SoftLink("/z"), z__up=h5py.SoftLink("/"))
    assert set(list_arrays(path)) == {"a/data", "z/data"}
    assert_array_equal(read_array(path), FRAMES)
