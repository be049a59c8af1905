"""A network on disk: a folder with ``config.json`` and ``model.safetensors``."""

import hashlib
import json
import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._common import replacing

# Saved networks and training checkpoints have the version of the layer that they hold. This is the newest.
FORMAT_VERSION = 4
# The layer with the first U-Net, that around a module of the caller's, and that with the frame or a threshold that
# follows the sparseness.
CONV_VERSION, OWN_PRIOR_VERSION, FRAME_VERSION = 2, 3, 4
# What stands for such a module in an architecture. No file holds its class.
OWN_PRIOR = "module"
# Its name in a state dict.
VERSION_KEY = "layer_version"
SHIPPED = ("image", "field", "scalar")
_CONFIG, _WEIGHTS = "config.json", "model.safetensors"
# Two files cannot be replaced in one step. While they are, this one describes the new weights.
_NEXT_CONFIG = "config.next.json"

Network = TypeVar("Network", bound=nn.Module)


def serialised(module: nn.Module) -> bytes:
    """Its state dict in the safetensors format."""
    import safetensors.torch

    state = module.state_dict()
    for name, value in state.items():
        if not isinstance(value, Tensor) or value.dtype == torch.complex128:
            raise ValueError(f"{name} cannot be saved: safetensors holds only tensors, and none of complex128.")
        if not bool(value.isfinite().all()):
            raise ValueError(f"{name} holds NaN or infinite weights, so nothing was saved.")
    # Copies, because safetensors refuses weights that are tied.
    return safetensors.torch.save(
        {name: value.resolve_conj().cpu().clone(memory_format=torch.contiguous_format) for name, value in state.items()}
    )


def save(network: nn.Module, version: int, architecture: dict[str, Any], folder: str | PathLike[str]) -> None:
    content = serialised(network)
    config = {"format_version": version, **architecture, "sha256": hashlib.sha256(content).hexdigest()}
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    # An earlier save that was cut short is finished first, since its description is about to be replaced.
    if (current := _config_in(folder)) != folder / _CONFIG:
        current.replace(os.path.realpath(folder / _CONFIG))
    text = json.dumps(config, indent=2) + "\n"
    with replacing(folder / _CONFIG) as new_config, replacing(folder / _WEIGHTS) as new_weights:
        new_weights.write_bytes(content)
        new_config.write_text(text, encoding="utf-8")
        with replacing(folder / _NEXT_CONFIG) as next_config:
            next_config.write_text(text, encoding="utf-8")
    (folder / _NEXT_CONFIG).unlink()


def _config_in(folder: Path) -> Path:
    """The one that describes the weights."""
    with suppress(OSError, ValueError):
        checksum = _read_config(folder / _NEXT_CONFIG).get("sha256")
        if hashlib.sha256((folder / _WEIGHTS).read_bytes()).hexdigest() == checksum:
            return folder / _NEXT_CONFIG
    return folder / _CONFIG


def load(build: Callable[..., Network], name: str | PathLike[str], prior: object = None) -> Network:
    folder = _shipped_folder() / name if isinstance(name, str) and name in SHIPPED else Path(name)
    if Path(name, _CONFIG).is_file() and not folder.samefile(name):
        warnings.warn(
            f"{name!r} means the shipped network. For the folder of that name, pass './{name}'.", stacklevel=3
        )
    for file in (config_name := _config_in(folder).name, _WEIGHTS):
        if not (folder / file).is_file():
            raise FileNotFoundError(
                f"{folder / file} does not exist. "
                "Pass 'image', 'scalar', 'field', or a folder that save_pretrained wrote."
            )
    config = _read_config(folder / config_name)
    weights = _read_weights(folder / _WEIGHTS, config.get("sha256"))
    if prior is None and config.get("prior") == OWN_PRIOR:
        raise ValueError(
            f"{folder} holds a network around a prior of your own, {config.get('prior_name')!r}. "
            "No file holds code, so build that module: UnrolledHPR.from_pretrained(folder, prior=module)."
        )
    if prior is not None and config.get("prior") != OWN_PRIOR:
        raise ValueError(f"{folder} has a built-in prior. Drop prior=, or build UnrolledHPR(prior=module) anew.")
    try:
        if config["layers"] != len(weights["log_settings"]):
            raise ValueError(f"it has {len(weights['log_settings'])} layers, not {config['layers']}")
        # Building draws initial weights, which should not move the caller's random state.
        with torch.random.fork_rng(devices=[]), torch.device("cpu"):
            network = build(config["layers"], config["prior"] if prior is None else prior, config["domain"])
        cast_like(network, weights["log_settings"])
        version = weights.setdefault(VERSION_KEY, torch.tensor(config["format_version"], device="cpu"))
        if version != config["format_version"]:
            raise ValueError(f"it has version {int(version)}, not {config['format_version']}")
        network.load_state_dict(weights)
    except (KeyError, ValueError, RuntimeError) as error:
        reason = " ".join(str(error).split())[:200]
        if prior is not None:
            saved = config.get("prior_name")
            raise ValueError(
                f"The prior does not match the {saved!r} that {folder} was saved with ({reason})."
            ) from error
        raise ValueError(f"{folder} is damaged: {_WEIGHTS} does not match {_CONFIG} ({reason}).") from error
    return network


def cast_like(network: nn.Module, like: Tensor) -> None:
    """To its device and precision. ``to(dtype)`` would make a prior's complex weights real."""
    network._apply(lambda tensor: tensor.to(like.device, like.dtype if tensor.is_floating_point() else None))


def check_version(version: object, source: object) -> None:
    if not isinstance(version, int) or version < 1:
        raise ValueError(f"{source} is damaged, or not from torch-hpr: it has no format version.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{source} has format version {version}, which is newer than the {FORMAT_VERSION} that this torch-hpr "
            "reads. Upgrade torch-hpr."
        )


def _shipped_folder() -> Path:
    """Inside the package when installed from a wheel, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "checkpoints" if (package / "checkpoints").is_dir() else package.parent / "checkpoints"


def _read_config(path: Path) -> dict[str, Any]:
    try:
        # From bytes, json detects the byte-order mark and UTF-16 that some editors write.
        config = json.loads(path.read_bytes())
    except ValueError as error:
        raise ValueError(f"{path} is damaged: it is not JSON ({error}).") from error
    check_version(config.get("format_version") if isinstance(config, dict) else None, path)
    return dict(config)


def _read_weights(path: Path, checksum: object) -> dict[str, Tensor]:
    import safetensors.torch

    content = path.read_bytes()
    if hashlib.sha256(content).hexdigest() != checksum:
        raise ValueError(f"{path} is damaged: its checksum is not the one in {_CONFIG}. Copy or save the folder again.")
    try:
        return safetensors.torch.load(content)
    except safetensors.SafetensorError as error:
        raise ValueError(f"{path} is damaged: {error}") from error
