"""What an analyst or a source bulletin says of an event or a pick, in QuakeML's words."""

import re

import pandas as pd
from obspy.core.event.header import EvaluationMode, EvaluationStatus, EventType

from seisml.tables.columns import Column

MODE = Column("evaluation_mode", "text", synonyms=("evaluationmode",), choices=tuple(EvaluationMode))
STATUS = Column("evaluation_status", "text", synonyms=("evaluationstatus",), choices=tuple(EvaluationStatus))
EVENT_TYPES = frozenset(EventType)
_REVIEW_STATUSES = {"rejected": "rejected", "confirmed": "confirmed", "manual": "reviewed"}  # by flag, strongest first
_NOT_EXISTING = "type:not_existing"


def type_flags(kind: str) -> str:
    """
    >>> [type_flags(kind) for kind in ("Quarry Blast", "not existing", "no such type")]
    ['type:quarry_blast', 'rejected type:not_existing', '']
    """
    kind = kind.lower().replace("_", " ")
    return f"{'rejected ' * (kind == 'not existing')}type:{kind.replace(' ', '_')}" if kind in EVENT_TYPES else ""


def event_type(flags: str, given_status: str = "") -> str:
    """Or empty. A source may reject the origin of an event and still name its type.

    >>> event_type("confirmed type:quarry_blast"), event_type("rejected type:explosion")
    ('quarry blast', 'not existing')
    """
    if "rejected" in flags.split() and given_status != "rejected":
        return "not existing"
    named = re.search(r"\btype:(\w+)", flags.replace(_NOT_EXISTING, ""))
    return kind if named and (kind := named[1].replace("_", " ")) in EVENT_TYPES else ""


def evaluated_events(events: pd.DataFrame) -> pd.DataFrame:
    """With ``event_type``, and the mode and status that hold now: a review's, the source's, or else our locator's."""
    rows = []
    # An origin that came with another's bulletin has no totals.
    given = zip(events["flags"], events[MODE.name], events[STATUS.name], events["n_defining"].notna(), strict=True)
    for flags, mode, status, is_located_here in given:
        words, kind = flags.split(), event_type(flags, status)
        if is_located_here and not (mode or status):
            mode, status = "automatic", "preliminary"
        if _NOT_EXISTING not in words:  # which a source says of the event, and not of its origin
            status = next((new for flag, new in _REVIEW_STATUSES.items() if flag in words), status)
        rows.append((kind, "manual" if "manual" in words else mode, status))
    notes = events.reindex(columns=["author", "comment"]).astype(object).fillna("")  # which a table may lack
    return events.assign(**notes, **pd.DataFrame(rows, events.index, ["event_type", MODE.name, STATUS.name], dtype=str))
