"""Files of points, as people and spreadsheets write them."""

import openpyxl
import pytest
from support import small

from nenkf_dask import InputError
from nenkf_dask.experiment.planning.doubts import doubts_about
from nenkf_dask.experiment.planning.trial import checked_plan

BOTH = {"noise.sigma": [1.5, 2.25], "filter.members": [10, 20]}


@pytest.fixture
def read(tmp_path):
    def read(content, **keys):
        file = tmp_path / "points"
        if content is not None:
            file.write_bytes(content if isinstance(content, bytes) else content.encode())
        plan = checked_plan(small({"sample": {"file": file, **keys}}))
        return {axis.path: axis.values for axis in plan.axes}, doubts_about(plan)

    return read


@pytest.mark.parametrize(
    "content",
    [
        "noise.sigma,filter.members\n1.5,10\n2.25,20\n",
        "\ufeffMy design\r\n\r\nNoise.Sigma ; filter_members\r\n1,5;10\r\n2,25;20,0\r\n;\r\n",
        "noise.sigma\tfilter.members\n1.5\t10\n2.25\t20".encode("utf-16"),
        "# noise.sigma filter.members\n1.500000e+00 1.000000e+01\n2.250000e+00 2.000000e+01\n",
        ',"noise.sigma (m)","filter.members"\n0,1.5,10\n1,2.25,20\n',
        "point,noise.sigma,filter.members,\n0,1.5,10,\n1,2.25,20,\n",
    ],
)
def test_the_usual_forms_give_the_same_points(read, content):
    assert read(content) == (BOTH, [])


@pytest.mark.parametrize("content", ["noise.sigma\n1.5\n2.25\n", '# by hand\n"noise.sigma"\n1,5\n\n2,25'])
def test_one_column_is_enough(read, content):
    assert read(content)[0] == {"noise.sigma": [1.5, 2.25]}


@pytest.mark.parametrize("width", [1, 2])
def test_a_workbook_is_read_too(read, tmp_path, width):
    workbook = openpyxl.Workbook()
    for row in [list(BOTH), *zip(*BOTH.values(), strict=True)]:
        workbook.active.append(row[:width])
    workbook.save(tmp_path / "points")
    assert read(None)[0] == dict(list(BOTH.items())[:width])


def test_remarks_are_left_out_with_a_warning(read):
    points, (warning,) = read("noise.sigma,filter.members,why\n1.5,10,small\n2.25,20,large\n")
    assert (points, "'why'" in warning) == (BOTH, True)


def test_an_ambiguous_number_needs_its_decimal_mark(read):
    content = "filter.inflation;filter.members\n1,025;10\n"
    with pytest.raises(InputError, match=r"Set sample\.decimal"):
        read(content)
    assert read(content, decimal=",")[0]["filter.inflation"] == [1.025]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "has no table of points"),
        ("noise.sigma,filter.members\n", "has no table of points"),
        ("1.5,10\n2.5,20\n", "has no table of points"),
        ("noise.sigma,filter.members\n1.5,10\n2.5,\n", "line 3, column 'filter.members': '' is not a number"),
        ("noise.sigma,filter.method\n1.5,etkf\n", "sweep that setting in [grid]"),
        ("noise.sigma,noise_sigma\n1.5,2\n", "two columns of noise.sigma"),
        ("noise.sigma,filter.members\n1.5,10.5\n", "whole number"),
    ],
)
def test_a_fault_is_named(read, content, message):
    with pytest.raises(InputError) as caught:
        read(content)
    assert message in str(caught.value)
