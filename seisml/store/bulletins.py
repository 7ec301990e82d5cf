"""Opening any bulletin, a live run's included."""

from pathlib import Path
from typing import Any

from seisml.errors import Notes, counted
from seisml.io.bulletins import load_bulletin
from seisml.store.database import FILE_NAME, Database
from seisml.tables.bulletin import Bulletin


def open_bulletin(source: Any, notes: Notes, what: str = "bulletin") -> Bulletin:
    """A live folder is read from its database, which is ahead of any tables beside it and holds the reviews."""
    if isinstance(source, str | Path) and (path := Path(source).expanduser() / FILE_NAME).is_file():
        with Database(path) as database, database.transaction(writes=False):
            return database.whole_bulletin()
    return load_bulletin(source, notes, what)


def open_reference(source: Any, notes: Notes, what: str = "reference") -> Bulletin:
    """What a review rejected is no event to be found."""
    bulletin = open_bulletin(source, notes, what)
    is_rejected = bulletin.is_rejected
    if is_rejected.any():
        notes.add(f"{counted(int(is_rejected.sum()), 'rejected event')} left out of the {what}")
    return bulletin.select(~is_rejected)
