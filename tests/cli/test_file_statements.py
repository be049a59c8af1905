"""What a file states about its detector and geometry reaches the readings and the instrument, unless a flag differs."""

import argparse
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from fabio.cbfimage import CbfImage
from fabio.edfimage import EdfImage
from numpy.testing import assert_allclose, assert_array_equal
from scipy import constants

from torch_hpr._common import memory
from torch_hpr.cli import main, reconstruct
from torch_hpr.cli.cxi_flags import instrument_of_measurements
from torch_hpr.cli.data_flags import measurements_in, recording_from
from torch_hpr.io import open_array

HOLOGRAMS = "--distances 1,2,3mm --wavelength 500nm --pixel-size 2um"
RNG = np.random.default_rng(0)
COUNTS = RNG.integers(900, 1000, (3, 10, 12)).astype("u2")
DARK, FLAT = RNG.integers(10, 90, (10, 12)).astype("u2"), RNG.integers(500, 950, (10, 12)).astype("u2")
ROWS, ROW = np.arange(10)[:, None] + np.zeros(12, int), np.arange(10)[:, None]
NEXUS, CXI = "entry/instrument/detector", "entry_1/instrument_1/detector_1"
SOURCE, BEAM = "entry_1/instrument_1/source_1", "entry_1/instrument_1/beam_1"
TRANSLATION = "entry_1/sample_1/geometry_1/translation"
PLACES = np.array([[0, 0], [2, 5], [7, 1]])


