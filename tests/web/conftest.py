"""One finished run, one server and one browser for all the tests that need no other."""

import shutil
from functools import cache

import obspy
import pytest

import kit
import seisml
from seisml.commands.run import run_to_folder
from seisml.settings import DetectorSettings, RunSettings, Serving
from seisml.web.server import serving
from web.scene import associate

_LEAN = ["--disable-gpu", "--disable-software-rasterizer", "--js-flags=--no-opt"]  # which spare the processor


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    return associate(tmp_path_factory.mktemp("run")).folder


@pytest.fixture(scope="session")
def ridgecrest_waveforms(data, tmp_path_factory):
    """A run reads a whole block whatever its period, so the files are cut to twelve minutes."""
    folder, start = tmp_path_factory.mktemp("waveforms"), obspy.UTCDateTime("2019-07-04T17:38")
    for path in (data / "ridgecrest-2019/waveforms").iterdir():
        if stream := obspy.read(path, starttime=start, endtime=start + 720):
            stream.write(folder / path.name, "MSEED")
    return folder


@pytest.fixture(scope="session")
def ridgecrest(data, ridgecrest_waveforms, tmp_path_factory):
    """The folder of a run over those, by the detector's name."""

    @cache
    def run(detector="fusion"):
        settings = RunSettings(
            waveforms=str(ridgecrest_waveforms),
            stations=str(data / "ridgecrest-2019/stations.xml"),
            velocity=str(data / "ridgecrest-2019/velocity.csv"),
            detector=DetectorSettings(detector),
            out=str(tmp_path_factory.mktemp(detector)),
        )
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
        chromium = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=_LEAN)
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
