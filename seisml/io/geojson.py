"""Writing GeoJSON."""

import json
from collections.abc import Iterator

from seisml.tables.bulletin import Bulletin
from seisml.tables.evaluation import evaluated_events
from seisml.tables.times import iso_times


def document(bulletin: Bulletin) -> Iterator[str]:
    """A point for each event; its third coordinate is height in metres, as the standard has it."""
    events = bulletin.events.assign(event_type=evaluated_events(bulletin.events)["event_type"])
    events = events.assign(time=iso_times(bulletin.events["time"])).astype(object)
    yield '{"type": "FeatureCollection", "features": ['
    for number, row in enumerate(events.where(events.notna(), None).to_dict("records")):
        height = [] if row["depth_km"] is None else [round(-1000 * row["depth_km"], 1)]
        point = {"type": "Point", "coordinates": [row.pop("longitude"), row.pop("latitude"), *height]}
        yield (
            ("," if number else "")
            + "\n"
            + json.dumps({"type": "Feature", "id": row["event_id"], "geometry": point, "properties": row})
        )
    yield "\n]}\n"
