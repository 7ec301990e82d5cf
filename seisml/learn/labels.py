"""Which events of a bulletin are learned from, where some are a run's own and only some of those are reviewed."""

import pandas as pd

from seisml.errors import Notes, counted
from seisml.tables.bulletin import Bulletin

CONFIDENT = 0.9


def is_unreviewed(bulletin: Bulletin) -> pd.Series:
    """Only a run gives probabilities, so an event with none is taken to be an analyst's."""
    is_ours = bulletin.events["probability"].notna() | bulletin.events["flags"].str.contains(r"\bmanual\b")
    return is_ours & ~bulletin.is_accepted & ~bulletin.is_rejected


def labelled(bulletin: Bulletin, is_enough: bool, source: str, notes: Notes) -> pd.Series:
    """The events that count as real. Unless the accepted ones are enough, the run's confident ones stand in too."""
    events, unreviewed = bulletin.events, is_unreviewed(bulletin)
    if is_enough and bulletin.is_accepted.any():
        left_out, reason = unreviewed, "that no one has reviewed"
    else:
        left_out = unreviewed & ~(events["probability"] >= CONFIDENT)
        left_out |= ~bulletin.is_accepted & ~bulletin.is_rejected & events["flags"].str.contains("edge|distant")
        reason = f"with a probability below {CONFIDENT} or a flag of edge or distant"
        if bulletin.is_accepted.any() and (n_own := int((unreviewed & ~left_out).sum())):
            notes.add(
                f"{source}: the {counted(int(bulletin.is_accepted.sum()), 'accepted event')} would be too little to "
                f"learn from, so {counted(n_own, 'unreviewed one')} join in, model-labelled"
            )
    if left_out.any():
        notes.add(f"{source}: the training leaves out {counted(int(left_out.sum()), 'event')} {reason}")
    return ~left_out & ~bulletin.is_rejected
