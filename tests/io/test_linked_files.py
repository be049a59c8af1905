"""Files that link to one another are one stack, and a colour picture gives the channel that is picked."""

import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_array_equal
from PIL import Image

from torch_hpr.io import open_array, read_array

STACK = np.random.default_rng(0).integers(1, 255, (4, 6, 8), "u1")
COLOURS = np.stack([STACK, STACK // 2, STACK // 3], -1)
ROOT = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{}">{}</OME>'


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("f").mkdir()


def image(names, each):
    links = "".join(
        f'<TiffData FirstZ="{place * each}" PlaneCount="{each}"><UUID FileName="{name}.ome.tif">urn:uuid:{name}</UUID>'
        "</TiffData>"
        for place, name in enumerate(names)
    )
    sizes = f'SizeX="8" SizeY="6" SizeZ="{len(names) * each}" SizeC="1" SizeT="1"'
    return f'<Image><Pixels DimensionOrder="XYZCT" Type="uint8" {sizes}>{links}</Pixels></Image>'


def write_set(names, holder=None, images=None):
    """With a `holder`, only that file has the XML."""
    xml = images or image(names, 4 // len(names))
    for name, planes in zip(names, np.split(STACK, len(names)), strict=True):
        own = xml if holder in (None, f"{name}.ome.tif") else f'<BinaryOnly MetadataFile="{holder}" UUID="urn:uuid:m"/>'
        tifffile.imwrite(f"f/{name}.ome.tif", planes, description=ROOT.format(name, own), metadata=None)
    if holder and holder.endswith(".ome"):
        Path("f", holder).write_text(ROOT.format("m", xml))


@pytest.mark.parametrize("names", [["z3", "z2", "z0", "z1"], ["stack", "stack_1"]])
@pytest.mark.parametrize("holder", [None, "{}.ome.tif", "all.companion.ome"])
def test_an_ome_set_is_one_stack_in_its_own_order_from_any_of_its_files(names, holder):
    write_set(names, holder and holder.format(names[1]))
    for source in ("f", "f:*.tif", *Path("f").iterdir()):
        with open_array(source) as stored:
            assert_array_equal(stored.read(""), STACK)
            assert_array_equal(stored.read("", np.s_[1:3, :, 2:]), STACK[1:3, :, 2:])
            assert {path.name for path in stored.parts} == set(os.listdir("f"))


def test_a_missing_file_is_named_and_a_pattern_reads_the_rest():
    write_set(["z0", "z1", "z2", "z3"])
    assert_array_equal(read_array("f:z[12]*"), STACK[1:3])
    Path("f/z3.ome.tif").unlink()
    for source in ("f", "f/z1.ome.tif"):
        with pytest.raises(ValueError, match=r"one stack with z3\.ome\.tif, which is missing.*:pages"):
            read_array(source)
    assert_array_equal(read_array("f:*.tif"), STACK[:3])
    assert_array_equal(read_array("f/z1.ome.tif:pages"), STACK[1])


def test_each_position_of_a_stage_is_a_frame():
    write_set(["pos0", "pos1"], images=image(["pos0"], 2) + image(["pos1"], 2))
    assert_array_equal(read_array("f/pos1.ome.tif"), STACK[2:])
    assert_array_equal(read_array("f"), STACK.reshape(2, 2, 6, 8))


@pytest.mark.parametrize("master", ["scan_master.h5", "scan.nxs"])
def test_a_folder_with_a_master_file_is_its_stack(master):
    with h5py.File(f"f/{master}", "w") as file:
        for number, part in enumerate((STACK[:3], STACK[3:]), 1):
            with h5py.File(f"f/scan_data_{number:06}.h5", "w") as other:
                other["data"] = part
            file[f"entry/data/data_{number:06}"] = h5py.ExternalLink(f"scan_data_{number:06}.h5", "data")
    assert_array_equal(read_array("f"), STACK)


def as_pictures(kind):
    for number, picture in enumerate(COLOURS):
        Image.fromarray(picture).save(f"f/{number}.{kind}")


@pytest.mark.parametrize(
    "write",
    [
        lambda: as_pictures("png"),
        lambda: as_pictures("bmp"),
        lambda: as_pictures("tif"),
        lambda: tifffile.imwrite("c", COLOURS, photometric="rgb"),
        lambda: tifffile.imwrite("c", COLOURS.transpose(0, 3, 1, 2), photometric="rgb", planarconfig="separate"),
        lambda: tifffile.imwrite("c", COLOURS.transpose(0, 3, 1, 2), imagej=True, metadata={"mode": "composite"}),
        lambda: tifffile.imwrite("c", COLOURS, photometric="rgb", ome=True),
        lambda: Image.fromarray(COLOURS[0]).save(
            "c", "PNG", save_all=True, append_images=list(map(Image.fromarray, COLOURS[1:]))
        ),
    ],
)
def test_a_channel_is_picked_by_its_colour_or_number(write):
    write()
    source = "c" if Path("c").exists() else "f"
    for channel, number in (("green", 1), ("R", 0), (2, 2)):
        assert_array_equal(read_array(source, channel=channel), COLOURS[..., number])
    with pytest.raises(ValueError, match="red, green, blue with --channel"):
        read_array(source)
    with pytest.raises(ValueError, match="no channel 'cyan'"):
        read_array(source, channel="cyan")


def test_channels_that_have_no_colours():
    metadata = {"axes": "CYX", "Channel": {"Name": ["DAPI", "phase", "a", "b"]}}
    tifffile.imwrite("c.ome.tif", STACK, photometric="minisblack", metadata=metadata)
    assert_array_equal(read_array("c.ome.tif"), STACK)
    assert_array_equal(read_array("c.ome.tif", channel="phase"), STACK[1])
    np.savez("c.npz", colours=COLOURS, grey=STACK)
    assert_array_equal(read_array("c.npz:colours", channel=1), STACK // 2)
    for name, message in (("colours", "one of 0, 1, 2"), ("grey", "no colour channels")):
        with pytest.raises(ValueError, match=message):
            read_array("c.npz", name, "red")
