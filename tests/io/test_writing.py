"""Full disks, kills, links and rivals, while a file is written."""

import gzip
import os
import stat
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch

import torch_hpr as hpr
from torch_hpr._common import Panel, new_outputs, replacing, save_panels
from torch_hpr.io import hdf5_writer

resource = pytest.importorskip("resource")


@pytest.fixture(autouse=True)
def _on_device(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@contextmanager
def disk_of(size):
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


@pytest.mark.parametrize("side", [8, 60])
@pytest.mark.parametrize("name", ["x.npy", "x.npz", "x.mat", "x.h5", "x.tif", "x.png"])
def test_a_disk_that_fills_at_any_byte_is_named_and_leaves_the_old_file(name, side):
    values = np.random.default_rng(0).random((side, side))
    hpr.io.write_array(name, values)
    old = Path(name).read_bytes()
    for size in np.linspace(0, len(old) - 1, 12).astype(int):
        with pytest.raises(OSError, match=f"^{name} could not be written: File too large. Free"), disk_of(size):
            hpr.io.write_array(name, values, overwrite=True)
        assert (os.listdir(), Path(name).read_bytes()) == ([name], old)


@pytest.mark.parametrize("name", ["x.png", "x.jpg", "x.pdf", "x.svg"])
def test_a_full_disk_under_a_figure(name):
    rows = [[Panel("a", torch.eye(4))]]
    save_panels(rows, Path(name))
    with pytest.raises(OSError, match=f"^{name} could not be written"), disk_of(os.path.getsize(name) - 200):
        save_panels(rows, Path(name))


def test_hdf5_in_slabs_keeps_the_values(monkeypatch):
    monkeypatch.setattr(hdf5_writer, "_SLAB", 100)
    hpr.io.write_array("x.h5", values := np.arange(210.0).reshape(7, 5, 6)[:, ::2])
    assert (hpr.io.read_array("x.h5") == values).all()


def test_overwriting_keeps_links_and_permissions():
    Path("store").mkdir()
    os.symlink("store/kept.data", "x.npy")
    hpr.io.write_array("x.npy", np.zeros(500))
    os.chmod("x.npy", 0o640)
    for length in (3, 900, 20):
        hpr.io.write_array("x.npy", np.ones(length), overwrite=True)
        assert (os.path.islink("x.npy"), stat.S_IMODE(os.stat("x.npy").st_mode)) == (True, 0o640)
        if length == 3:
            os.link("store/kept.data", "twin.npy")
        assert np.load("twin.npy").tolist() == [1] * length
    assert os.listdir("store") == ["kept.data"]


@pytest.mark.parametrize("has_hard_links", [True, False])
def test_no_output_appears_if_one_name_was_taken_meanwhile(has_hard_links, monkeypatch):
    def refuse(*_):
        raise PermissionError

    def write():
        with new_outputs([Path("a.txt"), Path("b.txt")], overwrite=False) as partials:
            for partial in partials:
                partial.write_text("ours")
            Path("b.txt").write_text("theirs")

    if not has_hard_links:
        monkeypatch.setattr(os, "link", refuse)
    with pytest.raises(FileExistsError, match=r"b\.txt appeared"):
        write()
    assert (os.listdir(), Path("b.txt").read_text()) == (["b.txt"], "theirs")


def test_what_a_killed_process_left_is_deleted_and_what_a_live_one_writes_is_not(tmp_path, monkeypatch):
    Path("temporary").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path / "temporary"))
    with gzip.open("b.npy.gz", "wb") as file:
        np.save(file, np.ones(3))
    code = """
from pathlib import Path
from torch_hpr._common import replacing
from torch_hpr.io import open_array
with open_array("b.npy.gz"), replacing(Path("other.npy")):
    print(flush=True)
    input()
"""
    settings = {"env": os.environ | {"TMPDIR": tempfile.tempdir}, "stdin": subprocess.PIPE, "stdout": subprocess.PIPE}

    def left_after_our_own_work():
        hpr.io.write_array("x.npy", hpr.io.read_array("b.npy.gz"), overwrite=True)
        return len(list(Path().glob(".partial*"))), len(os.listdir("temporary"))

    with subprocess.Popen([sys.executable, "-c", code], **settings) as other:
        other.stdout.readline()
        assert left_after_our_own_work() == (1, 2)
        other.kill()
    assert left_after_our_own_work() == (0, 0)


def test_the_hidden_file_of_another_machine_goes_only_once_it_lies_idle():
    (theirs := Path(".partial-0123456789abcdef.h5")).touch()
    for is_old in (False, True):
        os.utime(theirs, (0, 0) if is_old else None)
        with replacing(Path("x.txt")):
            assert theirs.exists() != is_old


@pytest.mark.parametrize("renames", [0, 1, 2])
def test_a_network_opens_after_a_save_that_stopped_between_its_files(renames, monkeypatch):
    hpr.UnrolledHPR(1, "scalar").save_pretrained("network")
    rename, done = os.replace, []

    def until_stopped(*paths):
        if len(done) == renames:
            raise KeyboardInterrupt
        done.append(rename(*paths))

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", until_stopped)
        with pytest.raises(KeyboardInterrupt):
            hpr.UnrolledHPR(2, "scalar").save_pretrained("network")
    assert len(hpr.UnrolledHPR.from_pretrained("network").log_settings) == (2 if renames == 2 else 1)
    hpr.UnrolledHPR(3, "scalar").save_pretrained("network")
    assert sorted(os.listdir("network")) == ["config.json", "model.safetensors"]
