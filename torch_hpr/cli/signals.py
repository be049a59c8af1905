"""Ctrl-C and SIGTERM, which both unwind a command as KeyboardInterrupt."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

# In seconds: ample for a destructor to return.
_DELAY = 0.01


class _Terminated(KeyboardInterrupt):
    pass


def signal_behind(stop: BaseException | None) -> signal.Signals:
    return signal.SIGTERM if isinstance(stop, _Terminated) else signal.SIGINT


@contextmanager
def unwinding_on_signals() -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def terminate(*_: object) -> None:
        raise _Terminated

    def raise_again(lost: "sys.UnraisableHookArgs") -> None:
        """Python prints and drops an exception in a destructor, and h5py runs many of those."""
        if not isinstance(lost.exc_value, KeyboardInterrupt):
            return usual_hook(lost)
        repeats.append(threading.Timer(_DELAY, _thread.interrupt_main, [signal_behind(lost.exc_value)]))
        repeats[-1].start()

    repeats: list[threading.Timer] = []
    usual_hook, sys.unraisablehook = sys.unraisablehook, raise_again
    if takes_sigterm := signal.getsignal(signal.SIGTERM) == signal.SIG_DFL:
        signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        for repeat in repeats:
            repeat.cancel()
        sys.unraisablehook = usual_hook
        if takes_sigterm:
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
