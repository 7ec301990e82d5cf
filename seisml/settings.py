"""Typed settings, each with its description. The command line, the Python verbs and the docs all read these."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, fields, is_dataclass
from pathlib import Path
from typing import Any, ClassVar

from seisml.errors import InputError, nearest_hint
from seisml.own_detector import Detector, check_argument_names, fingerprint_of, record_of
from seisml.paths import anchored


def option(
    default: Any, text: str, *, choices: tuple[str, ...] = (), low: float | None = None, high: float = math.inf
) -> Any:
    """A setting. ``low`` and ``high`` are the ends of a number's range, both allowed."""
    metadata = {"text": text, "choices": choices, "low": low, "high": high}
    if callable(default):
        return field(default_factory=default, metadata=metadata)
    return field(default=default, metadata=metadata)


REQUIRED: Any = "???"  # what Hydra takes for a value that must be given


def path_option(default: Any, text: str) -> Any:
    """A setting that names a file or folder. From Python it may be the data themselves."""
    return field(default=default, metadata={**option(default, text).metadata, "is_path": True})


@dataclass
class Checked:
    """Refuses a value outside its range or choices, under the name that the user would type."""

    prefix = ""
    # Not options: what is left of a data centre once paths in the cache have taken its place.
    fetch_notes: ClassVar[tuple[str, ...]] = ()
    station_query: ClassVar[Any] = None

    def __post_init__(self) -> None:
        for setting in fields(self):
            value, rule = getattr(self, setting.name), setting.metadata
            if isinstance(value, os.PathLike):
                setattr(self, setting.name, os.fspath(value))
            name = f"{self.prefix}.{setting.name}".strip(".").removesuffix(".name")
            if value is None:
                if setting.default == REQUIRED and name != "out":  # a Python verb needs no folder
                    raise InputError(f"{name}= must be given")
                continue
            if isinstance(value, Detector) and rule.get("takes_own"):
                continue
            if rule["low"] is not None:
                value = _plain(value, name, is_whole=setting.type in (int, int | None))
                setattr(self, setting.name, value)
            for item in value if isinstance(value, list) else [value]:
                if rule["choices"] and item not in rule["choices"]:
                    raise InputError(f"{name}={item} is unknown; {nearest_hint(str(item), rule['choices'])}")
                low, high = rule["low"], rule["high"]
                if low is not None and not (
                    isinstance(item, int | float) and math.isfinite(item) and low <= item <= high
                ):
                    allowed = f"at least {low:g}" if high == math.inf else f"from {low:g} to {high:g}"
                    raise InputError(f"{name}={item} is out of range; it must be a number {allowed}")


