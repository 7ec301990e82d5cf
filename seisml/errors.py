"""How trouble reaches the user: an error that stops the work, or a note that does not."""

import logging
import re
from collections.abc import Iterable, Iterator
from difflib import get_close_matches

log = logging.getLogger("seisml")


class InputError(ValueError):
    """Something that the user gave cannot be used. The message is one line: the file, the place and the cause."""

    def __init__(self, message: str) -> None:
        super().__init__(" ".join(message.split("\n")))


class NotThisKind(InputError):
    """A file that holds something else than what it was given as. Among many files, such a one is passed over."""


class ReadError(InputError):
    """The system could not read a file. That says nothing of its content, so it is never passed over as damaged."""


class Notes:
    """What was skipped, assumed or changed on the way. Each note is kept once, for the summary."""

    def __init__(self, notes: Iterable[str] = ()) -> None:
        self._notes = dict.fromkeys(notes)

    def add(self, note: str, is_urgent: bool = False) -> None:
        """An urgent one goes first, where a long list cannot bury it."""
        if note not in self._notes:
            self._notes[note] = None
            if is_urgent:
                self._notes = {note: None} | self._notes
            log.debug("note: %s", note)

    def __iter__(self) -> Iterator[str]:
        return iter(self._notes)

    def lines(self) -> list[str]:
        """As a command prints them."""
        return [f"Note: {note}" for note in self._notes]


def nearest_hint(wrong: str, choices: Iterable[str]) -> str:
    """The end of a message about a misspelt name: the nearest right one, or else all of them."""
    names = list(choices)
    close = get_close_matches(wrong, names, n=1, cutoff=0.6)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(names)}"


def listing(names: Iterable[object], most: int = 8) -> str:
    """Names for a one-line message, cut short with a count. A station with no network needs no dot."""
    texts = [re.sub(r"^\.(?=[A-Z0-9]+$)", "", str(name)) for name in names]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most} more" if len(texts) > most else "")


def counted(number: int, noun: str) -> str:
    """
    >>> counted(1, "event"), counted(1200, "event")
    ('1 event', '1,200 events')
    """
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def first_line(error: BaseException) -> str:
    """A library's exception as the cause in one of our messages."""
    return (str(error).strip().splitlines() or [type(error).__name__])[0]
