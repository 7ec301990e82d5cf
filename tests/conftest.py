import os
import tempfile
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")  # the tests run side by side
os.environ.setdefault("SEISML_CACHE", str(Path(tempfile.gettempdir()) / "seisml-test-cache"))

import pytest
from hypothesis import settings

import kit
from seisml.earth.velocity import standard_model
from seisml.pipeline.search_space import SearchSpace
from seisml.settings import GridSettings

settings.register_profile("seeded", derandomize=True, max_examples=25, deadline=None, database=None)
settings.load_profile("seeded")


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