def _plain(value: Any, name: str, is_whole: bool) -> Any:
    """NumPy's numbers as Python's, and 2.0 as 2 where a count is meant."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [_plain(item, name, is_whole) for item in value]
    if is_whole and isinstance(value, float):
        if not value.is_integer():
            raise InputError(f"{name}={value} must be a whole number")
        return int(value)
    return value


@dataclass
class GridSettings(Checked):
    """Where to look for events. What is left empty follows from the network."""

    prefix = "grid"
    name: str = option(
        "auto",
        "auto reaches past the stations, to the globe if they span over 2,500 km; regional does not",
        choices=("auto", "regional", "global"),
    )
    spacing_km: float | None = option(
        None, "Node spacing; by default 1/14 of a regional grid's width, or 1/24 for wceds", low=1e-4, high=2000
    )
    spacing_deg: float | None = option(
        None, "Node spacing in degrees instead; on the globe 0.5, or 2 for wceds", low=1e-6, high=18
    )
    margin_km: float | None = option(None, "Search no further than this past the stations", low=0, high=3000)
    max_depth_km: float | None = option(None, "Search no deeper than this, below sea level", low=0.01, high=700)
    prior: bool = option(True, "Favour places with known seismicity; no place is ever ruled out")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.spacing_km and self.spacing_deg:
            raise InputError("give grid.spacing_km or grid.spacing_deg, not both")


@dataclass
class DetectorSettings(Checked):
    """How waveforms become arrivals."""

    prefix = "detector"
    name: str | Detector = field(
        default="fusion",
        metadata={
            **option("", "The detector", choices=("fusion", "fusion_mlp", "stalta", "seisbench")).metadata,
            "takes_own": True,
        },
    )
    checkpoint: Any = path_option(None, "Weights from seisml train detector; by default the shipped ones")
    threshold: float | None = option(
        None, "Least probability of a pick (0.2 for fusion), or for stalta its energy ratio (5)", low=0.001
    )
    band_hz: list[float] | None = option(
        None, "stalta's pass band, as [low,high]; by default from the aperture", low=0.01
    )
    sta_s: float | None = option(None, "stalta's short window; by default from the aperture", low=0.005, high=10)
    lta_s: float | None = option(None, "stalta's long window; by default 12 short ones or more", low=0.05, high=50)
    model: str | None = option(None, "seisbench's picker, by the name of its class; by default PhaseNet")
    weights: Any = path_option(None, "seisbench's weights: a name as for from_pretrained, or a path as for load")

    def __post_init__(self) -> None:
        if isinstance(self.name, Detector):
            check_argument_names(self.name)
        elif not isinstance(self.name, str):
            given = (
                f"the class {self.name.__name__}" if isinstance(self.name, type) else f"a {type(self.name).__name__}"
            )
            raise InputError(f"detector= takes a name, or an object of a subclass of seisml.Detector, not {given}")
        super().__post_init__()
        if self.band_hz is not None and (len(self.band_hz) != 2 or self.band_hz[0] >= self.band_hz[1]):
            raise InputError(f"detector.band_hz={self.band_hz} must be two frequencies, the lower first")
        is_stalta = self.name == "stalta"
        is_seisbench = self.name == "seisbench"
        applies = {"checkpoint": self.name in ("fusion", "fusion_mlp"), "model": is_seisbench, "weights": is_seisbench}
        if is_seisbench and not (self.weights and isinstance(self.weights, str)):
            raise InputError("detector=seisbench needs detector.weights=, the name or the path of the weights")
        for name in ("checkpoint", "band_hz", "sta_s", "lta_s", "model", "weights"):
            if getattr(self, name) is not None and not applies.get(name, is_stalta):
                raise InputError(f"detector.{name} does not apply to detector={self.name}")
        if self.threshold is not None and is_stalta == (self.threshold <= 1):
            meaning = "an energy ratio, above 1" if is_stalta else "a probability, at most 1"
            raise InputError(f"detector.threshold={self.threshold:g}: for detector={self.name} it is {meaning}")


@dataclass
class AssociatorSettings(Checked):
    """How arrivals become events."""

    prefix = "associator"
    name: str = option("pedal", "The associator", choices=("pedal", "pedal_published", "wceds"))
    arrays_only_above: int | None = option(
        None, "Search with arrays alone above this many arrivals in 33 minutes; 350 is published", low=1
    )
    min_fitness: float = option(2.5, "pedal_published's threshold of spatial fitness", low=0.01)
    threshold: float = option(
        1.0, "wceds tries peaks of the stack this many deviations above its background", low=0.1, high=1000
    )
    stack: Any = path_option(None, "Empirical travel times from seisml train stack, in place of a velocity model")
    scan: Any = path_option(
        None, "An earlier wceds run whose scan is used again, to try another threshold; for run only"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        owners = {
            "min_fitness": ("pedal_published",),
            "arrays_only_above": ("pedal", "pedal_published"),
            "threshold": ("wceds",),
            "scan": ("wceds",),
        }
        for name, associators in owners.items():
            if getattr(self, name) != getattr(AssociatorSettings, name) and self.name not in associators:
                raise InputError(f"associator.{name} does not apply to associator={self.name}")


@dataclass
class ExecutorSettings(Checked):
    """Where the work is done."""

    prefix = "executor"
    name: str = option(
        "local", "local is this machine's cores; dask spreads spans over workers", choices=("local", "dask")
    )
    workers: int | None = option(
        None, "Workers of a local Dask cluster; by default one per GPU, or else per core", low=1, high=1024
    )
    address: str | None = option(None, "An existing Dask scheduler, whose workers share this file system")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.name == "local" and (self.workers or self.address):
            raise InputError("executor.workers and executor.address need executor=dask")


@dataclass
class Parallel(Checked):
    executor: ExecutorSettings = option(ExecutorSettings, "")


@dataclass
class Output(Checked):
    out: Any = path_option(REQUIRED, "Folder to write")
    overwrite: bool = option(False, "Replace what an earlier command left in that folder")


@dataclass
class Compute(Checked):
    device: str = option(
        "auto",
        "auto takes a GPU, if there is one, for the stages that are large enough",
        choices=("auto", "cpu", "cuda"),
    )
    threads: int | None = option(None, "CPU cores to use; by default all", low=1, high=1024)


@dataclass
class Period(Checked):
    start: str | None = option(None, "Report nothing before this UTC time; earlier data are still read as context")
    end: str | None = option(None, "Report nothing from this UTC time on")


@dataclass(kw_only=True)
class Region(Checked):
    region: list[float] | None = option(
        None, "Of a data centre's stations, those within [south,north,west,east], in degrees", low=-180, high=360
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.region is None:
            return
        box = self.region
        if not (isinstance(box, list) and len(box) == 4 and -90 <= box[0] < box[1] <= 90 and box[2] != box[3]):
            raise InputError(f"region={box} must be [south,north,west,east] in degrees, with south below north")
        is_round = box[3] - box[2] >= 360
        self.region = [*box[:2], *([-180, 180] if is_round else [edge - 360 * (edge > 180) for edge in box[2:]])]


@dataclass
class Earth(Region):
    stations: Any = path_option(REQUIRED, "Station list: CSV or StationXML; or a data centre's address or name")
    velocity: Any = path_option(
        None, "A 1-D model's file, a 3-D one as NonLinLoc's P.mod.hdr, iasp91 or ak135; by default iasp91"
    )
    vp_vs: float | None = option(
        None, "For a model that gives only P, by default 1.73; it also replaces a 3-D grid of S", low=1.2, high=5
    )
    grid: GridSettings = option(GridSettings, "")


@dataclass
class Calibrated(Earth):
    tolerances: Any = path_option(None, "What seisml train tolerances learned of this network")
    corrections: Any = path_option(
        None, "Known delays: a table of network, station, phase and delay_s, such as a run's corrections.csv"
    )


@dataclass
class Magnitudes(Checked):
    ml_terms: list[float] = option(
        lambda: [1.11, 0.00189, -2.09],
        "[a,b,c] in ML = log10 A + a log10 R + b R + c, with A in nm and R in km; IASPEI's by default",
        low=-20,
        high=20,
    )
    mb_table: Any = path_option(
        None, "A table of distance_deg, depth_km and q for mb = log10(A/T) + q; by default Veith-Clawson"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.ml_terms) != 3:
            raise InputError(f"ml_terms={self.ml_terms} must be three numbers")


@dataclass
class Association(Magnitudes, Calibrated):
    associator: AssociatorSettings = option(AssociatorSettings, "")
    min_probability: float = option(0.5, "Least probability of an event in the bulletin", low=0.001, high=0.9999)
    max_stations: int | None = option(None, "Use only this many stations, spread as evenly as can be", low=3)
    reference: Any = path_option(None, "A bulletin to score the result against")


@dataclass(kw_only=True)
class Recorded(Checked):
    waveform_unit: str = option(
        "auto",
        "Unit of the samples; auto takes whole numbers as counts, and gives no magnitude where it cannot tell",
        choices=("auto", "counts", *(m + per for m in ("m", "cm", "mm", "um", "nm") for per in ("", "/s", "/s**2"))),
    )


@dataclass
class Detection(Checked):
    waveforms: Any = path_option(REQUIRED, "A file, a glob, a folder, an SDS tree, or a data centre's address or name")
    detector: DetectorSettings = option(DetectorSettings, "")


@dataclass
class RunSettings(Parallel, Compute, Period, Output, Association, Detection, Recorded):
    """From waveforms to a bulletin."""


@dataclass
class CheckSettings(RunSettings):
    """Say what run would find, what does not match, and how long it would take."""

    out: Any = path_option(None, "Not used; accepted so that a run's options can be pasted in")


@dataclass
class ScheduleSettings(Checked):
    """How often a live run works. What is left empty follows from the network."""

    prefix = "schedule"
    name: str = option(
        "fast",
        "fast follows the network's size; sel0 has the timings of the CTBTO's fast bulletin",
        choices=("fast", "sel0"),
    )
    station_s: float | None = option(None, "Seconds between looks at the stations; sel0 has 120", low=0.5)
    network_s: float | None = option(None, "Seconds between searches for events; sel0 has 300", low=0.5)
    late_s: float = option(
        1800.0, "Data later than this are left out and counted; events are completed only after it", low=1
    )


@dataclass
class Serving(Checked):
    port: int = option(8750, "Port of the monitoring page; 0 takes a free one", low=0, high=65535)
    host: str = option("127.0.0.1", "Address to listen on; anything but loopback shows the page to others")


@dataclass
class LiveSettings(Serving, Compute, Period, Output, Association, Recorded):
    """A bulletin as the data come: from SeedLink, or replayed from waveforms or arrivals."""

    source: Any = path_option(
        REQUIRED, "seedlink://HOST:PORT, or waveforms, a data centre or an arrival table to replay"
    )
    detector: DetectorSettings = option(DetectorSettings, "")
    schedule: ScheduleSettings = option(ScheduleSettings, "")
    speed: str = option("1", "Of a replay: times real time, or max")
    latency: Any = path_option(
        None, "Of a replay: seconds by which all data are late, or a table of station and latency_s"
    )
    channels: list[str] = option(
        lambda: ["?H?", "?N?", "?L?", "?P?"], "SeedLink selectors for every station, as in version 3 or 4"
    )
    serve: bool = option(True, "Show the monitoring page while running")
    webhook: str | None = option(None, "URL that alerts are posted to, as JSON")
    alert_magnitude: float = option(6.0, "Least magnitude of an alert", low=-10, high=10)
    alert_doubtful: bool = option(False, "Alert also for doubtful events; an alert's doubts say why it is one")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.associator.scan is not None:
            raise InputError("associator.scan does not apply to a live run, which scans as the data come")


@dataclass
class ServeSettings(Serving):
    """The page for browsing and reviewing a live or a finished run, and its FDSN event service."""

    run: Any = path_option(REQUIRED, "A run folder")
    waveforms: Any = path_option(None, "Waveforms to show, if the run had none or they have moved")


@dataclass
class ExportSettings(Period):
    """Write a bulletin for another program."""

    run: Any = path_option(REQUIRED, "A run folder, or any bulletin")
    out: Any = path_option(REQUIRED, "File to write; for css, the prefix of its tables")
    format: str = option(
        "auto",
        "auto goes by the ending of out: .xml or none, .ims, .obs, .pha, .geojson",
        choices=("auto", "quakeml", "ims", "css", "nonlinloc", "hypodd", "geojson"),
    )
    stations: Any = path_option(None, "Station list for hypoDD's station.dat; by default a run folder's own")
    overwrite: bool = option(False, "Replace an earlier export of that name")


@dataclass
class DetectSettings(Parallel, Compute, Period, Output, Region, Detection, Recorded):
    """From waveforms to arrivals."""

    stations: Any = path_option(None, "Station list, for arrays, ground units and defaults that suit the network")


@dataclass
class AssociateSettings(Parallel, Compute, Period, Output, Association):
    """From arrivals to a bulletin."""

    arrivals: Any = path_option(REQUIRED, "Arrival table, or the folder that holds it")


@dataclass
class SizeSettings(Compute, Output, Magnitudes, Earth, Recorded):
    """Magnitudes and moment tensors of events that you already have."""

    waveforms: Any = path_option(REQUIRED, "A file, a glob, a folder, an SDS tree, or a data centre's address or name")
    events: Any = path_option(REQUIRED, "A table of events, or any bulletin")


@dataclass
class LocateSettings(Compute, Output, Calibrated):
    """Locate the events of a bulletin again, from its own picks."""

    bulletin: Any = path_option(REQUIRED, "A run folder, or any bulletin with picks")
    fixed_depth: str | None = option(None, "Hold every depth at so many km below sea level, or at its own with given")
    all_picks: bool = option(False, "Use the picks that the bulletin gives weight 0 or calls non-defining, too")

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.fixed_depth is None or self.fixed_depth == "given":
            return
        self.fixed_depth = str(self.fixed_depth)
        try:
            is_depth = -10 <= float(self.fixed_depth) <= 700
        except ValueError:
            is_depth = False
        if not is_depth:
            raise InputError(f"fixed_depth={self.fixed_depth} must be a depth in km from -10 to 700, or the word given")


@dataclass
class CompareSettings(Period):
    """Score a bulletin against a reference."""

    bulletin: Any = path_option(REQUIRED, "The bulletin to score")
    reference: Any = path_option(REQUIRED, "The bulletin taken as true")
    match: str = option(
        "auto", "ecs needs shared arrivals, and auto uses it if there are any", choices=("auto", "ecs", "place")
    )
    max_seconds: float | None = option(None, "For match=place; 3, or 30 for events all over the globe", low=0.001)
    max_km: float | None = option(None, "For match=place; 15, or 300 for events all over the globe", low=0.001)
    out: Any = path_option(None, "Folder for the table of matches and the figures")


@dataclass
class SimulateSettings(Compute, Output, Earth):
    """Make simulated arrivals, noise included, with their true events."""

    hours: float = option(24.0, "Length of the stream", low=0.001, high=24 * 366)
    start: str = option("2020-01-01", "When it begins, in UTC")
    events_per_day: float | None = option(
        None, "Events that three stations can see; 500 if dense, to 150 on the globe", low=0.01
    )
    false_per_hour: float | None = option(
        None, "False triggers at a station, five times as many at an array; 10, to 1.2 on the globe", low=0
    )
    noise_nm: float | None = option(
        None, "Noise amplitude at a station, a quarter of it at an array; 1.5, to 1.2 on the globe", low=1e-4
    )
    seed: int = option(0, "Seed of the random numbers", low=0)


@dataclass
class DemoSettings(Serving, Output):
    """Run on four minutes of real recordings that ObsPy ships."""

    out: Any = path_option("seisml-demo", "Folder to write; with live=true the default is seisml-demo-live")
    live: bool = option(False, "Replay them as a live feed, with the monitoring page, which stays up in a terminal")


@dataclass
class Training(Compute, Output):
    epochs: int = option(20, "Most passes of training", low=1)
    patience: int = option(6, "Stop after this many epochs without a better validation loss", low=1)
    learning_rate: float | None = option(
        None, "Peak learning rate; by default one that suits the start", low=1e-7, high=1
    )
    seed: int = option(0, "Seed of the split, the first weights and the batches", low=0, high=2**32 - 1)
    batch_size: int | None = option(
        None, "Windows in a batch of a detector (32), or events in one of tolerances (up to 2,000, by memory)", low=1
    )
    loader_workers: int = option(0, "Processes that prepare batches beside the one that trains", low=0, high=64)


@dataclass
class TrainedDetectorSettings(Checked):
    prefix = "detector"
    name: str = option("fusion", "The network to train", choices=("fusion", "fusion_mlp"))
    checkpoint: Any = path_option(None, "Weights to start from in place of the shipped ones")
    functions: list[str] = option(
        lambda: ["stalta", "kurtosis"], "fusion_mlp's inputs", choices=("stalta", "kurtosis", "arc")
    )
    scaling: str = option(
        "paper",
        "fusion_mlp's input scaling; paper, after Merchant and others, is max, but none for arc",
        choices=("paper", "none", "max", "range", "standard"),
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.functions:
            raise InputError("detector.functions is empty; name at least one")


@dataclass
class TrainDetectorSettings(Training):
    """Teach a detector your network, from its waveforms and reviewed picks."""

    waveforms: Any = path_option(REQUIRED, "Event cuts, a continuous archive, or a data centre's address or name")
    picks: Any = path_option(REQUIRED, "A table of P and S picks, a bulletin, or a run folder to learn from itself")
    noise: Any = path_option(None, "Waveforms that hold no event; the stretches before picks are used in any case")
    detector: TrainedDetectorSettings = option(TrainedDetectorSettings, "")
    init: str = option("shipped", "The weights to start from", choices=("shipped", "scratch"))
    batches_per_epoch: int = option(60, "Batches in an epoch", low=1)
    precision: str = option(
        "32", "Of the network's arithmetic; the mixed ones suit a GPU", choices=("32", "bf16-mixed", "16-mixed")
    )
    augment: bool = option(True, "Mix in noise and overlapping events, and vary instrument and time scale")


@dataclass
class TrainStackSettings(Compute, Period, Output, Earth, Detection):
    """Read travel times off the stacked records of a catalog's events."""

    bulletin: Any = path_option(REQUIRED, "The catalog; picks are not needed")


