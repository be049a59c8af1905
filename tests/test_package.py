import ast
import doctest
import importlib
import pkgutil
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import torch_hpr
from torch_hpr.cli import main

ROOT = Path(__file__).parents[1]
MODULES = [module.name for module in pkgutil.walk_packages(torch_hpr.__path__, "torch_hpr.")]
PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if "```python" in page.read_text()]


@pytest.fixture(autouse=True)
def _on_device():
    """What the docs show is written for the CPU."""


def modules_after(code):
    script = f"import sys\ntry:\n    {code}\nfinally:\n    print(*sys.modules)"
    return set(
        subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout.split()
    )


def test_the_library_loads_nothing_heavy_beyond_torch():
    loaded = modules_after("from torch_hpr import *; import torch_hpr.io")
    assert "torch" in loaded
    assert not loaded & {"matplotlib", "lightning", "torchvision", "skimage", "scipy", "PIL", "deepinv"}
    assert not loaded & {"h5py", "hdf5plugin", "tifffile", "imagecodecs", "fabio", "mrcfile"}


def test_help_does_not_load_torch():
    assert "torch" not in modules_after("from torch_hpr.cli import main; main(['--help'])")


def test_a_folder_is_reached_through_its_init_alone():
    imports = [
        (path.name, node.module)
        for path in ROOT.glob("torch_hpr/*/*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.ImportFrom) and node.level == 2 and node.module
    ]
    assert len(imports) > 50
    assert [(name, module) for name, module in imports if "." in module] == []


def test_docstring_examples():
    torch.manual_seed(0)
    results = [doctest.testmod(importlib.import_module(name), extraglobs={"torch": torch}) for name in MODULES]
    assert sum(result.attempted for result in results) > 20
    assert sum(result.failed for result in results) == 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    namespace = {}
    code = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    # A tutorial trains for a minute. Two steps show that it runs.
    exec(re.sub(r"^steps = \d+$", "steps = 2", code, flags=re.MULTILINE), namespace)
    assert "hpr" in namespace


def test_the_custom_operator_example():
    example = runpy.run_path(str(ROOT / "examples" / "own_operator.py"))
    assert example["main"]() < 1e-4


def test_a_denoiser_halves_the_error_in_the_plug_and_play_example():
    errors = runpy.run_path(str(ROOT / "examples" / "plug_and_play.py"))["main"]()
    assert errors["total variation"] < 0.5 * errors["no prior"] < 0.15


def test_the_transmission_matrix_example_focuses_only_with_complex_patterns():
    (poor, doubt), (good, trust) = runpy.run_path(str(ROOT / "examples" / "transmission_matrix.py"))["main"]().values()
    assert poor < 0.8 < 0.98 < good
    assert (doubt.name, trust.name) == ("CONJUGATE_FITS", "SUCCESS")


@pytest.mark.parametrize(
    ("name", "steps"), [("learn_settings", 15), ("learn_masks", 15), ("between_networks", 15), ("learn_thresholds", 3)]
)
def test_the_learning_examples_lower_their_error(name, steps):
    before, after = runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](steps=steps)
    assert after < 0.99 * before


def test_the_commands_in_the_docs_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"^torch-hpr (.*cell\.mat.*)$", (ROOT / "docs" / "files.md").read_text(), re.MULTILINE)
    assert [main(command.split()) for command in commands] == [0, 0]
