import pytest

from seisml.errors import InputError, Notes
from seisml.io.inputs import load_velocity


@pytest.mark.parametrize("cell", ["#DIV/0!", "#REF!", "#NAME?", "#VALUE!", "#N/A"])
def test_a_spreadsheet_error_in_the_first_column_is_no_comment(tmp_path, cell):
    (tmp_path / "v.csv").write_text(f"depth_km,vp,vs\n0,5,3\n{cell},6,3.5\n20,7,4\n")
    with pytest.raises(InputError, match="line 3"):
        load_velocity(tmp_path / "v.csv", Notes())


def test_a_row_behind_a_hash_is_a_comment(tmp_path):
    (tmp_path / "v.csv").write_text("depth_km,vp,vs\n0,5,3\n#10,6,3.5\n20,7,4\n")
    assert 10 not in load_velocity(tmp_path / "v.csv", Notes()).depth_km
