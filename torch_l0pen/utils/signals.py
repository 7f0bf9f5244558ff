"""Ctrl-C and SIGTERM while files are written. Only the main thread can handle signals."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

#: The signals that by default end a process at once, without running any `finally`.
_ENDING = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def tidy_on_termination() -> Iterator[None]:
    """SIGTERM still ends the process, but only once the code within has cleared up."""

    def leave() -> None:
        raise SystemExit(1)

    with _postponed([n for n in _ENDING if signal.getsignal(n) is signal.SIG_DFL], leave):
        yield


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Ctrl-C and SIGTERM take effect only after the code within."""
    with _postponed([signal.SIGINT, *_ENDING], lambda: None):
        yield


@contextmanager
def _postponed(numbers: Iterable[int], instead: Callable[[], None]) -> Iterator[None]:
    """Within the block these signals call `instead`. At its end, they reach their own handlers."""
    received: list[int] = []

    def note(number: int, _: object) -> None:
        received.append(number)
        instead()

    try:
        with ExitStack() as handlers:
            for number in numbers if threading.current_thread() is threading.main_thread() else ():
                if signal.getsignal(number) is not None:  # Else it could not be put back.
                    handlers.callback(signal.signal, number, signal.signal(number, note))
            yield
    finally:
        for number in dict.fromkeys(received):
            signal.raise_signal(number)