@pytest.fixture(autouse=True)
def _on_device(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(items, path="b.h5"):
    """A key with an @ is an attribute, and a value of None leaves an item out."""
    with h5py.File(path, "w") as file:
        file.update({name: value for name, value in items.items() if "@" not in name and value is not None})
        for name in filter(lambda name: "@" in name, items):
            file[name.partition("@")[0]].attrs[name.partition("@")[2]] = items[name]
    return path


def understood(source, flags=HOLOGRAMS):
    """The instrument, the first frame with NaN where it is not valid, and all frames."""
    parser = argparse.ArgumentParser()
    reconstruct.add_parser(parser.add_subparsers())
    arguments = parser.parse_args(f"reconstruct {source} -o x.h5 {flags}".split())
    with open_array(source) as stored:
        patterns = measurements_in(arguments, stored)
        recording = recording_from(arguments, patterns, instrument_of_measurements(arguments, patterns))
        b, valid, _ = recording.intensities(range(recording.frame_count))
    return recording.instrument, np.where(True if valid is None else valid, b, np.nan).squeeze()


def readings(source, flags=""):
    return understood(source, f"{HOLOGRAMS} {flags}")[1]


def without(bad, values=COUNTS):
    return np.where(bad, np.nan, values)


@pytest.mark.parametrize(
    ("detector", "data", "name"),
    [
        (NEXUS, {"entry/data/data": COUNTS}, ""),
        (NEXUS, {f"{NEXUS}/data": COUNTS}, ""),
        (NEXUS, {f"{NEXUS}/frames": COUNTS, "entry/plot/b": h5py.SoftLink(f"/{NEXUS}/frames")}, ":entry/plot/b"),
        (NEXUS, {"entry/data/data_000001": COUNTS[:2], "entry/data/data_000002": COUNTS[2:]}, ""),
        (CXI, {"entry_1/data_1/data": COUNTS, f"{CXI}/data": COUNTS}, ""),
        (CXI, {f"{CXI}/data": COUNTS, "entry_1/image_1/detector_1": h5py.SoftLink(f"/{CXI}")}, f":/{CXI}/data"),
        (
            "entry_2/instrument_1/detector_1",
            {"entry_2/data_1/data": COUNTS, f"{CXI}/mask": ROWS},
            ":entry_2/data_1/data",
        ),
        (f"{CXI[:-1]}2", {"entry_1/data_2/data": COUNTS, f"{CXI}/mask": ROWS}, ":entry_1/data_2/data"),
        (
            "scan/i/cam",
            {"scan/i/cam/b": COUNTS, "scan/i/cam@NX_class": "NXdetector", "scan/i/o/pixel_mask": ROWS},
            ":scan/i/cam/b",
        ),
    ],
)
def test_the_detector_is_found_however_the_data_are_named(detector, data, name, capsys):
    stated = {"pixel_mask": ROWS == 1, "pixel_mask_2": (ROWS == 2) * 256 + 2**31, "data_dark": [DARK - 2, DARK + 2]}
    stated |= {"saturation_value": 990, "underload_value": 905, "data_white": FLAT}
    path = write(data | {f"{detector}/{key}": value for key, value in stated.items()})
    bad = (ROW == 1) | (ROW == 2) | (COUNTS > 990) | (COUNTS < 905)
    assert_allclose(readings(path + name), without(bad, (COUNTS - DARK) / (FLAT - DARK)), rtol=1e-6)
    said = capsys.readouterr().out
    assert all(f"Took from the file: {detector}/{key}" in said for key in stated)


def test_every_mask_counts_and_one_for_each_pattern_stays_with_it():
    frames, marks = np.stack([COUNTS] * 2), RNG.random((2, *COUNTS.shape)) < 0.2
    items = {"entry_1/data_1/data": frames, "entry_1/data_1/mask": ROWS == 1, f"{CXI}/mask": marks + 0x1000}
    assert_array_equal(readings(write(items)), without(marks | (ROW == 1), frames))
    assert_array_equal(
        readings("b.h5", "--planes 2,0 --crop 0:4,:"), without(marks | (ROW == 1), frames)[:, [2, 0], :4]
    )
    items = {"entry/data/data": COUNTS, "entry/data/data_mask": ROWS == 3, "entry/data@NX_class": "NXdata"}
    assert_array_equal(readings(write(items)), without(ROW == 3))


def test_each_file_of_a_folder_keeps_its_own_mask_and_dark():
    Path("f").mkdir()
    for n, pattern in enumerate(COUNTS):
        write(
            {f"{CXI}/data": pattern, f"{CXI}/data_dark": DARK + n, f"{CXI}/mask": n == ROWS if n else None},
            f"f/{n}.cxi",
        )
    number = np.arange(3)[:, None, None]
    assert_array_equal(readings("f"), without((number == ROW) & (number > 0), COUNTS - DARK - number))


def test_darks_and_flats_among_the_patterns():
    frames = np.stack([DARK, FLAT, *COUNTS[:2], 0 * DARK, COUNTS[2], FLAT])
    path = write({"entry/data/data": frames, f"{NEXUS}/image_key": [2, 1, 0, 0, 3, 0, 1]})
    assert_allclose(readings(path), (COUNTS - DARK) / (FLAT - DARK), rtol=1e-6)
    path = write({"exchange/data": COUNTS, "exchange/data_dark": [DARK], "exchange/data_white": [FLAT] * 2})
    assert_allclose(readings(path), (COUNTS - DARK) / (FLAT - DARK), rtol=1e-6)


@pytest.mark.parametrize("power", [1, -1, 0])
def test_a_flat_field_is_applied_the_way_that_undoes_it(power, capsys):
    gain = FLAT / 700
    items = {"entry/data/data": COUNTS * gain**power, f"{NEXUS}/flatfield": gain, f"{NEXUS}/flatfield_applied": False}
    assert_allclose(readings(write(items)), COUNTS)
    assert ("Took from" if power else "Saw and left") in capsys.readouterr().out
    assert_allclose(readings(write(items | {f"{NEXUS}/flatfield_applied": True})), COUNTS * gain**power)


def test_marks_for_gaps_and_overloads():
    counts = COUNTS.astype("i4")
    counts[0, 1], counts[1, 2], counts[2, 3] = -1, -2, 65535
    expected = without(counts != COUNTS)
    assert_array_equal(
        readings(write({"entry/data/data": counts, f"{NEXUS}/detectorSpecific/bit_depth_image": 16})), expected
    )
    assert_array_equal(readings(write({"entry/data/data": counts, f"{NEXUS}/description": "a CCD"})), counts)
    for kind, save in {
        "cbf": lambda pattern, path: CbfImage(pattern, {"_array_data.header_contents": "# Count_cutoff 65535"}).write(
            path
        ),
        "tif": lambda pattern, path: tifffile.imwrite(path, pattern, description="# PILATUS\n# Count_cutoff 65535"),
        "edf": lambda pattern, path: EdfImage(
            np.where(pattern > 1e4, -1, pattern), {"Dummy": -1.5, "DDummy": 0.6}
        ).write(path),
    }.items():
        Path(kind).mkdir()
        for n, pattern in enumerate(counts):
            save(pattern, f"{kind}/{n}.{kind}")
        assert_array_equal(readings(kind), expected)


def test_negative_readings_are_gaps_only_if_they_stay_in_place():
    counts = np.where(ROW == 4, -1, COUNTS.astype("i4"))
    assert_array_equal(readings(write({f"{CXI}/data": counts})), without(ROW == 4))
    counts[1, 0, 0] = -1
    assert_array_equal(readings(write({f"{CXI}/data": counts})), counts)


def test_a_dark_goes_through_a_scaling_and_does_not_hide_the_centre(capsys):
    items = {"entry/data/data": COUNTS, "entry/data/offset": -5, "entry/data/scaling_factor": 0.5}
    path = write(items | {"entry/data@NX_class": "NXdata", f"{NEXUS}/data_dark": DARK})
    assert_allclose(readings(path), (COUNTS - DARK) / 2)
    light = 1 + 100 * np.exp(-np.square(np.mgrid[-5:5, -6:6]).sum(0) / 4)
    dark = 9 * np.fft.fftshift(light)
    _, found = understood(write(scan({f"{CXI}/data": [light + dark] * 3, f"{CXI}/data_dark": dark})), "--refine probe")
    assert_allclose(found[0], np.fft.ifftshift(light))


def test_an_array_that_a_flag_names_is_not_called_left(capsys):
    path = write({"b": COUNTS, "flat": FLAT, "dark": DARK})
    assert_allclose(readings(f"{path}:b", f"--flat {path}:flat"), COUNTS / FLAT, rtol=1e-6)
    assert capsys.readouterr().out == "Saw and left in the file: dark.\n"


def test_a_later_frame_of_a_format_that_is_read_whole():
    np.savez("b.npz", b=np.stack([COUNTS, 2 * COUNTS]))
    with open_array("b.npz") as stored:
        assert_array_equal(stored.read("", np.s_[1:2, :, :, :]), [2 * COUNTS])


def test_limits_go_through_a_scaling():
    counts = np.where(ROW == 4, 65535, COUNTS).astype("u2")
    items = {"entry/data/data": counts, "entry/data/scaling_factor": 0.1, "entry/data@NX_class": "NXdata"}
    assert_allclose(readings(write(items)), without(ROW == 4, COUNTS / 10), rtol=1e-6)
    assert_allclose(
        readings(write(items | {f"{NEXUS}/saturation_value": 950})), without(counts > 950, COUNTS / 10), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("items", "named"),
    [
        ({"entry/data/data": COUNTS, "entry/data/mask": ROWS}, "entry/data/mask"),
        ({"entry/data/data": COUNTS, f"{NEXUS}/saturation_value": 0}, "saturation_value, which is not"),
        ({"entry/data/data": COUNTS, f"{NEXUS}/count_time": [1, 1, 2]}, "--exposures"),
        ({"entry/data/data": COUNTS, f"{NEXUS}/gain_map": FLAT}, "gain_map"),
        ({"entry/data/data": COUNTS, f"{NEXUS}/data_dark": 9 * FLAT}, "free of it already"),
        ({"entry/data/data": COUNTS, f"{NEXUS}/pixel_mask": ROWS, f"{NEXUS}2/pixel_mask": ROWS}, "which of them"),
        (
            {"entry_1/data_1/data": COUNTS, f"{CXI}/data": COUNTS + DARK, f"{CXI}/data_dark": DARK},
            "not the detector's own",
        ),
    ],
)
def test_what_is_left_is_said(items, named, capsys):
    assert_array_equal(readings(write(items)), COUNTS)
    assert [line for line in capsys.readouterr().out.splitlines() if line.startswith("Saw and left") and named in line]


@pytest.mark.parametrize("bad", [np.ones((3, 3)), h5py.SoftLink("/gone")])
@pytest.mark.parametrize(
    ("key", "flag"), [("mask", "--ignore-file-mask"), ("data_dark", "--dark 0"), ("data_white", "--flat none")]
)
def test_a_bad_map_names_the_flag_that_replaces_it(key, flag, bad):
    path = write({f"{CXI}/data": COUNTS, f"{CXI}/{key}": bad})
    with pytest.raises(ValueError, match=f"Pass .*{flag}"):
        readings(path)
    assert_array_equal(readings(path, flag), COUNTS)


def test_a_limit_that_is_stored_as_text(capsys):
    path = write({f"{NEXUS}/data": COUNTS, f"{NEXUS}/saturation_value": "950", f"{NEXUS}/underload_value": "n/a"})
    assert_array_equal(readings(path), without(COUNTS > 950))
    assert "underload_value, which is not one usable number" in capsys.readouterr().out


def test_flags_for_the_saturation_and_a_colour_camera():
    path = write({f"{NEXUS}/data": COUNTS, f"{NEXUS}/saturation_value": 7})
    assert_array_equal(readings(path, "--saturation 950"), without(COUNTS >= 950))
    tifffile.imwrite("b.tif", np.stack([0 * COUNTS, COUNTS, 2 * COUNTS], -1), photometric="rgb")
    tifffile.imwrite("flat.tif", np.stack([DARK, FLAT, DARK], -1), photometric="rgb")
    tifffile.imwrite("dark.tif", DARK)
    found = readings("b.tif", "--channel green --flat flat.tif --dark dark.tif")
    assert_allclose(found, (COUNTS - DARK) / (FLAT - DARK), rtol=1e-6)


def photon(kilovolts):
    return constants.h * constants.c / (1e3 * kilovolts * constants.e)


def scan(changes=(), wavelength=photon(10)):  # noqa: B008
    pixels = wavelength * 2 / (1e-4 * np.array([10, 12]))
    items = {
        f"{CXI}/data": COUNTS,
        f"{CXI}/distance": 2.0,
        f"{CXI}/x_pixel_size": 1e-4,
        f"{CXI}/y_pixel_size": 1e-4,
        f"{SOURCE}/energy": 1e4 * constants.e,
        TRANSLATION: np.c_[(pixels * PLACES)[:, ::-1], np.zeros(3)],
    }
    return items | dict(changes)


def assert_is_the_scan(items, flags="", wavelength=photon(10), places=PLACES):  # noqa: B008
    instrument, _ = understood(write(items), f"--refine probe {flags}")
    assert instrument.wavelength == pytest.approx(wavelength, rel=1e-4, abs=0)
    assert_allclose(instrument.positions - instrument.positions[0], places - places[0], atol=1e-3)
    assert instrument.positions.max() < 20


def energy(value, unit, group=SOURCE, key="energy"):
    return {f"{group}/{key}": value, f"{group}/{key}@units": unit}


# The textbook wavelengths of electrons of 200 keV, and of thermal neutrons.
@pytest.mark.parametrize(
    ("changes", "flags", "wavelength", "said"),
    [
        ({}, "", photon(10), "Photons are assumed"),
        (energy(200, "keV") | {f"{SOURCE}/probe": "electron"}, "", 2.5079e-12, "electrons of 200 keV"),
        (energy(200, "kV"), "", 2.5079e-12, "electrons"),
        ({f"{SOURCE}/energy": 2e5 * constants.e, f"{SOURCE}/type": "TEM"}, "", 2.5079e-12, "electrons"),
        (
            {f"{SOURCE}/energy": None, f"{SOURCE}/voltage": 2e5, f"{SOURCE}/probe": [b"Electron"]},
            "",
            2.5079e-12,
            "electrons",
        ),
        (energy(25.3, "meV") | {f"{SOURCE}/probe": "neutron"}, "", 1.7982e-10, "neutrons"),
        (
            {f"{SOURCE}/probe": np.ones((10, 12), complex), f"{SOURCE}/type": "Free-Electron Laser"},
            "",
            photon(10),
            "photons",
        ),
        ({}, "--wavelength 200kV", 2.5079e-12, "200kV for electrons"),
        ({}, "--wavelength 0.2MV", 2.5079e-12, "0.2MV for electrons"),
        ({}, "--wavelength 200keV", photon(200), "200keV for photons"),
        ({f"{SOURCE}/probe": "electron"}, "--wavelength 200keV", 2.5079e-12, "200keV for electrons"),
    ],
)
def test_an_energy_is_that_of_the_radiation(changes, flags, wavelength, said, capsys):
    assert_is_the_scan(scan(changes, wavelength), flags, wavelength)
    assert said in capsys.readouterr().out


def test_nxcxi_ptycho_by_its_classes_and_motors():
    x, y, _ = 1e6 * scan()[TRANSLATION].T
    detector, motors = "scan/instrument/eiger", "scan/stage/transformations"
    items = {name.replace(CXI, detector): value for name, value in scan().items() if CXI in name}
    items |= energy(3, "keV", "scan/instrument/ring") | energy(
        10, "keV", "scan/instrument/xrays", "incident_beam_energy"
    )
    items |= energy(x, "um", motors, "x") | energy(-y, "um", motors, "lift") | {"scan/definition": "NXcxi_ptycho"}
    items |= {f"{motors}/lift@vector": [0, -1, 0], f"{motors}/lift@transformation_type": "translation"}
    kinds = {"": "entry", "/stage": "sample", "/instrument/eiger": "detector", "/instrument/ring": "source"}
    items |= {f"scan{group}@NX_class": f"NX{kind}" for group, kind in kinds.items()}
    with pytest.raises(ValueError, match="Pass --wavelength"):
        assert_is_the_scan(items)
    assert_is_the_scan(items := items | {"scan/instrument/xrays@NX_class": "NXbeam"})
    turned = {f"{motors}/phi": 30, f"{motors}/phi@transformation_type": "rotation", f"{motors}/x@depends_on": "phi"}
    with pytest.raises(ValueError, match=r"turned by .*phi\. Pass --positions"):
        assert_is_the_scan(items | turned)


@pytest.mark.parametrize(
    ("changes", "cause", "flags"),
    [
        ({f"{CXI}/distance": np.nan}, "distance is NaN", "--detector-distance 2m"),
        ({f"{CXI}/distance": "far"}, "distance is the text", "--detector-distance 2m"),
        ({f"{CXI}/distance": h5py.SoftLink("/gone")}, "distance is a link", "--detector-distance 2m"),
        (
            {f"{CXI}/x_pixel_size": -1, f"{CXI}/basis_vectors": np.zeros((2, 3))},
            "x_pixel_size must",
            "--detector-pixel 100um",
        ),
        ({f"{CXI}/x_pixel_size@units": "pixel"}, "not a known unit", "--detector-pixel 100um"),
        ({f"{CXI}/basis_vectors": np.ones((2, 3))}, "at a right angle", "--detector-pixel 100um"),
        (energy(3, "GeV"), "cannot be meant", "--wavelength 10keV"),
        (energy(3, "erg"), "not a known unit", "--wavelength 10keV"),
        ({f"{SOURCE}/probe": "helium"}, "'helium'", "--wavelength 10keV"),
        ({TRANSLATION: np.ones((3, 5, 2))}, "must hold x, y and z", "--positions at.npy"),
    ],
)
def test_a_bad_value_is_named_with_the_flag_that_overrides_it(changes, cause, flags):
    np.save("at.npy", PLACES)
    with pytest.raises(ValueError, match=f"{cause}.* Pass {flags.split()[0]}"):
        assert_is_the_scan(scan(changes))
    assert_is_the_scan(scan(changes), flags)


@pytest.mark.parametrize("last", [[[np.nan] * 3], [[1e30] * 3], np.zeros((0, 3))])
def test_planes_leave_out_a_pattern_without_a_position(last):
    items = scan({TRANSLATION: np.r_[scan()[TRANSLATION][:2], last]})
    with pytest.raises(ValueError, match=r"--planes 0:2|cannot overlap"):
        assert_is_the_scan(items)
    assert_is_the_scan(items, "--planes 0:2", places=PLACES[:2])


def test_a_scan_is_not_divided_by_the_empty_beam(capsys):
    _, found = understood(write(scan({f"{CXI}/data_white": FLAT})), "--refine probe")
    assert_array_equal(np.sort(found, None), np.sort(COUNTS, None))
    assert "data_white, since only holograms" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        (TRANSLATION, (10**7, 3)),
        (f"{CXI}/distance", (10**8,)),
        (f"{CXI}/mask", (10**4, 10**4)),
        (f"{CXI}/pixel_mask", (10**6, 10, 12)),
        (f"{CXI}/data_dark", (10**4, 10**4)),
        (f"{CXI}/data_offset", (10**4, 10**4)),
    ],
)
def test_declared_sizes_are_checked_before_anything_is_read(name, shape, monkeypatch):
    with h5py.File(write(scan({name: None, f"{CXI}@NX_class": "NXdetector"})), "a") as file:
        file.create_dataset(name, shape, "u1", chunks=True)
    monkeypatch.setattr(memory, "available_bytes", lambda: 10**8)
    tracemalloc.start()
    try:
        assert main(["reconstruct", "b.h5", "--refine", "probe", "-o", "x.h5"]) == 2
        assert tracemalloc.get_traced_memory()[1] < 2 * 10**7
    finally:
        tracemalloc.stop()
