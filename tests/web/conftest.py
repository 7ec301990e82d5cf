"""One finished run, one server and one browser for all the tests that need no other."""

import shutil
from functools import cache

import pytest

import kit
import seisml
from seisml.commands.run import run_to_folder
from seisml.settings import DetectorSettings, RunSettings, Serving
from seisml.web.server import serving
from web.scene import associate


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    return associate(tmp_path_factory.mktemp("run")).folder


@pytest.fixture(scope="session")
def ridgecrest(data, tmp_path_factory):
    """The folder of a run over ten minutes of the sequence, by the detector's name."""

    @cache
    def run(detector="fusion"):
        names = {"waveforms": "waveforms", "stations": "stations.xml", "velocity": "velocity.csv"}
        inputs = {option: str(data / "ridgecrest-2019" / name) for option, name in names.items()}
        period, out = {"start": "2019-07-04T17:39", "end": "2019-07-04T17:49"}, str(tmp_path_factory.mktemp(detector))
        settings = RunSettings(**inputs, **period, detector=DetectorSettings(detector), out=out)
        return run_to_folder(settings, tables_only=True).folder

    return run


def _served(finished, scratch):
    folder = shutil.copytree(finished, scratch / "run")
    with serving(folder, Serving(port=0)) as address:
        yield kit.Analyst(folder, address), folder, seisml.Result(folder).events["event_id"].tolist()


@pytest.fixture
def own_desk(finished, tmp_path):
    """For a test that changes the run's own files."""
    yield from _served(finished, tmp_path)


@pytest.fixture(scope="session")
def shared_desk(finished, tmp_path_factory):
    yield from _served(finished, tmp_path_factory.mktemp("desk"))


@pytest.fixture
def desk(shared_desk):
    """An analyst, the folder of a run with no reviews, and its events' ids."""
    analyst, folder, ids = shared_desk
    (folder / "reviews.sqlite").unlink(missing_ok=True)
    analyst.http.get("/api/queue").raise_for_status()  # so that the server drops the last test's catalog
    analyst.http.headers["Authorization"] = f"Bearer {(folder / 'review-token').read_text()}"
    return analyst, folder, ids


@pytest.fixture(scope="module")
def tab():
    """By module, since Playwright's event loop would stay in the way of other tests."""
    if not shutil.which("chromium"):
        pytest.skip("no chromium on PATH")
    api = pytest.importorskip("playwright.sync_api")
    api.expect.set_options(timeout=30_000)
    with api.sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=["--disable-gpu"])
        yield chromium.new_page(viewport={"width": 1280, "height": 720})
        chromium.close()


@pytest.fixture
def page(tab):
    """A page of laptop size, which must raise no error and ask nothing of another server."""
    requests, errors = [], []
    listeners = {
        "request": lambda request: requests.append(request.url),
        "pageerror": lambda error: errors.append(error),
        "console": lambda message: "Content Security" in message.text and errors.append(message.text),
        "dialog": lambda dialog: dialog.accept(),
    }
    for event, listener in listeners.items():
        tab.on(event, listener)
    yield tab
    tab.unroute_all()
    tab.goto("about:blank")
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert not errors
    assert all(url.startswith((f"http://{requests[0].split('/')[2]}/", "data:", "blob:")) for url in requests)
