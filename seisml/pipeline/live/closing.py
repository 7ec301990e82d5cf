"""What a live run leaves when it ends: the files of any run folder."""

import math
from pathlib import Path

import pandas as pd

from seisml.errors import Notes, counted
from seisml.io import quakeml
from seisml.pipeline.chapters import overview_chapter
from seisml.pipeline.clocks import Clocks
from seisml.pipeline.delays import DelayTally
from seisml.pipeline.health.channels import ChannelTally, displaced_channels
from seisml.pipeline.health.tally import HealthTally
from seisml.pipeline.live.stages import Stages
from seisml.pipeline.live.verdicts import copy_verdicts
from seisml.pipeline.spans import available_between, range_of
from seisml.report.page import write_report
from seisml.source.screening import screened_table
from seisml.store.database import PUBLISHED, Database
from seisml.store.run_folder import GrowingFiles
from seisml.tables.times import duration_text


def write_tables(database: Database, out: Path, stages: Stages, notes: Notes, clocks: Clocks) -> list[str]:
    """Returns the summary."""
    stage, stations, instruments = stages.association, stages.stations, stages.instruments
    with database.transaction():
        copy_verdicts(database)
    bulletin, screened = database.whole_bulletin(), database.bulletin("status = 'screened' ORDER BY time")
    delays = DelayTally(stage.space.predictor)
    delays.add(bulletin)
    availability = available_between(database.table("availability"), (-math.inf, math.inf))
    known = ChannelTally(database.state("channel_states", {})).problems()
    known += displaced_channels(instruments, range_of(bulletin.arrivals))
    health = HealthTally.of(bulletin, stage.space.predictor).finish(known, availability)
    with GrowingFiles(out) as files:
        files.add_earth(stations, stage.space.predictor.table.model)
        health.write(files, clocks.given)
        files.add_rows("corrections.csv", delays.table())
        for name, table in bulletin.tables().items():
            files.add_rows(f"{name}.csv", table)
        files.add_rows("screened.csv", screened_table(screened))
        files.add_rows("screened_associations.csv", screened.associations)
        files.add_rows("availability.csv", availability)
        files.add_text("bulletin.xml", "".join(quakeml.document(bulletin)))
    n_withdrawn, counts = (
        database.one("SELECT count(*) FROM origins WHERE status = 'withdrawn'"),
        database.state("counts", {}),
    )
    summary = [
        f"{counted(len(bulletin.events), 'event')} from {counted(len(bulletin.arrivals), 'arrival')}; "
        f"{counted(n_withdrawn, 'other')} issued and withdrawn"
    ]
    if len(screened.events):
        summary.append(f"{counted(len(screened.events), 'event')} screened out; screened.csv says why")
    if len(bulletin.events):
        delay_s = pd.Series(
            [row[0] for row in database.sql.execute(f"SELECT first_written_s - time FROM origins WHERE {PUBLISHED}")]
        )
        summary.append(f"First versions came {duration_text(delay_s.median())} after the origin at the median")
    summary.append(
        ("Packets: " if database.state("has_waveforms") else "Arrivals: ")
        + ", ".join(f"{count:,} {kind}" for kind, count in counts.items() if count)
    )
    summary += health.lines()
    write_report(
        out / "report.html",
        summary,
        list(notes),
        [overview_chapter(stage.space, bulletin.events)[1], health.chapter()],
        bulletin.events,
    )
    return summary
