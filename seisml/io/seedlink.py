"""A SeedLink 3 client.

ObsPy's own client reconnects inside a blocking call and keeps its place in a file of its own. Here the caller says
where to resume, so that the place is saved in the same transaction as the data.
"""

import queue
import socket
import threading
from dataclasses import dataclass, replace
from io import BufferedRWPair
from urllib.parse import urlsplit

from seisml.errors import InputError, first_line, listing, log
from seisml.io.miniseed import decode_records
from seisml.tables.waveforms import Segment

_PACKET_BYTES, _SEQUENCES = 520, 0x1000000
_FIRST_WAIT_S, _LONGEST_WAIT_S = 0.5, 60.0


@dataclass(frozen=True)
class Packet:
    sequence: int
    segment: Segment


class SeedLinkClient(threading.Thread):
    """Puts packets on ``packets`` until it is closed, connecting again whenever the link drops or goes quiet."""

    def __init__(
        self, url: str, stations: list[tuple[str, str]], selectors: list[str], sequences: dict[str, int], quiet_s: float
    ) -> None:
        super().__init__(daemon=True)
        try:
            parts = urlsplit(url)
            self._address = (parts.hostname or "", parts.port or 18000)
        except ValueError as error:
            raise InputError(f"source={url}: {error}") from error
        if not self._address[0]:
            raise InputError(f"source={url} names no server; write seedlink://HOST:PORT")
        if odd := [
            word
            for codes in (*stations, selectors)
            for word in codes
            if word and not (word.isascii() and word.split() == [word])
        ]:
            raise InputError(
                f"{odd[0]!r} cannot be sent to a SeedLink server: codes and selectors are single ASCII words"
            )
        self._stations, self._selectors, self._sequences, self._quiet_s = stations, selectors, dict(sequences), quiet_s
        self._listed = set(stations)
        self.packets: queue.Queue[Packet] = queue.Queue(200_000)
        self.condition = "connecting"
        self.n_unreadable = 0
        self._closed = threading.Event()

    def close(self) -> None:
        self._closed.set()

    def run(self) -> None:
        self._wait_s = _FIRST_WAIT_S
        while not self._closed.is_set():
            try:
                with (
                    socket.create_connection(self._address, timeout=self._quiet_s) as connection,
                    connection.makefile("rwb") as link,
                ):
                    self._subscribe(link)
                    self._receive(link)
            except OSError as error:
                cause = f"nothing for {self._quiet_s:g} s" if isinstance(error, TimeoutError) else first_line(error)
                self.condition = f"disconnected: {cause}"
                if not self._closed.is_set():
                    log.warning("SeedLink %s:%d: %s; trying again in %g s", *self._address, cause, self._wait_s)
            self._closed.wait(self._wait_s)
            self._wait_s = min(2 * self._wait_s, _LONGEST_WAIT_S)

    def _subscribe(self, link: BufferedRWPair) -> None:
        def ask(command: str) -> bytes:
            link.write(f"{command}\r\n".encode("ascii"))
            link.flush()
            return b"" if command == "END" else link.readline(512).strip()

        if b"SeedLink" not in ask("HELLO"):
            raise ConnectionError("this is not a SeedLink server")
        link.readline(512)
        refused = []
        for network, station in self._stations:
            if ask(f"STATION {station} {network}".strip()) != b"OK":
                refused.append(f"{network}.{station}")
                continue
            for selector in self._selectors:
                ask(f"SELECT {selector}")
            last = self._sequences.get(f"{network}.{station}")
            ask("DATA" if last is None else f"DATA {(last + 1) % _SEQUENCES:06X}")
        if len(refused) == len(self._stations):
            raise ConnectionError("the server has none of the stations")
        if refused:
            log.warning("SeedLink: the server does not have %s", listing(refused))
        ask("END")
        self.condition = "connected"

    def _receive(self, link: BufferedRWPair) -> None:
        while not self._closed.is_set():
            content = link.read(_PACKET_BYTES)
            if len(content) < _PACKET_BYTES or not content.startswith(b"SL"):
                raise ConnectionError(
                    "the server closed the link" if len(content) < _PACKET_BYTES else "the stream is out of step"
                )
            self._wait_s = _FIRST_WAIT_S
            if content.startswith(b"SLINFO"):
                continue
            try:
                sequence, segments = int(content[2:8], 16), decode_records(content[8:])
            except ValueError:
                self.n_unreadable += 1
                continue
            for segment in map(self._as_asked_for, segments):
                self._sequences[".".join(segment.channel[:2])] = sequence
                self.packets.put(Packet(sequence, segment))

    def _as_asked_for(self, segment: Segment) -> Segment:
        """A station that was asked for with no network comes with the server's."""
        channel = segment.channel
        if channel[:2] in self._listed or ("", channel.station) not in self._listed:
            return segment
        return replace(segment, channel=channel._replace(network=""))
