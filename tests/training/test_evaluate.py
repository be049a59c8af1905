from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image

from torch_hpr import simulate
from torch_hpr.cli import check_device, main, methods


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cells(rng):
    Path("cells").mkdir()
    for name, shape in {"a": (32, 40), "b": (36, 32)}.items():
        Image.fromarray(np.uint8(255 * simulate.phantom("cell", shape, generator=rng))).save(f"cells/{name}.png")
    return ["evaluate", "cells", "--device", "cpu"]


def scores(method, printed):
    return [float(word) for word in next(line for line in printed.splitlines() if line.startswith(method)).split()[1:]]


def test_it_prints_a_table_and_draws(pictures, capsys):
    command = ["evaluate", str(pictures)]
    assert main([*command, "--method", "solver", "scalar", "m-rwf", "--noise", "none", "--device", "cpu"]) == 0
    printed, log = capsys.readouterr()
    assert "4 pictures" in printed
    assert "\r" not in log
    error, psnr, ssim = scores("solver", printed)
    assert (error < 1e-5, psnr > 100, ssim) == (True, True, 1)
    assert Path("torch-hpr-evaluation.png").is_file()
    assert main([*command, "--domain", "complex"]) == 2
    assert main([*command, "--device", "abacus"]) == 2


@pytest.mark.parametrize(
    "instrument",
    [
        "--phase 2",
        "--instrument holograms",
        "--instrument scan",
        "--instrument microscope",
        "--distances 0.1mm,0.25mm,0.6mm --wavelength 500nm --pixel-size 2um",
    ],
)
def test_more_photons_give_a_better_specimen(cells, instrument, capsys):
    errors = []
    for photons in ("4", "500"):
        assert main([*cells, *instrument.split(), "--method", "field", "--photons", photons, "--zingers", "0.01"]) == 0
        printed = capsys.readouterr().out
        assert "a phase of up to 2 rad" in printed
        errors.append(scores("field", printed)[0])
    assert errors[1] < 0.7 * errors[0] < 0.4


@pytest.mark.parametrize(
    "flags",
    [
        "--photons 0",
        "--photons 9 --noise shot",
        "--zingers 2",
        "--phase nan",
        "--na 0.1",
        "--size 32",
        "--size 2 --protocol masks",
        "--photons 9 --protocol masks",
    ],
)
def test_bad_flags_are_named(cells, flags, capsys):
    assert main([*cells, *flags.split()]) == 2
    assert flags.split()[0] in capsys.readouterr().err


@pytest.mark.parametrize(("protocol", "level", "gain"), [("masks", 81, 1), ("far-field", 3, 1 / 2)])
def test_the_standard_protocols_have_the_literatures_noise(protocol, level, gain, monkeypatch, capsys):
    pixels = np.random.default_rng(0).integers(256, size=(48, 48), dtype=np.uint8)
    Path("one").mkdir()
    Image.fromarray(np.pad(pixels, ((0, 0), (5, 5)))).save("one/wide.png")
    x, seen = torch.from_numpy(pixels / 255).float(), []

    def oracle(b, op, valid):
        whole = x if protocol == "masks" else torch.nn.functional.pad(x.flip(0, 1), (0, 48, 0, 48))
        seen.extend([gain**2 * b, gain * op(whole).abs()])
        return whole

    monkeypatch.setattr(methods, "method_named", lambda *_: oracle)
    assert main(["evaluate", "one", f"--protocol={protocol}", f"--level={level}", "--size=48", "--method=oracle"]) == 0
    assert scores("oracle", capsys.readouterr().out)[1] > 100
    b, z = seen
    assert b.min() == 0
    unclipped = z > 2 * level / 255
    assert float(((b - z**2) / z)[unclipped].std()) == pytest.approx(level / 255, rel=0.1)


def test_the_device_check_tells_agreement_from_difference(monkeypatch, capsys):
    command = ["check-device", "--device", "cpu", "--size", "32"]
    monkeypatch.setattr(check_device, "_CASES", [("solver", "masks"), ("field", "scans")])
    assert main(command) == 0
    assert capsys.readouterr().out.count(" ok\n") == 2

    timed, gains = check_device._timed, iter([1, 1.1, 1, 1])
    monkeypatch.setattr(check_device, "_timed", lambda *arguments: (timed(*arguments)[0] * next(gains), 0))
    assert main(command) == 1
    assert capsys.readouterr().out.count("DIFFERS") == 1
