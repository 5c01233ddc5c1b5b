"""Signals become flags that the run loop reads between steps."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass


@dataclass
class Flags:
    stop: int = 0  # the number of the signal that asked
    checkpoint: bool = False


@contextmanager
def caught(*, batch: bool) -> Iterator[Flags]:
    """Ctrl-C stops the run with its work kept; with `batch`, so does SIGTERM, and SIGUSR1 asks for a checkpoint."""
    flags = Flags()

    def stop(number: int, frame: object) -> None:
        flags.stop = flags.stop or number

    def checkpoint(number: int, frame: object) -> None:
        flags.checkpoint = True

    handlers = {"SIGINT": stop} | ({"SIGTERM": stop, "SIGUSR1": checkpoint} if batch else {})
    if threading.current_thread() is not threading.main_thread():
        handlers = {}
    numbers = {getattr(signal, name): handler for name, handler in handlers.items() if hasattr(signal, name)}
    previous = {number: signal.signal(number, handler) for number, handler in numbers.items()}
    try:
        yield flags
    finally:
        for number, handler in previous.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)
