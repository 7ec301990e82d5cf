"""The log, on the terminal."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from seisml.errors import log


@contextmanager
def logging_to_terminal() -> Iterator[None]:
    """A sweep's job asks for it too, and may or may not be in a process of its own."""
    handler = logging.StreamHandler()
    handler.setLevel(logging.INFO)
    handler.name = "terminal"
    if all(other.name != handler.name for other in log.handlers):
        log.addHandler(handler)
    log.setLevel(logging.INFO)
    log.propagate = False
    try:
        yield
    finally:
        log.removeHandler(handler)
