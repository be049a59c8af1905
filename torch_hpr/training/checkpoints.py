"""Checkpoints that survive a full disk, a kill and a move of their folder."""

import io
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from .._common import replacing


class WholeCheckpoints(TorchCheckpointIO):
    """Lightning writes to the system's temporary folder, and from another disk then copies over the old file."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        if "://" in str(path) or storage_options is not None:
            return super().save_checkpoint(checkpoint, path, storage_options)
        # In memory first, since torch reports a failed write as an error of its own, without the cause.
        torch.save(checkpoint, content := io.BytesIO())
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(Path(path)) as partial:
            partial.write_bytes(content.getbuffer())


def keep_checkpoints_whole(trainer: Trainer) -> None:
    """Unless the user chose how they are written."""
    if type(trainer.strategy.checkpoint_io) is TorchCheckpointIO:
        trainer.strategy.checkpoint_io = WholeCheckpoints()


class RunCheckpoint(ModelCheckpoint):
    """One file of a run's folder, wherever that now lies. Its own class leaves room for a user's `ModelCheckpoint`."""

    def __init__(self, folder: Path, name: str, **settings: Any) -> None:
        super().__init__(folder, name, enable_version_counter=False, **settings)

    def on_load_checkpoint(self, trainer: Trainer, module: LightningModule, checkpoint: dict[str, Any]) -> None:
        """Earlier releases saved this state under the name of Lightning's class."""
        states, earlier = checkpoint["callbacks"], self.state_key.replace(type(self).__name__, "ModelCheckpoint")
        if earlier in states and self.state_key not in states:
            states[self.state_key] = states.pop(earlier)

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Lightning forgets the best score if the folder's path has changed. It holds while its file is there."""
        path = str(Path(str(self.dirpath), f"{self.filename}{self.FILE_EXTENSION}"))
        if Path(path).exists():
            moved = {name: state[name] and path for name in ("best_model_path", "kth_best_model_path")}
            scores = dict.fromkeys([path] * len(state["best_k_models"]), state["best_model_score"])
            super().load_state_dict(state | moved | {"dirpath": self.dirpath, "best_k_models": scores})
