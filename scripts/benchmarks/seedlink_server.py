"""A SeedLink 3 server on loopback that serves a stream badly: late, repeated, out of order, and over a link that
fails once. The tests use it too."""

import io
import random
import socketserver
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

import obspy

RECORD_BYTES, FAILS_AFTER = 512, 150


class _Link(socketserver.StreamRequestHandler):
    server: "Server"

    def handle(self) -> None:
        start, server = {}, self.server
        while (words := self.rfile.readline().decode().split()) not in ([], ["END"]):
            if words[0] == "STATION":
                station = words[1]
            elif words[0] == "DATA":
                start[station] = int(words[1], 16) if words[1:] else 0
            self.wfile.write(b"SeedLink v3.1 (test)\r\ntest\r\n" if words[0] == "HELLO" else b"OK\r\n")
        server.starts.append(start)
        for number, (station, record) in enumerate(server.records):
            if number == FAILS_AFTER and len(server.starts) == 1:
                time.sleep(server.quiet_s)
                return
            if number >= start.get(station, len(server.records)):
                self.wfile.write(b"SL%06X" % number + record)
        self.rfile.read()


class Server(socketserver.ThreadingTCPServer):
    """Its first link goes quiet for ``quiet_s`` and then drops. Records are out of order by up to ``jitter_s``."""

    daemon_threads = True

    def __init__(self, stream: obspy.Stream, quiet_s: float, jitter_s: float) -> None:
        super().__init__(("127.0.0.1", 0), _Link)
        records, chance = [row for trace in stream for row in _records(trace)], random.Random(0)
        records = sorted(records + records[::9], key=lambda row: row[0] + chance.uniform(0, jitter_s))
        self.records, self.quiet_s = [row[1:] for row in records], quiet_s
        self.starts: list[dict[str, int]] = []  # for each link, where each station was asked to begin
        self.url = f"seedlink://127.0.0.1:{self.server_address[1]}"


def _records(trace: obspy.Trace) -> Iterator[tuple[float, str, bytes]]:
    """Each with the time of its last sample."""
    written = io.BytesIO()
    trace.write(written, "MSEED", reclen=RECORD_BYTES, byteorder=">")
    content, end_s = written.getvalue(), trace.stats.starttime.timestamp
    for first in range(0, len(content), RECORD_BYTES):
        end_s += int.from_bytes(content[first + 30 : first + 32]) * trace.stats.delta
        yield end_s, trace.stats.station, content[first : first + RECORD_BYTES]


@contextmanager
def serving(stream: obspy.Stream, quiet_s: float = 0, jitter_s: float = 6) -> Iterator[Server]:
    with Server(stream, quiet_s, jitter_s) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
