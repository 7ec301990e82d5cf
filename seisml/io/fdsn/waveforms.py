"""Waveforms from fdsnws-dataselect, as an SDS tree in the cache."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout
from tqdm import tqdm

from seisml.earth.cache import trim_cache
from seisml.errors import InputError, Notes, counted, listing, log
from seisml.io.fdsn.address import Centre
from seisml.io.fdsn.bulk import Line, Request, packed
from seisml.io.fdsn.sds import Answer, Record, SdsCache, answer_in
from seisml.io.fdsn.service import Empty, Failure, Restricted, Service, TooLarge, Unavailable
from seisml.io.fdsn.stretches import Stretch, joined, within, without
from seisml.tables.times import duration_text, iso
from seisml.tables.waveforms import Channel

PASSED_ON = ("quality", "minimumlength", "longestonly")
_MOST_FAILURES = 16  # in a row; by then halving has had its chance to find the station or the hour at fault
_NOTED_GAP_S = 600.0
_NO_DATA = Answer([], [], True)
Station = tuple[str, str]


def fetch_waveforms(
    centre: Centre, folder: Path, wanted_s: dict[Channel, list[Stretch]], reported_s: Stretch, notes: Notes
) -> None:
    """Gaps in the centre's own data are noted within ``reported_s``, and what failed is noted wherever it lies."""
    with _sole_fetcher(folder):
        cache = SdsCache(folder)
        cache.verify(wanted_s)
        requests = list(packed({selection: cache.unasked_s(selection, each) for selection, each in wanted_s.items()}))
        if requests:
            n_stations = len({line.selection[:2] for request in requests for line in request.lines})
            log.info("Fetching waveforms of %s from %s into %s", counted(n_stations, "station"), centre.root, folder)
        failed_s = _download(centre, cache, requests)
        if requests:
            trim_cache()
    by_station: dict[Station, list[Stretch]] = defaultdict(list)
    for selection, stretches_s in wanted_s.items():
        by_station[selection[:2]] = within([*by_station[selection[:2]], *stretches_s], [reported_s])
    lacking_s = {codes: cache.lacking_s(*codes, stretches_s) for codes, stretches_s in by_station.items()}
    if lacking_s == by_station:
        why = f"could not be fetched: {next(iter(failed_s))}" if failed_s else "are not at the centre for that time"
        raise InputError(f"{centre.label}: the waveforms of {listing(map(_name, by_station))} {why}")
    for cause, lost_s in failed_s.items():
        note = f"{centre.label}: not fetched ({cause}), and asked for again by the same command: {_described(lost_s)}"
        notes.add(note, is_urgent=True)
    absent_s = {}
    for codes, gaps_s in lacking_s.items():
        gaps_s = without(gaps_s, [each for lost_s in failed_s.values() for each in lost_s.get(codes, [])])
        absent_s[codes] = [gap for gap in gaps_s if gap[1] - gap[0] >= _NOTED_GAP_S or gap in by_station[codes]]
    if any(absent_s.values()):
        notes.add(f"{centre.label}: the centre has no data of {_described(absent_s)}")


