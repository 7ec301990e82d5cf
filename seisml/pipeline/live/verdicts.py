"""A live database keeps a copy of people's verdicts, since its alerts go by them."""

import json
import time

from seisml.pipeline.live.alerts import queue_review
from seisml.store.database import Database
from seisml.store.review_matching import matched
from seisml.store.reviews import REVIEWS_FILE, ReviewFile, has_reviews

_LISTED = "event_id IN (SELECT value FROM json_each(?))"


def copy_verdicts(database: Database) -> None:
    """Within a transaction. The page and the run both do it, so a kill between the two files' saves loses none."""
    if not has_reviews(database.path.parent):
        return
    with ReviewFile(database.path.with_name(REVIEWS_FILE)) as file, file.transaction(writes=False):
        saved = dict(file.sql.execute("SELECT event_id, verdict FROM versions ORDER BY rowid"))
        of_the_run = [row[0] for row in file.sql.execute("SELECT DISTINCT event_id FROM versions WHERE original != ''")]
        if database.one(f"SELECT count(*) FROM origins WHERE {_LISTED}", json.dumps(of_the_run)) < len(of_the_run):
            # The run was made again, under other ids. Only a completed event is sure to stay the one that matches.
            completed = database.table("origins", "status = 'completed'")
            matches, _ = matched(completed, lambda ids: database.bulletin(_LISTED, json.dumps(ids)), file.latest())
            saved |= {event_id: saved[review_id] for review_id, event_id in matches.items()}
    copied = dict(database.sql.execute("SELECT event_id, verdict FROM reviews ORDER BY rowid"))
    for event_id, verdict in saved.items():
        verdict = verdict.replace("merged", "rejected")
        if copied.get(event_id, "") != verdict and database.one("SELECT 1 FROM origins WHERE event_id = ?", event_id):
            database.sql.execute("INSERT INTO reviews VALUES (?, ?, ?)", (event_id, verdict, time.time()))
            queue_review(database, event_id, verdict or "confirmed")
