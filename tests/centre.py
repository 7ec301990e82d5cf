"""An FDSN data centre on loopback, with the station and dataselect services, that fails as it is told to."""

import io
import threading
from contextlib import contextmanager
from fnmatch import fnmatchcase
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import product
from urllib.parse import parse_qsl, urlsplit

import obspy

from seisml.io.fdsn.sds import records_in


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        query = dict(parse_qsl(urlsplit(self.path).query))
        self.server.queries.append(query)
        if "/dataselect/" in self.path:
            times_s = [obspy.UTCDateTime(query[name]).timestamp for name in ("starttime", "endtime")]
            codes = product(*(query[name].split(",") for name in ("network", "station", "location", "channel")))
            return self.answer("dataselect", [(*each, *times_s) for each in codes], self.waveforms)
        return self.answer("station", query, self.stations)

    def do_POST(self):
        rows = [line.split() for line in self.rfile.read(int(self.headers["Content-Length"])).decode().splitlines()]
        lines = [(*row[:4], *(obspy.UTCDateTime(time).timestamp for time in row[4:])) for row in rows if len(row) == 6]
        self.server.posts.append(lines)
        self.answer("dataselect", lines, self.waveforms if self.server.serves_posts else lambda _: b"")

    def answer(self, service, asked, content_for):
        if urlsplit(self.path).path != f"/fdsnws/{service}/1/query":
            is_moved = self.path.startswith("/old/")
            status, content, headers = (301, b"", {"Location": self.path[4:]}) if is_moved else (404, b"", {})
        elif fault := self.server.faults[service](asked):
            status, content, headers = fault if isinstance(fault, tuple) else (fault, b"Error: as told", {})
        else:
            status, headers = 200 if (content := content_for(asked)) else 204, {}
        self.send_response(status)
        for name, value in ({"Content-Length": len(content)} | headers).items():
            self.send_header(name, str(value))
        self.end_headers()
        self.wfile.write(content)

    def stations(self, query):
        box = {name: float(value) for name, value in query.items() if name.startswith(("min", "max"))}
        found, written = self.server.inventory.select(**box).copy(), io.BytesIO()
        for network in found:
            network.stations = [each for each in network if _is_in(each.code, query.get("station", "*"))]
            for station in network:
                station.channels = [each for each in station if _is_in(each.code, query["channel"])]
        found.created = obspy.UTCDateTime()
        found.write(written, "STATIONXML", level=query["level"])
        return written.getvalue() if found.get_contents()["stations"] else b""

    def waveforms(self, lines):
        return b"".join(
            record.content
            for network, station, location, channel, start_s, end_s in lines
            for codes, records in self.server.records.items()
            if all(map(fnmatchcase, codes, (network, station, location.strip("-"), channel)))
            for record in records
            if record.start_s <= end_s and record.end_s > start_s
        )

    def log_message(self, *_):
        pass


def _is_in(code, patterns):
    return any(fnmatchcase(code, pattern) for pattern in patterns.split(","))


@contextmanager
def serving(stream, inventory):
    """``faults`` has for each service a function of the request: nothing, a status, or (status, body, headers)."""
    with ThreadingHTTPServer(("127.0.0.1", 0), _Handler) as server:
        server.inventory, server.records, server.queries, server.posts = inventory, {}, [], []
        for trace in stream:
            trace.write(written := io.BytesIO(), "MSEED", reclen=512)
            server.records.setdefault(tuple(trace.id.split(".")), []).extend(records_in(written.getvalue()))
        server.faults = dict.fromkeys(("station", "dataselect"), lambda _: None)
        server.serves_posts = True
        server.url = f"http://127.0.0.1:{server.server_address[1]}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
