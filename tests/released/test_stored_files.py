"""What users stored with a release opens whole, and gives the answers that it gave then."""

import json
import shutil
import zipfile
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from tests.released.write import UNFINISHED, answer, instruments, modules
from torch_hpr.cli import main
from torch_hpr.operators import Detected
from torch_hpr.training import TrainingModule

RELEASES = ["73cba49", "4af5d37"]
# For what the first release lacked.
since_instruments = pytest.mark.parametrize("answers", RELEASES[1:], indirect=True)
NAMES = list(modules())
PRIORS = ["scalar", "conv"]


@pytest.fixture(autouse=True)
def _on_device():
    """The files were written on a CPU."""


@pytest.fixture(autouse=True, params=RELEASES)
def answers(request, tmp_path, monkeypatch):
    with zipfile.ZipFile(Path(__file__).with_name(f"{request.param}.zip")) as archive:
        archive.extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    return torch.load("answers.pt")


def assert_same_answer(name, module, answers):
    x, op = answers["x"], hpr.CodedDiffraction(answers["op"])
    if name == "self-tuning solver":
        # What it makes of noise may improve from one release to the next. Exact data have one answer.
        assert hpr.relative_error(module(op.intensity(x), op), x, 2) < 1e-4
    else:
        assert_close(answer(name, module, x, answers["b"], op), answers[name], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", NAMES)
def test_whole_modules(name, answers):
    module = torch.load(f"{name}.pt", weights_only=False)
    assert_same_answer(name, module, answers)
    state = module.state_dict()
    if "network" in name:
        assert state.pop("layer_version") == json.loads(Path(name, "config.json").read_text())["format_version"]
    assert_close(state, torch.load(f"{name} state.pt"))


@pytest.mark.parametrize("name", NAMES)
def test_state_dicts(name, answers):
    module = modules()[name]
    module.load_state_dict(torch.load(f"{name} state.pt"))
    assert_same_answer(name, module, answers)
    again = modules()[name]
    again.load_state_dict(module.state_dict())
    assert_same_answer(name, again, answers)


@since_instruments
@pytest.mark.parametrize("name", list(instruments()))
def test_instruments(name, answers):
    whole, rebuilt = torch.load(f"{name}.pt", weights_only=False), instruments()[name]
    rebuilt.load_state_dict(torch.load(f"{name} state.pt"))
    for op in (whole, rebuilt):
        assert_same_answer(name, op, answers)
    b = whole.requires_grad_(False).intensity(answers["x"])
    found = hpr.HuberL12PR(0, 1.0, max_iter=30).solve(b, whole, x0=1.1 * answers["x"]).x
    assert (whole.intensity(found) - b).norm() < 0.03 * b.norm()


@since_instruments
def test_a_calibrated_operator(answers):
    whole = torch.load("calibrated.pt", weights_only=False)
    rebuilt = Detected(modules()["masks"], torch.ones(4), torch.zeros(answers["x"].shape))
    rebuilt.load_state_dict(torch.load("calibrated state.pt"))
    for op in (whole, rebuilt):
        assert_close(op.intensity(answers["x"]), answers["calibrated"])
    assert hpr.relative_error(hpr.HuberL12PR(domain="real")(answers["calibrated"], whole), answers["x"], 2) < 1e-4


@since_instruments
def test_error_bars(answers):
    bars = torch.load("uncertainty.pt", weights_only=False)
    assert_close((bars.error, bars.deviation), (answers["error"], answers["deviation"]))


@since_instruments
def test_a_run_starts_from_a_saved_set_up(answers):
    flags = ["--masks", "masks.npy", "--domain=real", "--start-from", "set-up.h5", "-o", "x.npy"]
    assert main(["reconstruct", "drifting.npy", *flags]) == 0
    assert hpr.relative_error(hpr.io.read_array("x.npy"), answers["x"], 2) < 1e-3


@since_instruments
@pytest.mark.parametrize("method", UNFINISHED)
def test_an_unfinished_run_goes_on(method, answers, capsys):
    finished = hpr.io.read_array(f"{method}.npy.unfinished/finished.npy").copy()
    assert main(UNFINISHED[method]) == 0
    assert "Going on after the 1 frames" in capsys.readouterr().out
    x = hpr.io.read_array(f"{method}.npy")
    assert (x[0] == finished[0]).all()
    assert hpr.relative_error(x, hpr.io.read_array("simulated.npz:x"), 2).max() < 1e-2


@pytest.mark.parametrize("name", ["scan", "function"])
def test_stored_operators_serve_the_solver(name, answers):
    op = torch.load(f"{name}.pt", weights_only=False).requires_grad_(False)
    b = op.intensity(answers["x"])
    assert_close(op.intensity(hpr.HuberL12PR(0, 1.0).solve(b, op, x0=1.1 * answers["x"]).x), b, atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", [name for name in NAMES if "network" in name])
def test_saved_networks(name, answers):
    network = hpr.UnrolledHPR.from_pretrained(name)
    assert_same_answer(name, network, answers)
    network.save_pretrained("again")
    assert_same_answer(name, hpr.UnrolledHPR.from_pretrained("again"), answers)


def test_a_solution(answers):
    stored = torch.load("solution.pt", weights_only=False)
    assert stored["status"] is hpr.Status.POOR_FIT
    assert isinstance(stored["solution"], hpr.Solution)
    assert_close(stored["solution"].x, answers["self-tuning solver"])
    assert "trusted=tensor(True)" in repr(stored["solution"])


@pytest.mark.parametrize("prior", PRIORS)
def test_whole_training_modules(prior, answers):
    module, data = torch.load(f"{prior} training.pt", weights_only=False)
    assert_same_answer(f"{prior} training network", module, answers)
    assert next(iter(data.train_dataloader()))[2].shape == (1, 16, 16)


@pytest.mark.parametrize("prior", PRIORS)
def test_checkpoints_open_and_resume(prior, answers):
    network = TrainingModule.load_from_checkpoint(f"{prior}.ckpt").network
    assert_close(
        network(answers["b"], hpr.CodedDiffraction(answers["op"])), answers[f"{prior} checkpoint"], atol=1e-4, rtol=0
    )
    Path("run/checkpoints").mkdir(parents=True)
    shutil.copy(f"{prior}.ckpt", "run/checkpoints/last.ckpt")
    data = ["--data.crop=16", "--data.batch_size=1", "--data.steps_per_epoch=1", "--data.validation_steps=1"]
    flags = ["--model.layers=2", f"--model.prior={prior}", "--trainer.max_epochs=3", "--trainer.accelerator=cpu"]
    assert main(["train", "-o", "run", *data, *flags]) == 0
    resumed = torch.load("run/checkpoints/last.ckpt")
    assert resumed["global_step"] == 3
    assert not torch.equal(resumed["state_dict"]["network.log_settings"], network.log_settings)


def test_a_run_that_fine_tuned_the_shipped_network_of_its_time_goes_on_with_that(answers):
    Path("run/checkpoints").mkdir(parents=True)
    shutil.copy("conv.ckpt", "run/checkpoints/last.ckpt")
    data = ["--data.crop=16", "--data.batch_size=1", "--data.steps_per_epoch=1", "--data.validation_steps=1"]
    assert main(["train", "-o", "run", *data, "--trainer.max_epochs=3", "--trainer.accelerator=cpu"]) == 0
    network = hpr.UnrolledHPR.from_pretrained("run/network")
    assert (network.layers, network.prior) == (2, "conv")


@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "h5", "tif"])
def test_results(kind):
    assert hpr.relative_error(hpr.io.read_array(f"result.{kind}"), hpr.io.read_array("simulated.npz:x"), 2).max() < 1e-4


def test_a_new_report_holds_all_that_the_old_one_did():
    assert main(["reconstruct", "simulated.npz:b", "--masks", "simulated.npz:masks", "-o", "x.npy", "--json", "r"]) == 0
    old, new = (json.loads(Path(name).read_text()) for name in ("report.json", "r"))
    assert new["format_version"] == old["format_version"]
    for before, after in [(old, new), *zip(old["frames"], new["frames"], strict=True)]:
        assert {key: type(after[key]) for key in before} == {key: type(value) for key, value in before.items()}
