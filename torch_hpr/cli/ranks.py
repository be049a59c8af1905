"""The processes that torchrun starts for one command. The first speaks for all, and none outlives the others."""

import _thread
import ipaddress
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout, suppress
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as distributed

from .._common import Ranks
from .signals import BAD_INPUT, SIGNALLED, Silent, signal_behind

# In seconds: how often the ranks tell one another that they are alive,
_BEAT = 0.5
# after how long one that is silent counts as dead,
_SILENCE = 30.0
# and how long the others then have to save their state, before they are ended.
_GRACE = 15.0
# A rank may wait this long for another's results. It is the beat that finds the dead.
_PATIENCE = timedelta(days=30)
_RUNNING, _DONE, _FAILED = 0, 1, 2
_LOST = (
    f"Another rank has died, or was silent for {_SILENCE:.0f} s. "
    "The same command goes on from what was saved, with any number of ranks."
)


def on_this_machine() -> int:
    """How many ranks share its memory."""
    return int(os.environ.get("LOCAL_WORLD_SIZE", 1))


@contextmanager
def joined_ranks() -> Iterator[Ranks]:
    """Those of torchrun, or of a process group that the caller has set up, or else this process alone."""
    is_launched = "RANK" in os.environ and "MASTER_ADDR" in os.environ and os.environ.get("WORLD_SIZE", "1") != "1"
    if not distributed.is_available() or not (is_launched or distributed.is_initialized()):
        yield Ranks()
        return
    is_ours = not distributed.is_initialized()
    try:
        if is_ours:
            _stay_on_loopback_if_launched_there()
            distributed.init_process_group("gloo")
        waits = _PATIENCE, timedelta(seconds=_SILENCE)
        work, beat = (distributed.new_group(backend="gloo", timeout=wait) for wait in waits)
    except RuntimeError as error:
        raise ValueError(f"The ranks could not reach one another: {str(error).splitlines()[0]}") from error
    ranks = Ranks(work)
    with open(os.devnull, "w") as nowhere, redirect_stdout(nowhere if ranks.rank else sys.stdout), _Watch(beat).over():
        yield ranks
    # Not after a failure, when it could wait for ever.
    for group in (None,) if is_ours else (work, beat):
        distributed.destroy_process_group(group)


def _stay_on_loopback_if_launched_there() -> None:
    """gloo would listen on the address of the machine's name, which other machines can reach."""
    address = os.environ["MASTER_ADDR"]
    with suppress(ValueError):
        if address == "localhost" or ipaddress.ip_address(address).is_loopback:
            os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")


class _Watch:
    """A thread in each rank that tells the others how it is, and stops its own rank if another has failed or died."""

    def __init__(self, group: Any) -> None:
        self._group, self._rank, self._state = group, group.rank(), _RUNNING
        self._changed, self._ended, self._judged = threading.Event(), threading.Event(), threading.Event()
        self._failed: int | None = None
        self._is_lost = self._was_stopped = self._has_spoken = False

    @contextmanager
    def over(self) -> Iterator[None]:
        thread = threading.Thread(target=self._beat, daemon=True)
        thread.start()
        try:
            yield
            self._end(_DONE)
            thread.join()
        except BaseException as error:
            # The signal with which the watch stops this rank may still be on its way.
            while not self._has_spoken:
                with suppress(KeyboardInterrupt):
                    self._end(_FAILED)
                    self._has_spoken = True
            if self._is_lost:
                raise ValueError(_LOST) from error
            self._ended.set()
            if self._failed == self._rank:
                raise
            is_own_signal = isinstance(error, KeyboardInterrupt) and not self._was_stopped
            raise Silent(SIGNALLED + signal_behind(error) if is_own_signal else BAD_INPUT) from error

    def _end(self, state: int) -> None:
        self._state = state
        self._changed.set()
        self._judged.wait()
        if state == _DONE and (self._is_lost or self._failed is not None):
            raise KeyboardInterrupt

    def _beat(self) -> None:
        while self._failed is None and not self._is_lost:
            states = torch.zeros(self._group.size(), dtype=torch.int64, device="cpu")
            states[self._rank] = self._state
            try:
                distributed.all_reduce(states, group=self._group)
            except RuntimeError:
                self._is_lost = True
            if not self._is_lost and (states == _DONE).all():
                return self._judged.set()
            if not self._is_lost and (states == _FAILED).any():
                self._failed = states.tolist().index(_FAILED)
            elif not self._is_lost:
                self._changed.wait(_BEAT)
                self._changed.clear()
        if self._state == _RUNNING:
            self._was_stopped = True
            _thread.interrupt_main(signal.SIGTERM)
        self._judged.set()
        # A rank that waits for one that hangs answers no signal.
        if not self._ended.wait(_GRACE):
            if self._is_lost and not self._has_spoken:
                print(f"torch-hpr reconstruct: error: {_LOST}", file=sys.stderr, flush=True)
            os._exit(BAD_INPUT)