@dataclass
class TrainTolerancesSettings(Training, Period, Earth):
    """Learn a network's corrections, tolerances and seismicity from its own bulletin."""

    bulletin: Any = path_option(REQUIRED, "A bulletin with picks; of a run folder, the confident events are used")
    epochs: int = option(12, "Most passes of training", low=1)
    validation_share: float = option(0.15, "The latest share of events, held out", low=0.01, high=0.9)
    trial_arrivals: int = option(
        10000, "Held-out arrivals associated for the final table, after twice as many to calibrate; 0 skips both", low=0
    )
    processes: int = option(
        1, "Train under DDP with this many processes: one per GPU, or several on the CPU", low=1, high=64
    )


def config_of(settings: Any) -> dict[str, Any]:
    """What a run folder records: options that repeat the run from any directory, and replace nothing unasked."""
    config = plain_config(settings, Path.cwd())
    return config | {"overwrite": False} if "overwrite" in config else config


def plain_config(settings: Any, directory: Path | None = None) -> dict[str, Any]:
    """As plain values; data that came from Python are named by their type. ``directory`` makes paths absolute."""
    if isinstance(settings, DetectorSettings) and isinstance(settings.name, Detector):
        return record_of(settings.name) | {"threshold": settings.threshold}
    config = {}
    for setting in fields(settings):
        value = getattr(settings, setting.name)
        if setting.metadata.get("is_path") and not isinstance(value, str | None):
            value = f"<{type(value).__name__}>"
        elif setting.metadata.get("is_path") and value and directory:
            value = anchored(setting.name, value, directory)
        config[setting.name] = plain_config(value, directory) if is_dataclass(value) else value
    return config


