"""Keeping the shortcuts that users allow their own models away from our arithmetic."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch

from .devices import with_cpu_fallback

_EXACT = ("none", "ieee")


class _Switches:
    """They belong to the process, so the first call of any thread turns them off, and only the last puts them back."""

    lock = threading.Lock()
    users = 0
    undo = ExitStack()


def full_precision(device: torch.device) -> AbstractContextManager[Any]:
    """Switch autocast and TF32 off. Intensities span too many decades for the first, and fits stall at the second.

    All our computing runs under this, so it is also where an operation that the device lacks goes to the CPU.
    """
    if device.type == "meta":
        return nullcontext()
    # A compiled graph cannot change a global switch.
    if torch.compiler.is_compiling():
        return _without_autocast(device)
    return _without_shortcuts(device)


def _without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    return torch.autocast(device.type, enabled=False) if torch.is_autocast_enabled(device.type) else nullcontext()


@contextmanager
def _without_shortcuts(device: torch.device) -> Iterator[None]:
    with _Switches.lock:
        _switch_off(device, _Switches.undo)
        _Switches.users += 1
    try:
        with _without_autocast(device), with_cpu_fallback(device):
            yield
    finally:
        with _Switches.lock:
            _Switches.users -= 1
            if not _Switches.users:
                _Switches.undo.close()


def _switch_off(device: torch.device, undo: ExitStack) -> None:
    backends: Any = torch.backends
    # Each switch has an old and a new form. Once they disagree, torch refuses to read the old, so both are set.
    products = backends.cuda.matmul, backends.mkldnn.matmul
    if any(switch.fp32_precision not in _EXACT for switch in products):
        _remember(undo, *products)
        undo.callback(torch.set_float32_matmul_precision, _old_level())
        torch.set_float32_matmul_precision("highest")
    if device.type == "cuda" and backends.cudnn.conv.fp32_precision not in _EXACT:
        _remember(undo, backends.cudnn.conv, backends.cudnn.rnn)
        with suppress(RuntimeError):
            undo.callback(setattr, backends.cudnn, "allow_tf32", backends.cudnn.allow_tf32)
        backends.cudnn.allow_tf32 = False


def _old_level() -> str:
    with suppress(RuntimeError):
        return torch.get_float32_matmul_precision()
    with suppress(RuntimeError):
        return "high" if torch.backends.cuda.matmul.allow_tf32 else "highest"
    return "highest"


def _remember(undo: ExitStack, *switches: Any) -> None:
    for switch in switches:
        undo.callback(setattr, switch, "fp32_precision", switch.fp32_precision)
