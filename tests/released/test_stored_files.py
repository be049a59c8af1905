"""What users stored with a release opens whole, and gives the answers that it gave then."""

import json
import shutil
import zipfile
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torch_hpr as hpr
from tests.released.write import answer, modules
from torch_hpr.cli import main
from torch_hpr.training import TrainingModule

RELEASES = ["73cba49"]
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
    found = answer(name, module, answers["x"], answers["b"], hpr.CodedDiffraction(answers["op"]))
    assert_close(found, answers[name], atol=1e-4, rtol=0)


@pytest.mark.parametrize("name", NAMES)
def test_whole_modules(name, answers):
    module = torch.load(f"{name}.pt", weights_only=False)
    assert_same_answer(name, module, answers)
    assert_close(module.state_dict(), torch.load(f"{name} state.pt"))


@pytest.mark.parametrize("name", NAMES)
def test_state_dicts(name, answers):
    module = modules()[name]
    module.load_state_dict(torch.load(f"{name} state.pt"))
    assert_same_answer(name, module, answers)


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


@pytest.mark.parametrize("kind", ["npy", "npz", "mat", "h5", "tif"])
def test_results(kind):
    assert hpr.relative_error(hpr.io.read_array(f"result.{kind}"), hpr.io.read_array("simulated.npz:x"), 2).max() < 1e-4


def test_a_new_report_holds_all_that_the_old_one_did():
    assert main(["reconstruct", "simulated.npz:b", "--masks", "simulated.npz:masks", "-o", "x.npy", "--json", "r"]) == 0
    old, new = (json.loads(Path(name).read_text()) for name in ("report.json", "r"))
    assert new["format_version"] == old["format_version"]
    for before, after in [(old, new), *zip(old["frames"], new["frames"], strict=True)]:
        assert {key: type(after[key]) for key in before} == {key: type(value) for key, value in before.items()}
