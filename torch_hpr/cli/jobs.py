"""What a run solves, as numbered parts that do not depend on one another: frames, or the tiles of frames."""

import argparse
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch

from ..io import Intensities, Stored
from ..operators import Operator
from .data_flags import Recording
from .hologram_flags import with_distances_of
from .knowledge import Knowledge
from .methods import Method, method_named
from .prior_flags import knowledge_from, method_options
from .refinement import Refinement, refinement_from, started_from


class Task(NamedTuple):
    """Some parts, read and ready to be solved together."""

    intensities: Intensities
    op: Operator
    method: Method | Refinement


@dataclass(frozen=True)
class Job:
    """Its parts are the frames."""

    recording: Recording
    op: Operator
    knowledge: Knowledge
    method: Method | Refinement

    unit = "frame"

    @classmethod
    def of(
        cls,
        arguments: argparse.Namespace,
        recording: Recording,
        device: torch.device,
        knowledge: Knowledge | None = None,
    ) -> Self:
        op = recording.instrument.operator(recording.pattern_shape).to(device)
        if arguments.start_from is not None:
            op = started_from(arguments.start_from, op)
            recording = with_distances_of(op, recording)
        knowledge = knowledge or knowledge_from(arguments, recording, op)
        options = method_options(arguments, knowledge, recording, op)
        refinement = refinement_from(arguments, recording.instrument, op, options)
        return cls(recording, op, knowledge, refinement or method_named(arguments.method, device=device, **options))

    @property
    def count(self) -> int:
        return self.recording.frame_count

    def name(self, part: int) -> str:
        return f"frame {part}"

    def reading_from(self, stored: Stored) -> Self:
        return replace(self, recording=replace(self.recording, stored=stored))

    def task(self, parts: range) -> Task:
        return Task(self.recording.intensities(parts), self.op, self.method)
