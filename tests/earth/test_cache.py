import os

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seisml.earth.cache import cache_path, cached, mapped, trim_cache
from seisml.errors import InputError

VALUES = np.arange(500, dtype=np.float16)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("SEISML_CACHE", str(tmp_path))
    return tmp_path


def test_a_table_is_computed_once_for_its_inputs():
    found = [cached("t", (key,), lambda value=value: np.full(1, value))[0] for key, value in ((1, 5), (1, 6), (2, 7))]
    assert found == [5, 5, 7]


@given(st.integers(0, 1020), st.booleans())
def test_no_damage_to_a_table_reaches_its_values(place, is_cut):
    for ending, load in (
        ("npy", lambda: cached("t", (), lambda: VALUES)),
        ("float16", lambda: mapped(cache_path("t", (), "float16"), len(VALUES), lambda: VALUES).numpy().copy()),
    ):
        load()
        content = bytearray((path := cache_path("t", (), ending)).read_bytes())
        content[place] ^= 4
        path.write_bytes(content[:place] if is_cut else content)
        assert (load() == VALUES).all()


def test_the_least_recently_used_go_and_neither_a_users_file_nor_a_download_in_use(folder, monkeypatch):
    monkeypatch.setenv("SEISML_CACHE_GB", "3.6e-6")  # three tables
    tree = folder / f"waveforms/host-{'a' * 20}.sds/2021/XX/A/HHZ.D"
    tree.mkdir(parents=True)
    (folder / "mine.npy").write_bytes(bytes(9000))
    (tree / "XX.A..HHZ.D.2021.001").write_bytes(bytes(9000))
    for path in (folder / "mine.npy", *tree.iterdir()):
        os.utime(path, (0, 0))
    for key in (1, 2, 3):
        cached("t", (key,), lambda: VALUES)
        os.utime(cache_path("t", (key,), "npy"), (key, key))
    for key in (1, 4):
        cached("t", (key,), lambda: VALUES)
    assert [cache_path("t", (key,), "npy").exists() for key in (1, 2, 3, 4)] == [True, False, True, True]
    (tree / "XX.A..HHZ.D.2021.002").write_bytes(bytes(9000))
    trim_cache()
    assert sorted(path.name for path in folder.rglob("*") if path.is_file()) == ["XX.A..HHZ.D.2021.002", "mine.npy"]
    monkeypatch.setenv("SEISML_CACHE_GB", "lots")
    with pytest.raises(InputError, match="SEISML_CACHE_GB=lots"):
        trim_cache()
