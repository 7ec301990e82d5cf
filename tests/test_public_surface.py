"""docs/public-surface.md is the promise. Nothing on it may disappear, and nothing public may be missing from it."""

import inspect
import json
import re
import sqlite3
from contextlib import closing
from dataclasses import fields, is_dataclass
from pathlib import Path

import httpx
import pandas as pd
import pytest

import kit
import seisml
from seisml.cli.commands import COMMANDS
from seisml.cli.options import options_of
from seisml.settings import Serving
from seisml.web.server import serving

PAGE = Path(__file__).parents[1] / "docs" / "public-surface.md"
STATIONS, TRUTH = kit.local_stations(4), kit.events([(0, 3, -4, 6)])


def promised(heading):
    """The code words in the first and the last cell of each row of a section's table."""
    section = PAGE.read_text(encoding="utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    rows = [[re.findall("`(.+?)`", cell) for cell in line.strip("|").split("|")] for line in section.splitlines()]
    return {name: row[-1] for row in rows if len(row) > 1 for name in row[0]}


def test_commands_and_options():
    groups = promised("Groups of options")
    listed = {
        command: {option for word in words for option in groups.get(word, [word])}
        for command, words in promised("Commands").items()
    }
    assert listed == {name: {option.name for option in options_of(each.settings)} for name, each in COMMANDS.items()}


def test_choices():
    found = {}
    for command in COMMANDS.values():
        for option in options_of(command.settings):
            found.setdefault(option.name, set()).update(option.choices)
    assert {name: set(words) for name, words in promised("Choices").items()} == {k: v for k, v in found.items() if v}


def test_python_names():
    found = {}
    for name in seisml.__all__:
        member = getattr(seisml, name)
        if is_dataclass(member):
            found[name] = [field.name for field in fields(member)]
        elif inspect.isfunction(member):
            kinds = {p.name: p.kind == p.KEYWORD_ONLY for p in inspect.signature(member).parameters.values()}
            found[name] = [f"{argument}=" if is_keyword else argument for argument, is_keyword in kinds.items()]
    listed = promised("Python")
    assert set(listed) == set(seisml.__all__)
    assert {name: listed[name] for name in found} == found
    assert issubclass(seisml.InputError, ValueError)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    """A WCEDS run with a reference, and a live run with what its webhook was sent."""
    folder, stream = tmp_path_factory.mktemp("surface"), kit.waveforms(STATIONS, TRUTH, -30, 30)
    inventory = kit.inventory(STATIONS)
    seisml.run(stream, inventory, velocity=kit.VELOCITY, associator="wceds", reference=TRUTH, out=folder / "run")
    stations, velocity = (f"stations={folder}/run/stations.csv", f"velocity={folder}/velocity.csv")
    kit.VELOCITY.to_csv(folder / "velocity.csv")
    with kit.webhook() as (url, posts):
        options = ("speed=max", "serve=false", f"webhook={url}", "alert_magnitude=-5")
        kit.command("live", f"source={folder}/run", stations, velocity, f"out={folder}/live", *options)
    return folder, posts


def test_the_result(written):
    result = seisml.Result(written[0] / "run")
    assert {name for name in dir(result) if not name.startswith("_")} == set(promised("Python")["Result"])


def test_files_and_their_columns(written):
    folder, listed = written[0] / "run", promised("Files")
    found = {path.relative_to(folder).as_posix(): path for path in (*folder.glob("*.*"), *folder.glob("comparison/*"))}
    assert set(listed) == {name for name in found if not re.search(r"(^|/)\.|\.png$", name)}
    for name, words in listed.items():
        words = {column for word in words for column in listed.get(word, [word])}
        if name.endswith(".csv"):
            assert words == set(pd.read_csv(found[name])), name
        elif name.endswith(".json"):
            assert words <= set(json.loads(found[name].read_text())), name


def test_the_live_database_and_alerts(written):
    listed, events = promised("Live runs"), promised("Files")["events.csv"]
    assert set(listed.pop("webhook")) == set(written[1][0])
    with closing(sqlite3.connect(written[0] / "live" / "live.sqlite")) as connection:
        for table, words in listed.items():
            columns = {column for word in words for column in (events if word == "events.csv" else [word])}
            assert columns == set(pd.read_sql(f"SELECT * FROM {table}", connection))


def test_routes(written, monkeypatch):
    monkeypatch.setenv("SEISML_TOKEN", "secret")
    event_id = seisml.Result(written[0] / "live").events["event_id"][0]
    with serving(written[0] / "live", Serving(port=0)) as address, httpx.Client(trust_env=False) as client:
        for route, keys in promised("Routes").items():
            method, path = route.replace("ID", event_id).split()
            body = {"verdict": "confirmed"} if method == "POST" else None
            response = client.request(method, address + path, json=body, headers={"Authorization": "Bearer secret"})
            assert response.status_code == 200, route
            assert not keys or set(keys) == set(response.json()), route
