"""The tables that say how big each event is."""

from seisml.tables.columns import Column

_EVENT, _TYPE = Column("event_id", "text"), Column("magnitude_type", "text")
_STATION = (Column("network", "text"), Column("station", "text"))
TENSOR_PARTS = ("mrr", "mtt", "mpp", "mrt", "mrp", "mtp")  # N m; r is up, t south and p east
MB_REMARK = "mb is the IDC's (A/T at 0.8 to 4.5 Hz), not the IASPEI standard's"

SIZE_TABLES = {
    "magnitudes": (_EVENT, _TYPE, Column("magnitude"), Column("uncertainty"), Column("n_stations", "count")),
    "station_magnitudes": (
        _EVENT,
        *_STATION,
        Column("channel", "text"),
        _TYPE,
        *map(Column, ("magnitude", "amplitude_nm", "period_s", "duration_s", "distance_km")),
        Column("excluded", "text"),  # why it is only a bound on the network's value, or no part of it; else empty
        Column("snr"),
        Column("read_on", "text"),  # of ML from waveforms: S, vertical S or P
        Column("picked", "count"),  # 1 if the event has a pick at the station
        Column("site_term"),  # taken off the magnitude for the network's value
    ),
    "tensors": (
        _EVENT,
        Column("constrained", "count"),
        Column("reason", "text"),
        Column("n_stations", "count"),
        *map(
            Column,
            (
                "gap_deg",
                "condition",
                "variance_reduction",
                "kagan_90_deg",
                "mw",
                "depth_km",
                "duration_s",
                "data_end_s",
            ),
        ),
        *map(Column, (*TENSOR_PARTS, "strike1_deg", "dip1_deg", "rake1_deg", "strike2_deg", "dip2_deg", "rake2_deg")),
    ),
    "waveform_fits": (
        _EVENT,
        *_STATION,
        *map(Column, ("event_to_station_deg", "time_s", "observed_nm", "synthetic_nm")),
    ),
}
