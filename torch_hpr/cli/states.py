"""The work on one long frame: saved at intervals so that an interrupted run can go on, and reported in a log."""

import json
import math
import shutil
import time
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from .._common import Loop, Ranks, Values, kept_by, squared_length
from ..io import write_arrays
from .signals import postponing_signals

STATE_VERSION = 1
# In seconds: how often a running loop is saved.
_INTERVAL = 20.0
# In seconds. Finished loops that took no longer than this together are not saved, and a resumed run repeats them.
_REPEATED = 10.0
# In bytes. While they are this small together, they are held in memory and saved along with the next that is.
_MOST_HELD = 2**24
# Saving takes no more than about this share of the time,
_SHARE_OF_TIME = 0.1
# if a disk takes so many bytes a second,
_DISK_SPEED = 200e6
# and a file no less than so many seconds.
_QUICKEST_SAVE = 0.005
# Two loops are the same if the sums of squares of their starts differ by less than this share, as rounding makes them.
_SAME_START = 1e-3
# In seconds: when a log gets its first line of progress. The pause then doubles, up to the second figure.
_FIRST_LINE, _LONGEST_PAUSE = 10.0, 60.0
_DAMAGE = OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile
# By the module that holds the loop.
_STAGES = {
    "basin": "finding the basin",
    "settle": "settling",
    "descent": "descending",
    "rest": "fitting under a prior",
    "harness": "iterating",
}


class States:
    """A folder with a file for each loop that was worth saving, named by its place among all loops.

    Args:
        name: That of the frame, for lines of progress. Without it there are none.
        ranks: Those that share the frame. Their states are alike, so the first keeps them for all.
    """

    def __init__(self, journal: Path, parts: range, name: str | None, ranks: Ranks) -> None:
        self._folder, self._name, self._ranks = journal / f"state-{parts.start}-{parts.stop}", name, ranks
        self._writes = ranks.rank == 0 and journal.is_dir()
        self._found = ranks.of_the_first({int(path.stem) for path in self._folder.glob("[0-9]*.npz")})
        self._held: dict[int, Values] = {}
        self._count, self._unsaved, self._pause = 0, 0.0, _FIRST_LINE
        self._begun = self._last_line = time.monotonic()
        self._next_save = self._begun + _INTERVAL

    @contextmanager
    def keeping(self) -> Iterator[None]:
        if self._found and self._name is not None:
            print(f"{self._name}: going on from the state that an interrupted run saved.", flush=True)
        try:
            with kept_by(self._loop):
                yield
        except KeyboardInterrupt:
            if self._held:
                self.save(*self._held.popitem())
            raise

    @contextmanager
    def _loop(self, stage: str, start: Tensor) -> Iterator[Loop]:
        number, self._count = self._count, self._count + 1
        size = float(squared_length(start.detach().reshape(1, -1)))
        with postponing_signals() as is_stopping:
            loop = _KeptLoop(self, number, {"stage": stage, "shape": list(start.shape), "size": size}, is_stopping)
            if number in self._found:
                loop.saved = self._ranks.of_the_first(self._load(number, loop.identity) if self._writes else None)
                loop.is_finished = loop.saved is not None and loop.saved["is_finished"]
                if loop.saved is None:
                    # The run has taken another path, or the file is damaged, and what follows belongs to the old one.
                    self._forget_from(number)
            yield loop

    def _load(self, number: int, identity: Values) -> Values | None:
        with suppress(*_DAMAGE), self._path(number).open("rb") as content, np.load(content) as file:
            values = json.loads(file["json"].item())
            is_same = all(values[name] == identity[name] for name in ("stage", "shape"))
            is_same = is_same and math.isclose(values["size"], identity["size"], rel_tol=_SAME_START)
            if values["format_version"] == STATE_VERSION and is_same:
                return dict(values, **{name: torch.from_numpy(file[name]) for name in file if name != "json"})
        return None

    def _forget_from(self, number: int) -> None:
        for later in (later for later in self._found if later >= number and self._writes):
            self._path(later).unlink(missing_ok=True)
        self._found = set()

    def _path(self, number: int) -> Path:
        return self._folder / f"{number}.npz"

    def is_due(self) -> bool:
        return time.monotonic() >= self._next_save

    def finished(self, number: int, result: Values, seconds: float, is_stopping: bool) -> None:
        """Saves the result of a loop that took so long, if that is worth it."""
        is_dear = _QUICKEST_SAVE + _size(result) / _DISK_SPEED < _SHARE_OF_TIME * seconds
        if is_stopping or self._path(number).exists() or (is_dear and self._unsaved + seconds > _REPEATED):
            return self.save(number, result)
        self._unsaved += seconds
        if sum(map(_size, [result, *self._held.values()])) <= _MOST_HELD:
            self._held[number] = {name: v.clone() if isinstance(v, Tensor) else v for name, v in result.items()}

    def save(self, number: int, values: Values) -> None:
        """A state that cannot be saved is no reason to give up the frame."""
        begun, loops, self._held = time.monotonic(), self._held | {number: values}, {}
        try:
            for place in loops if self._writes else ():
                self._folder.mkdir(exist_ok=True)
                _write(self._path(place), loops[place])
        except OSError as error:
            # That makes room for the result.
            shutil.rmtree(self._folder, ignore_errors=True)
            self._writes = False
            warnings.warn(f"{error} The run goes on, but no longer saves the state of this frame.", stacklevel=1)
        self._next_save = begun + max(_INTERVAL, (time.monotonic() - begun) / _SHARE_OF_TIME)

    def report(self, stage: str, misfit: Callable[[], float | None]) -> None:
        if self._name is None or (now := time.monotonic()) < self._last_line + self._pause:
            return
        self._last_line, self._pause = now, min(2 * self._pause, _LONGEST_PAUSE)
        figure = "" if (value := misfit()) is None else f", misfit {value:.3g}"
        print(f"{self._name}: {_STAGES.get(stage, stage)}{figure}, after {now - self._begun:.0f} s", flush=True)


class _KeptLoop(Loop):
    def __init__(self, states: States, number: int, identity: Values, is_stopping: Callable[[], bool]) -> None:
        self._states, self._number, self.identity, self._is_stopping = states, number, identity, is_stopping
        self._begun = time.monotonic()

    def offer(self, state: Callable[[], Values], misfit: Callable[[], float | None]) -> None:
        self._states.report(self.identity["stage"], misfit)
        if (is_stopping := self._is_stopping()) or self._states.is_due():
            self._states.save(self._number, state() | self.identity | {"is_finished": False})
        if is_stopping:
            # Which signal it was is told on leaving the loop.
            raise KeyboardInterrupt

    def finish(self, result: Callable[[], Values]) -> None:
        values = result() | self.identity | {"is_finished": True}
        self._states.finished(self._number, values, time.monotonic() - self._begun, self._is_stopping())


def _size(values: Values) -> int:
    return sum(value.nbytes for value in values.values() if isinstance(value, Tensor))


def _write(path: Path, values: Values) -> None:
    arrays = {name: value.numpy(force=True) for name, value in values.items() if isinstance(value, Tensor)}
    numbers = {name: value for name, value in values.items() if name not in arrays}
    write_arrays(path, arrays | {"json": np.array(json.dumps(numbers | {"format_version": STATE_VERSION}))})
