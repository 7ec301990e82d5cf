"""What the benchmarks share: running a command and measuring it, the yardstick, and the peers."""

import itertools
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import seisml
from seisml.report.largest import largest_lines

Rows = Iterator[tuple[str, ...]]  # what, the result, and the target if there is one
ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
PEERS = {
    "pyocto": ["pyocto==0.2.2", "pyrocko"],
    "quakemigrate": ["quakemigrate==1.2.2", "scikit-fmm"],
    "qseek": ["--no-deps", "qseek==0.4.4", "numpy"],  # only its compiled kernel is run
}
OLDEST_PYTHON = {"qseek": (3, 12)}


@dataclass(frozen=True)
class Cost:
    """Of a whole process, start-up included."""

    wall_s: float
    cpu_s: float
    gib: float
    output: str


def measured(*command: object, one_thread: bool = True) -> Cost:
    began_s = time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        environment = os.environ | (ONE_THREAD if one_thread else {})
        process = subprocess.Popen([str(word) for word in command], stdout=output, stderr=output, env=environment)
        together_kb, ticks = 0, itertools.count()
        while not (ended := os.wait4(process.pid, 0 if one_thread else os.WNOHANG))[0]:
            if next(ticks) % 20 == 0:
                together_kb = max(together_kb, _family_kb(process.pid))
            time.sleep(0.05)
        _, status, usage = ended
        process.returncode = status
        output.seek(0)
        text = output.read()
    if status:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{text[-2000:]}")
    gib = max(usage.ru_maxrss, together_kb) / 2**20
    return Cost(time.perf_counter() - began_s, usage.ru_utime + usage.ru_stime, gib, text)


def _family_kb(pid: int) -> int:
    """The memory of a process and its workers, with each shared page counted once. 0 where Linux does not say."""
    try:
        family = [pid, *Path(f"/proc/{pid}/task/{pid}/children").read_text().split()]
        texts = (Path(f"/proc/{each}/smaps_rollup").read_text() for each in family)
        return sum(int(text.partition("Pss:")[2].split()[0]) for text in texts)
    except (OSError, IndexError):
        return 0


@dataclass(frozen=True)
class Bench:
    shared: Path
    work: Path
    peers: Path
    largest: list[str] = field(default_factory=list)  # the largest events of each bulletin scored, one by one

    @property
    def data(self) -> Path:
        return self.shared / "data"

    def seisml(self, command: str, out: str, *options: object, one_thread: bool = True) -> Cost:
        words = (*command.split(), f"out={self.work / out}", "overwrite=true", *options)
        return measured(sys.executable, "-m", "seisml", *words, one_thread=one_thread)

    def earth(self, name: str) -> list[str]:
        """A set's own stations and velocity model, and nothing else."""
        folder = self.data / name.split("/")[0]
        return [f"{kind}={folder / kind}.csv" for kind in ("stations", "velocity") if (folder / f"{kind}.csv").exists()]

    def score(self, out: str, name: str, *options: str) -> dict:
        self.list_largest(out, name, *options)
        return json.loads(
            measured(sys.executable, self.shared / "score.py", self.work / out, self.data / name, *options).output
        )

    def list_largest(self, out: str, name: str, *options: str) -> None:
        """``options`` are the yardstick's."""
        words = [word for word in options if word != "--ecs"]
        given = dict(zip(words[::2], words[1::2], strict=True))
        limits = {"max_seconds": float(given.get("--seconds", 3)), "max_km": float(given.get("--km", 15))}
        how = {"match": "ecs"} if "--ecs" in options else limits
        comparison = seisml.compare(
            self.work / out, self.data / name, start=given.get("--start"), end=given.get("--end"), **how
        )
        self.largest.append("\n".join([f"{name} ({out})", *largest_lines(comparison)]))

    def scrambled(self, name: str) -> Path:
        folder = self.work / f"{name}-scrambled"
        if not folder.exists():
            measured(sys.executable, self.shared / "scramble.py", self.data / name, folder)
        return folder

    def n_events(self, out: str) -> int:
        return len((self.work / out / "events.csv").read_text().splitlines()) - 1

    def peer(self, name: str) -> list[Path] | None:
        """The start of the command that runs our driver for a peer, or None if the peer does not install."""
        python = self.peers / name / "bin" / "python"
        oldest = OLDEST_PYTHON.get(name, (3,))
        create = f"import sys, venv; sys.version_info < {oldest} or venv.create(sys.argv[1], with_pip=True)"
        for base in (sys.executable, "python3", *(f"python3.{minor}" for minor in range(12, 20))):
            if not python.exists() and shutil.which(base):
                subprocess.call([base, "-c", create, self.peers / name], stderr=subprocess.DEVNULL)
        install = [python, "-m", "pip", "install", "--quiet", *PEERS[name]]
        if not python.exists() or subprocess.call(install, stderr=subprocess.DEVNULL):
            return None
        return [python, Path(__file__).with_name(f"drive_{name}.py")]


def matches(scores: dict) -> str:
    return f"{scores['matched']:,} of {scores['reference']:,} matched, {scores['median_km']} km"


def recall(scores: dict) -> str:
    return f"recall {scores['recall']}, unmatched share {scores['unmatched_share']}, {scores['median_km']} km"
