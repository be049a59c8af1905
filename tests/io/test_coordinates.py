import h5py
import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal

from torch_hpr.io import read_distances, read_illumination, read_positions

CORNERS = np.array([[0, 0], [0, 12], [4, 2], [8, 20]])
PIXEL = 0.37e-6


@pytest.fixture
def written(tmp_path):
    def write(heading, values, delimiter=" "):
        np.savetxt(tmp_path / "at.txt", values, "%.12g", delimiter, header=heading, comments="", encoding="utf-8")
        return str(tmp_path / "at.txt")

    return write


@pytest.mark.parametrize("delimiter", [" ", ",", "\t"])
@pytest.mark.parametrize(
    "heading",
    [
        "x|y",
        "# x|y",
        "% X|Y\n% ----",
        "# x y",
        "# columns: x, y",
        "x|y\npx|px",
        "# x|y\n# [pixels]|[pixels]",
        "# Motor X (px)|Motor Y (px)",
        "x position|y position",
        "#L samx  samy",
        "stageX|stageY",
        "piezox|piezoy",
        "# xcentre ycentre of each patch",
        "column|row",
        "# x y\n# good scan",
        "# Column 1: x\n# Column 2: y",
        "# x, y\n# written on a Tuesday, in a hurry, by the stage",
        "# a 2 x 2 grid of an X-ray beam\n# each line is the x and then the y of a corner",
    ],
)
def test_headings_say_which_coordinate_is_the_row(written, heading, delimiter):
    source = written(heading.replace("|", delimiter), CORNERS[:, ::-1], delimiter)
    assert_array_equal(read_positions(source, None, None), CORNERS)


@pytest.mark.parametrize(
    "heading",
    [
        "",
        "# row and column of each patch",
        "y x",
        "# the pixel size (um): 0.37",
        "# pixel (um),0.37,",
        "# pixel,0.37,um",
        "# by Max, in May, at noon",
        "# probe positions",
        "y(row) x(col)",
    ],
)
def test_otherwise_the_row_comes_first(written, heading):
    assert_array_equal(read_positions(written(heading, CORNERS), None, PIXEL), CORNERS)


def test_a_comment_that_leaves_the_order_open_is_not_guessed(written):
    source = written("# steps of 4 in x and of 2 in y", CORNERS)
    with pytest.raises(ValueError, match="which column is which"):
        read_positions(source, None, None)
    assert_array_equal(read_positions(f"{source}:table", None, None), CORNERS)


@pytest.mark.parametrize(
    ("heading", "metres"),
    [
        ("x (um),y (um)", 1e-6),
        ("x [µm],y [μm]", 1e-6),
        ("x（um）,y（um）", 1e-6),
        ("x_mm,y_mm", 1e-3),
        ("x / nm,y / nm", 1e-9),
        ("x,y\nm,m", 1),
        ("x,y\n(microns),(microns)", 1e-6),
        ("# Scan 12, positions in mm\nx,y", 1e-3),
        ("# units: um\n# x y", 1e-6),
        ("# x, y (mm)", 1e-3),
        ("xPosMm,yPosMm", 1e-3),
        ("xum,yum", 1e-6),
        ("x <㎛>,y <㎛>", 1e-6),
        ("# Microns\nx,y", 1e-6),
        ("# x_unit: nm\n# y_unit: nm\nx,y", 1e-9),
        ("# positions in mm, 4 of them\nx,y", 1e-3),
    ],
)
def test_lengths_are_converted_or_the_pixel_size_is_asked_for(written, heading, metres):
    source = written(heading, (CORNERS[:, ::-1] + 1000.25) * PIXEL / metres, ",")
    assert_array_equal(read_positions(source, None, PIXEL), CORNERS)
    with pytest.raises(ValueError, match="Pass --pixel-size"):
        read_positions(source, None, None)


def test_binary_files_name_their_order_and_unit_too(tmp_path):
    lengths = CORNERS * PIXEL
    scipy.io.savemat(tmp_path / "a.mat", {"x_m": lengths[:, 1], "y_m": lengths[:, 0], "exposure": 2})
    np.savez(tmp_path / "b.npz", xy_um=1e6 * lengths[:, ::-1].reshape(2, 2, 2))
    with h5py.File(tmp_path / "c.h5", "w") as file:
        file["scan/positions"] = 1e3 * lengths
        file["scan/positions"].attrs["units"] = np.bytes_("mm")
    for name in ("a.mat", "b.npz", "c.h5"):
        assert_array_equal(read_positions(str(tmp_path / name), None, PIXEL), CORNERS)


@pytest.mark.parametrize("unit", ["1e-6 m", "mil", "encoder counts"])
def test_an_unknown_unit_does_not_pass_for_pixels(written, tmp_path, unit):
    with h5py.File(tmp_path / "at.h5", "w") as file:
        file["at"] = CORNERS
        file["at"].attrs["units"] = unit
    for source in (written(f"y ({unit}),x ({unit})", CORNERS, ","), str(tmp_path / "at.h5")):
        with pytest.raises(ValueError, match=f"in {unit}. Convert"):
            read_positions(source, None, PIXEL)
        assert_array_equal(read_positions(source, "px", PIXEL), CORNERS)


@pytest.mark.parametrize(
    "describe",
    [
        lambda file: file["xs"].attrs.update(Units="um", columns=["x", "y"]),
        lambda file: file["xs"].attrs.update(EGU="micron", axes="x:y"),
        lambda file: file["xs"].attrs.update(description="x and y, in um"),
        lambda file: (file.attrs.update(unit="um"), file["xs"].attrs.update(order="x y")),
        lambda file: (file.update(units="um"), file["xs"].attrs.update(order="x y")),
    ],
)
def test_attributes_are_read_as_headings_are(tmp_path, describe):
    with h5py.File(tmp_path / "at.h5", "w") as file:
        file["xs"] = 1e6 * PIXEL * CORNERS[:, ::-1]
        describe(file)
    assert_array_equal(read_positions(str(tmp_path / "at.h5"), None, PIXEL), CORNERS)


@pytest.mark.parametrize("name", ["", ":scan", ":scan/y,scan/x", ":grid", ":grid,scan/x"])
def test_positions_may_lie_beside_the_patterns(tmp_path, name):
    grid = CORNERS.T.reshape(2, 2, 2) if "," in name else np.mgrid[:3, :4]
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({"patterns": np.ones((12, 5, 5)), "scan/y": grid[0], "scan/x": grid[1], "grid": grid})
    if name == ":grid,scan/x":
        with pytest.raises(ValueError, match="8 rows for 4 columns"):
            read_positions(f"{tmp_path}/a.h5{name}", None, None)
    else:
        assert_array_equal(read_positions(f"{tmp_path}/a.h5{name}", None, None), grid.reshape(2, -1).T)


def test_angles_and_places_do_not_pass_for_sines(written):
    with pytest.raises(ValueError, match="in degrees"):
        read_illumination(written("x (deg) y (deg)", CORNERS / 20))


def test_distances_may_be_set_apart_by_empty_lines(tmp_path):
    (tmp_path / "z.csv").write_text("z (m)\n1\n2\n\n4\n")
    assert_array_equal(read_distances(str(tmp_path / "z.csv"), None), [1, 2, 4])
