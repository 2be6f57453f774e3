import numpy as np
import pandas as pd
import pytest
import xarray as xr

from nenkf_dask import InputError
from nenkf_dask.readers.matrices import read_matrix

TABLE = [[10.5, 50.0], [-3.25, 41.0]]


@pytest.mark.parametrize(
    "text",
    [
        "10.5,50\n-3.25,41\n",
        "# made by hand\n  10.5   50\n\n -3.25   41",
        "lon;lat\r\n10,5;50\r\n-3,25;41\r\n",
        "Longitude (deg)\tLatitude (deg)\n10.5\t50\n\u22123.25\t41\n",
        '\ufeffname,x,y\n"Oslo, N",10.5,50\nRome,-3.25,41,\n',
        "name,lon,,note,lat\nOslo,10.5,,new,50\nRome,-3.25,,,41\nTotal,7.25,,,91\n",
        "name,x,y\nOslo; north,10.5,50\nRome,-3.25,41\n",
        pd.DataFrame(TABLE).to_csv(),
        pd.DataFrame(TABLE, columns=["x", "y"]).to_csv(),
    ],
)
def test_text(tmp_path, text):
    (tmp_path / "table.csv").write_bytes(text.encode())
    assert read_matrix(tmp_path / "table.csv").values.tolist() == TABLE


def test_arrays(tmp_path):
    np.save(tmp_path / "table.npy", TABLE)
    xr.DataArray(TABLE, name="a").to_netcdf(tmp_path / "table.nc")
    assert (
        read_matrix(tmp_path / "table.npy").values.tolist()
        == read_matrix(tmp_path / "table.nc").values.tolist()
        == TABLE
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3\n", "line 2, column 2: there is no number"),
        ("1,2\n3,x\n", "line 2, column 2: 'x' is not"),
        ("a,b\n", "no numbers"),
    ],
)
def test_faults(tmp_path, text, message):
    (tmp_path / "table.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_matrix(tmp_path / "table.csv")