def flat_config(settings: Any) -> Iterator[tuple[str, Any]]:
    for name, value in plain_config(settings).items():
        if isinstance(value, dict) and "_target_" in value:
            # One value under a key that every run has: an argument may be called anything, even checkpoint.
            yield from ((name, fingerprint_of(settings.detector.name)), (f"{name}.threshold", value["threshold"]))
        elif isinstance(value, dict):
            yield from ((f"{name}.{key}".removesuffix(".name"), inner) for key, inner in value.items())
        else:
            yield name, value


def identity_of(settings: Any) -> dict[str, Any]:
    """The settings that results depend on: not those that say where, how fast or how far."""
    neutral = (
        "port",
        "host",
        "serve",
        "speed",
        "webhook",
        "alert_magnitude",
        "alert_doubtful",
        "out",
        "overwrite",
        "device",
        "threads",
        "end",
        "reference",
        "associator.scan",
        "executor",
        "processes",
        "loader_workers",
    )
    identity = {name: value for name, value in flat_config(settings) if not {name, name.split(".")[0]} & set(neutral)}
    return identity | {"command": type(settings).__name__.removesuffix("Settings")}


def given_paths(settings: Any, prefix: str = "") -> dict[str, str]:
    """The options that name a file or folder, under the names that the user types."""
    found: dict[str, str] = {}
    for setting in fields(settings):
        if isinstance(value := getattr(settings, setting.name), Checked):
            found |= given_paths(value, f"{setting.name}.")
        elif setting.metadata.get("is_path") and isinstance(value, str):
            found[prefix + setting.name] = value
    return found
