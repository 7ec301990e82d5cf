"""Opening any bulletin, a live run's and a reviewed one included."""

from pathlib import Path
from typing import Any

from seisml.errors import Notes, counted
from seisml.io.bulletins import load_bulletin
from seisml.pipeline.reviewed_clocks import on_present_clocks
from seisml.pipeline.run_earth import RunEarth
from seisml.store.database import FILE_NAME, Database
from seisml.store.reviewed import InMemory, with_reviews
from seisml.store.reviews import Reviews, read_reviews
from seisml.tables.bulletin import Bulletin


def open_automatic(source: Any, notes: Notes, what: str = "bulletin") -> Bulletin:
    """A live folder is read from its database, which is ahead of any tables beside it."""
    if isinstance(source, str | Path) and (path := Path(source).expanduser() / FILE_NAME).is_file():
        with Database(path) as database, database.transaction(writes=False):
            return database.whole_bulletin()
    return load_bulletin(source, notes, what)


def open_bulletin(source: Any, notes: Notes, what: str = "bulletin") -> Bulletin:
    """With the reviews of a run folder, or of a Result's."""
    folder = Path(source).expanduser() if isinstance(source, str | Path) else getattr(source, "folder", None)
    return as_reviewed(open_automatic(source, notes, what), folder, notes)


def as_reviewed(automatic: Bulletin, folder: Path | None, notes: Notes) -> Bulletin:
    """Its events have an ``author`` and a ``comment``, which are empty where there is none."""
    reviews, earth = Reviews() if folder is None else read_reviews(folder), RunEarth(folder or Path())
    if len(reviews.versions):
        notes.add(f"{folder}: the reviews of {counted(len(reviews.versions), 'event')} are used")
        reviews = on_present_clocks(reviews, earth.clock_record, InMemory(automatic))
    return with_reviews(automatic, reviews, earth.relocate)


def open_reference(source: Any, notes: Notes, what: str = "reference") -> Bulletin:
    """What a review rejected is no event to be found."""
    bulletin = open_bulletin(source, notes, what)
    is_rejected = bulletin.is_rejected
    if is_rejected.any():
        notes.add(f"{counted(int(is_rejected.sum()), 'rejected event')} left out of the {what}")
    return bulletin.select(~is_rejected)
