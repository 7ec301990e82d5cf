"""One tick of a live run. It keeps nothing in memory that the database and the work folder do not hold."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from seisml.associate.describe import with_totals
from seisml.errors import InputError, Notes, log
from seisml.pipeline.association import AssociationStage, Block, BlockResult
from seisml.pipeline.detection import AFTER_S, BEFORE_S, TILE_S
from seisml.pipeline.live.feeds import Delivery
from seisml.pipeline.live.publishing import publish, same_events
from seisml.pipeline.loop import Gatherer, stitched
from seisml.pipeline.spans import Range, Span, available_between
from seisml.pipeline.tasks import Tasks
from seisml.source.screening import annotated
from seisml.store.database import PUBLISHED, Database
from seisml.store.packets import StoredWaveforms
from seisml.tables.arrivals import in_time_order
from seisml.tables.bulletin import Bulletin
from seisml.tables.stations import station_ids
from seisml.tables.times import epoch_s

KEPT_S = 86400.0  # of waveforms, for the event pages
_AHEAD_S = 60.0  # data from further in the future than this come from a wrong clock


@dataclass(frozen=True)
class Cycle:
    database: Database
    tasks: Tasks
    stage: AssociationStage
    stored: StoredWaveforms | None
    late_s: float
    period_s: Range
    alert_magnitude: float | None
    notes: Notes

    def receive(self, delivery: Delivery, now_s: float) -> None:
        """Late and repeated data are counted and left out; the rest mark their station as needing another look."""
        database = self.database
        counts, fresh = defaultdict(int, database.state("counts", {})), database.state("fresh_s", {})
        newest_s: dict[str, float] = {}
        for segment in delivery.segments:
            assert self.stored is not None
            name, in_time = ".".join(segment.channel[:2]), segment.cut(now_s - self.late_s, segment.end_s)
            if segment.start_s > now_s + _AHEAD_S:
                counts["from the future"] += 1
                continue
            newest_s[name] = max(newest_s.get(name, -math.inf), segment.end_s)
            counts["late"] += len(in_time.samples) < len(segment.samples)
            if len(in_time.samples):
                is_new = self.stored.add(in_time)
                counts["received" if is_new else "repeated"] += 1
                fresh[name] = min(fresh.get(name, math.inf), in_time.start_s)
        if delivery.arrivals is not None and len(delivery.arrivals):
            time_s = epoch_s(delivery.arrivals["time"])
            in_time_rows = time_s >= now_s - self.late_s
            newest_s = pd.Series(time_s).groupby(station_ids(delivery.arrivals).to_numpy()).max().to_dict()
            counts["late"] += int((~in_time_rows).sum())
            counts["received"] += int(in_time_rows.sum())
            database.insert("arrivals", delivery.arrivals[in_time_rows])
            database.set_state(
                unsearched_s=min(database.state("unsearched_s", math.inf), time_s[in_time_rows].min(initial=math.inf))
            )
        update = (
            "INSERT INTO latencies VALUES (?, ?, ?) ON CONFLICT DO UPDATE SET newest_s = max(newest_s, "
            "excluded.newest_s), latency_s = excluded.latency_s"
        )
        database.sql.executemany(update, [(name, end_s, max(now_s - end_s, 0)) for name, end_s in newest_s.items()])
        database.set_state(counts=counts, fresh_s=fresh, sequences=database.state("sequences", {}) | delivery.sequences)

    def look_at_stations(self, now_s: float) -> None:
        """Picks in the newest data. They stand until their tile is detected for good."""
        detection, fresh = self.tasks.detection, self.database.state("fresh_s", {})
        if detection is None or not fresh:
            return
        by_start, settled_s = defaultdict(list), self.database.state("settled_s", -math.inf)
        for site in detection.sites:
            if (start_s := min(fresh.get(".".join(codes), math.inf) for codes in site.recorded_as)) < math.inf:
                by_start[max((start_s - AFTER_S / detection.speed) // 8 * 8, settled_s)].append(site)
        for start_s, sites in by_start.items():
            range_s = (start_s, start_s + 8 * math.ceil((now_s - start_s) / 8))
            self._replace(
                replace(detection, sites=sites, keeps_onsets=False).over([range_s], range_s),
                [(s.network, s.station) for s in sites],
            )
        self.database.set_state(
            fresh_s={}, unsearched_s=min(self.database.state("unsearched_s", math.inf), *by_start, math.inf)
        )

    def look_for_events(self, now_s: float, clock_s: Callable[[], float]) -> None:
        """Events that are still crossing the network, or that late data bear on, are found afresh. Older ones rest."""
        database, timing = self.database, self.stage.world.timing
        unsearched_s, pad_s = database.state("unsearched_s", math.inf), timing.first_s / 4
        database.set_state(unsearched_s=math.inf)
        start_s = min(now_s - 1.5 * timing.first_s, max(unsearched_s - timing.first_s, now_s - self.late_s))
        start_s = max(start_s, (database.state("block", -math.inf) + 1) * timing.block_s)
        near = database.bulletin("time >= ?", start_s - pad_s - timing.duration_s)
        is_open = (epoch_s(near.events["time"]) >= start_s) & (near.events["status"] != "completed")
        resting = near.select(~is_open & near.events["status"].isin(["preliminary", "trusted", "completed"]))
        context = self._stored_span((start_s - pad_s - timing.block_s, now_s + _AHEAD_S))
        context = replace(
            context, arrivals=context.arrivals[~context.arrivals["arrival_id"].isin(resting.associations["arrival_id"])]
        )
        if (detection := self.tasks.detection) and detection.keeps_onsets:
            range_s = ((start_s - 3 * timing.duration_s) // 8 * 8, now_s // 8 * 8 + 8)
            context = replace(context, onsets=detection.over([range_s], range_s).onsets)
        try:
            found = self.stage.events(
                context, (start_s - pad_s, now_s), self.stage.scan(context), self._heard_until_s(context, now_s)
            )
        except InputError as error:  # a flood of arrivals must not end the watch
            self._note(str(error))
            return
        found = found.during((max(start_s - pad_s, self.period_s[0]), self.period_s[1]))
        old = near.select(is_open | near.events["status"].isin(["withdrawn", "screened"]))
        # The coda of an event that has just come to rest looks like an event, so a new one needs new data.
        has_new_data = epoch_s(found.events["time"]) + timing.first_s >= min(unsearched_s, now_s)
        found = found.select(found.events["event_id"].isin(list(same_events(found, old))) | has_new_data)
        found = with_totals(found.associated_only()) if len(found.events) else found
        status = np.where(epoch_s(found.events["time"]) + timing.first_s > now_s, "preliminary", "trusted")
        is_answerable = pd.Series(epoch_s(old.events["time"]) >= start_s)
        publish(
            database,
            found,
            status,
            old,
            is_answerable,
            lambda news: annotated(self.stage.sized(news, self.notes)),
            clock_s,
            self.alert_magnitude,
        )

    def settle(self, complete_to_s: float, clock_s: Callable[[], float]) -> None:
        """The archive's own stages, on each tile and block that no more data can reach."""
        database, timing = self.database, self.stage.world.timing
        while self.tasks.detection is not None:
            settled_s = database.state("settled_s", -math.inf)
            first_s = database.one("SELECT min(start_s) FROM packets WHERE end_s > ?", max(settled_s, -1e18))
            start_s = math.inf if first_s is None else max(first_s // TILE_S * TILE_S, settled_s)
            if start_s + TILE_S + AFTER_S > complete_to_s or start_s == math.inf:
                break
            self._replace(
                self.tasks.detect((start_s, start_s + TILE_S)),
                [(s.network, s.station) for s in self.tasks.detection.sites],
            )
            database.set_state(settled_s=start_s + TILE_S)
        while (index := self._next_block()) is not None and timing.context_s(index)[
            1
        ] // TILE_S * TILE_S + TILE_S + AFTER_S <= complete_to_s:
            try:
                result = self.tasks.associate(self._block(index))
                before = self.tasks.associate(self._block(index - 1)) if database.state("block") == index - 1 else None
            except InputError as error:
                self._note(str(error))
                result, before = BlockResult(index, Bulletin()), None
            for note in result.notes:
                self.notes.add(note)
            found, (start_s, end_s) = stitched(result, before).during(self.period_s), timing.owned_s(index)
            old = database.bulletin(
                "status != 'completed' AND time >= ? AND time < ?", start_s - timing.block_s, end_s + timing.first_s
            )
            # The next block has the last word on events at its border.
            is_answerable = pd.Series(epoch_s(old.events["time"]) < end_s - timing.first_s / 2)
            publish(database, found, "completed", old, is_answerable, lambda news: news, clock_s, self.alert_magnitude)
            database.set_state(block=index)
            self._forget(timing.context_s(index - 1)[0] - TILE_S - BEFORE_S)

    def _next_block(self) -> int | None:
        """The first after the last completed one that has arrivals near it, or an event still open."""
        timing = self.stage.world.timing
        following = self.database.state("block", -1e9) + 1
        time_s = self.database.one(
            "SELECT min(time) FROM arrivals WHERE time >= ?", following * timing.block_s - timing.first_s / 4
        )
        open_s = self.database.one(
            f"SELECT min(time) FROM origins WHERE {PUBLISHED} AND status != 'completed' AND time >= ?",
            (following - 1) * timing.block_s,
        )
        times_s = [each for each in (time_s, open_s) if each is not None]
        return int(max(following, timing.block_at(min(times_s) - timing.duration_s))) if times_s else None

    def _block(self, index: int) -> Block:
        timing = self.stage.world.timing
        start_s, end_s = timing.context_s(index)
        gatherer = Gatherer(timing)
        if self.tasks.detection is None:
            gatherer.hold(self._stored_span((start_s, end_s)))
        else:
            for tile_s in np.arange(start_s // TILE_S * TILE_S, end_s, TILE_S).tolist():
                gatherer.hold(self.tasks.detect((tile_s, tile_s + TILE_S)))
        return Block(index, gatherer.gathered(timing.used_s(index)))

    def _stored_span(self, range_s: Range) -> Span:
        arrivals = in_time_order(self.database.table("arrivals", "time >= ? AND time < ?", *range_s))
        if self.tasks.detection is None:
            return Span(range_s, arrivals, None)
        return Span(
            range_s, arrivals, available_between(self.database.table("availability", "[end] > ?", range_s[0]), range_s)
        )

    def _heard_until_s(self, context: Span, now_s: float) -> np.ndarray:
        network = self.stage.world.predictor.network
        if context.availability is None:
            lag_s = self.database.state("lag_s", {})
            return now_s - np.array([lag_s.get(name, 0.0) for name in network.ids])
        ends_s = (
            pd.Series(epoch_s(context.availability["end"])).groupby(station_ids(context.availability).to_numpy()).max()
        )
        return ends_s.reindex(network.ids).fillna(-math.inf).to_numpy()

    def _replace(self, span: Span, stations: list[tuple[str, str]]) -> None:
        assert span.availability is not None
        sql, rows = self.database.sql, [(*span.range_s, *codes) for codes in stations]
        own = "network = ?3 AND station = ?4"
        sql.executemany(f"DELETE FROM arrivals WHERE time >= ?1 AND time < ?2 AND {own}", rows)
        sql.executemany(f"DELETE FROM availability WHERE [end] > ?1 AND [end] <= ?2 AND start >= ?1 AND {own}", rows)
        self.database.insert("arrivals", span.arrivals)
        self.database.insert("availability", span.availability)

    def _forget(self, before_s: float) -> None:
        """Pieces of work and waveforms that no open block can need."""
        self.database.sql.execute("DELETE FROM packets WHERE end_s < ?", (before_s - KEPT_S,))
        block_s = self.stage.world.timing.block_s
        for path in self.tasks.work.glob("*.npz"):
            kind, _, rest = path.stem.partition("-")
            if float(rest.rpartition("-")[0]) * (1 if kind == "span" else block_s) < before_s - block_s:
                path.unlink()

    def _note(self, note: str) -> None:
        if note not in self.notes:
            log.warning("%s", note)
        self.notes.add(note)
