"""Labels from a run: the events that people accepted, or else its own confident ones, which are model-labelled."""

from dataclasses import dataclass
from os import PathLike
from typing import Any

import pandas as pd

from seisml.errors import InputError, Notes, counted
from seisml.io.files import looks_like_xml
from seisml.io.inputs import as_path
from seisml.learn.labels import is_unreviewed, labelled
from seisml.pipeline.bulletins import open_bulletin
from seisml.result import Result
from seisml.store.database import FILE_NAME
from seisml.store.review_matching import SAME_PICK_S
from seisml.store.run_folder import read_manifest
from seisml.tables.arrivals import MANUAL_ID, is_second_look
from seisml.tables.bulletin import Bulletin

FEWEST_EVENTS, FEWEST_RECORDS = 4, 20


@dataclass(frozen=True)
class Labels:
    picks: pd.DataFrame
    unsure: pd.DataFrame | None = None  # other arrivals, which may be real too
    false: pd.DataFrame | None = None  # the picks of rejected events
    n_unreviewed: int = 0  # of the events in ``picks``

    def whose(self, name: str) -> str:
        n_reviewed = self.picks["event_id"].nunique() - self.n_unreviewed
        if self.unsure is None or not self.n_unreviewed:
            return f"{'picked' if self.unsure is None else 'reviewed'} in {name}"
        return f"model-labelled by the run {name}" + f", but for {counted(n_reviewed, 'reviewed one')}" * (
            n_reviewed > 0
        )


def own_labels(source: Any, notes: Notes) -> Labels | None:
    """None unless a run made them.

    From unreviewed events, the network learns what the associator knew: which phase a pick was, and the faint peaks
    that the second look found to be onsets.
    """
    if (bulletin := _of_a_run(source, notes)) is None:
        return None
    accepted = bulletin.select(bulletin.is_accepted).picks()
    n_records = len(accepted.drop_duplicates(["event_id", "network", "station"]))
    is_enough = accepted["event_id"].nunique() >= FEWEST_EVENTS and n_records >= FEWEST_RECORDS
    is_real = labelled(bulletin, is_enough, "the run" if isinstance(source, Result) else str(source), notes)
    picks, false = bulletin.select(is_real).picks(), bulletin.select(bulletin.is_rejected).picks()
    picks = picks[(picks["time_defining"] == 1).fillna(False) | is_second_look(picks) | _is_manual(picks)]
    unsure = bulletin.arrivals[~bulletin.arrivals["arrival_id"].isin([*picks["arrival_id"], *false["arrival_id"]])]
    # Where a person moved a pick, the automatic one must not make the onset a matter of doubt.
    moved = picks.loc[_is_manual(picks), ["network", "station", "time", "event_id"]].sort_values("time")
    nearest = {"direction": "nearest", "tolerance": pd.Timedelta(seconds=SAME_PICK_S)}
    beside = pd.merge_asof(unsure.sort_values("time"), moved, on="time", by=["network", "station"], **nearest)
    n_unreviewed = bulletin.events["event_id"][is_unreviewed(bulletin)].isin(picks["event_id"]).sum()
    return Labels(picks, beside[beside["event_id"].isna()].drop(columns="event_id"), false, int(n_unreviewed))


def _is_manual(picks: pd.DataFrame) -> pd.Series:
    return picks["arrival_id"].str.startswith(MANUAL_ID)


def _of_a_run(source: Any, notes: Notes) -> Bulletin | None:
    if isinstance(source, Result):
        return open_bulletin(source, notes, "picks") if source.events["probability"].notna().any() else None
    if not isinstance(source, str | PathLike):
        return None
    path = as_path(source, "picks")
    command = (read_manifest(path) or {}).get("identity", {}).get("command") if path.is_dir() else None
    if command == "Detect":
        raise InputError(f"{path}: this run has arrivals but no events to learn from; give the folder of seisml run")
    is_run = command in ("Run", "Associate") or (path / FILE_NAME).is_file()
    if not is_run and not (path.is_file() and looks_like_xml(path)):
        return None
    bulletin = open_bulletin(path, notes, "picks")
    return bulletin if is_run or bulletin.events["probability"].notna().any() else None  # as our own QuakeML has