def _download(
    centre: Centre, cache: SdsCache, requests: list[Request], by_get: bool = False
) -> dict[str, dict[Station, list[Stretch]]]:
    """Returns what could not be fetched, by cause. ``by_get`` takes requests of one line each."""
    service, queue = Service(centre, "dataselect", answer_in), deque(requests)
    options = {name: value for name, value in centre.query.items() if name in PASSED_ON}
    head = [f"{name}={value}" for name, value in options.items()]
    # Some centres answer every POST with "no data", so that is believed only once they have served some.
    unconfirmed: list[Request] = []
    has_served = by_get
    failed_s: dict[str, dict[Station, list[Stretch]]] = defaultdict(lambda: defaultdict(list))
    too_large_s, n_failures, total_s = math.inf, 0, sum(request.load_s for request in requests)
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    with tqdm(desc="Fetching", total=total_s, bar_format=layout, delay=2, leave=False, disable=None) as progress:
        while queue:
            request = queue.popleft()
            if request.load_s >= too_large_s and (parts := request.smaller()):
                queue.extendleft(reversed(parts))
                continue
            try:
                if by_get:
                    answer = service.get(options | request.as_one_query(), is_patient=not n_failures)
                else:
                    answer = service.post([*head, *map(str, request.lines)], is_patient=not n_failures)
            except Failure as failure:
                if isinstance(failure, TooLarge) and request.smaller():
                    too_large_s = request.load_s
                    queue.appendleft(request)
                    continue
                n_failures += not isinstance(failure, Restricted | Empty)
                lost = [request]
                if isinstance(failure, Unavailable) or n_failures >= _MOST_FAILURES:
                    lost, queue = [request, *queue], deque()
                elif not isinstance(failure, Empty) and (parts := _suspects(request, failure)):
                    queue.extend(parts)  # last, so that a bad station holds up no other
                    continue
                for line in (line for each in lost for line in each.lines):
                    failed_s[str(failure)][line.selection[:2]].append(line.stretch_s)
            else:
                answer = answer or _NO_DATA
                has_served, n_failures = has_served or bool(answer.records or answer.lost_s), 0
                for channel, stretch_s in answer.lost_s:
                    for line in (line for line in request.lines if line.asks_for(channel)):
                        for start_s, end_s in within([stretch_s], [line.stretch_s]):
                            cause = f"damaged records of {channel.channel}"
                            failed_s[cause][line.selection[:2]].append((start_s, math.ceil(end_s)))
                if has_served:
                    cache.add(_asked_for(answer.records, request), list(_settled(request, answer)))
                else:
                    unconfirmed.append(request)
            progress.update(request.load_s)
    lines = [line for request in unconfirmed for line in request.lines]
    if lines and not has_served:
        with suppress(Failure):  # then the answers to the POSTs stand
            answer = service.get(options | unconfirmed[0].as_one_query(), is_patient=False) or _NO_DATA
            if _asked_for(answer.records, unconfirmed[0]):
                return failed_s | _download(centre, cache, [Request([line]) for line in lines], by_get=True)
    if lines:
        cache.add([], list(lines))
    return failed_s


def _settled(request: Request, answer: Answer) -> Iterator[Line]:
    """What need not be asked for again. Damage may have happened on the way, and so its times are not."""
    for line in request.lines if answer.is_accounted_for else ():
        # With a second of the records to either side, which show the same loss again if it lies at the centre.
        lost_s = [(start_s - 1, end_s + 1) for channel, (start_s, end_s) in answer.lost_s if line.asks_for(channel)]
        yield from (Line(line.selection, stretch_s) for stretch_s in without([line.stretch_s], lost_s))


def _suspects(request: Request, failure: Failure) -> list[Request]:
    """Halves, of which one may well be served. Access goes by channel, and damage to an archive by time."""
    return request.by_station() or (request.by_line() if isinstance(failure, Restricted) else request.by_time(3600))


def _asked_for(records: list[Record], request: Request) -> list[Record]:
    channels = set(filter(request.asks_for, {record.channel for record in records}))
    start_s, end_s = min(line.stretch_s[0] for line in request.lines), max(line.stretch_s[1] for line in request.lines)
    return [each for each in records if each.channel in channels and each.end_s > start_s and each.start_s < end_s]


def _described(stretches_s: dict[Station, list[Stretch]]) -> str:
    """Stations that lack the same times are named together."""
    alike = defaultdict(list)
    for codes, own_s in sorted(stretches_s.items()):
        if own_s:
            alike[tuple(joined(own_s))].append(_name(codes))
    parts = []
    for times_s, names in alike.items():
        times = [f"from {iso(start_s)} to {iso(end_s)}" for start_s, end_s in times_s]
        if len(times) > 3:
            times[3:] = [f"{len(times) - 3:,} more times, {duration_text(sum(b - a for a, b in times_s))} in all"]
        parts.append(f"{', '.join(names)} {' and '.join(times)}")
    return "; ".join(parts)


def _name(codes: Station) -> str:
    return ".".join(codes).removeprefix("*.")


@contextmanager
def _sole_fetcher(folder: Path) -> Iterator[None]:
    """The jobs of a sweep want the same data, so the others wait and then find them there."""
    lock = FileLock(folder / ".lock")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        try:
            held = lock.acquire(timeout=0)
        except Timeout:
            log.info("Waiting for another seisml that is fetching into %s", folder)
            held = lock.acquire()
    except OSError as error:
        raise InputError(
            f"{folder}: cannot be written: {error.strerror}; set SEISML_CACHE to another folder"
        ) from error
    with held:
        yield
