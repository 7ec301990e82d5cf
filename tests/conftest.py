import gc
import os
import tempfile
from pathlib import Path
from types import SimpleNamespace

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run side by side
os.environ.setdefault("SEISML_CACHE", str(Path(tempfile.gettempdir()) / "seisml-test-cache"))

import pytest
from hypothesis import settings

import kit
from seisml.earth.velocity import standard_model
from seisml.pipeline.search_space import SearchSpace
from seisml.process import OBJECTS_PER_COLLECTION, keep_freed_memory
from seisml.report import drawing
from seisml.settings import GridSettings

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_collection_finish():
    """As in seisml's own processes. What is imported by now is never garbage, and need not be looked at again."""
    keep_freed_memory()
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def rendering():
    """A report's figures are always built, but made into pictures only in the tests that are marked so."""
    real = drawing.png
    with pytest.MonkeyPatch.context() as patch:
        state = SimpleNamespace(is_on=False)
        patch.setattr(drawing, "png", lambda figure: real(figure) if state.is_on else b"")
        yield state


@pytest.fixture(autouse=True)
def renders_if_marked(request, rendering):
    rendering.is_on = request.node.get_closest_marker("renders") is not None
    yield
    rendering.is_on = False


@pytest.fixture(scope="session")
def shared():
    folder = Path(os.environ.get("SEISML_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("the reference data sets are absent; set SEISML_SHARED to their folder")
    return folder


@pytest.fixture(scope="session")
def data(shared):
    return shared / "data"


@pytest.fixture(scope="session")
def local():
    return kit.search_space(kit.local_stations())


@pytest.fixture(scope="session")
def globe():
    return SearchSpace.of(
        kit.checked(kit.global_stations()), standard_model("iasp91"), GridSettings(spacing_deg=2), kit.CPU
    )
