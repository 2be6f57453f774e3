"""``nenkf report --figures``, and the same from Python."""

import re
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from support import nenkf_here

import nenkf_dask
from nenkf_dask.store.reading import open_store

# Matplotlib warns of a layout that does not fit. Its older versions also use names that pyparsing has deprecated.
pytestmark = [pytest.mark.filterwarnings(rule) for rule in ("error::UserWarning", "ignore:.* deprecated")]

KINDS = ("estimate", "curve", "diverging", "cube", "posterior", "sphere", "covariances", "nile", "sample")


def test_every_figure_of_the_page_is_a_pdf_as_wide_as_one_column_or_two(stores, tmp_path):
    report = nenkf_dask.report(*map(stores, KINDS), figures=tmp_path / "new", out=tmp_path / "report.html")
    assert len(report.figures) == (tmp_path / "report.html").read_text().count("<figure ")
    widths = set()
    for file in report.figures:
        content = file.read_bytes()
        widths.add(round(float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", content)[1]) / 72 * 25.4))
        assert b"/Type3" not in content
        assert len(pd.read_csv(file.with_suffix(".csv")))
    assert widths == {84, 174}
    assert pd.read_csv(tmp_path / "new" / "captions.csv")["file"].tolist() == [file.name for file in report.figures]


def test_the_csv_has_the_numbers_of_the_store(stores, tmp_path):
    answer = nenkf_here("report", stores("cube"), "--figures", tmp_path, "--best-over", "noise.sigma,filter.rotate")
    file = tmp_path / "cube-analysis-rmse-at-the-best-tuning-against-filter-inflation.pdf"
    assert str(file) in answer.stdout
    rmse = open_store(stores("cube"))["rmse"].stack(tuning=["filter_rotate", "noise_sigma"]).sortby("filter_inflation")
    chosen_by_other = rmse.isel(repeat=[1, 0]).drop_vars("repeat").argmin("tuning")
    expected = np.take_along_axis(rmse.values, chosen_by_other.values[..., None], axis=-1).mean(axis=(1, 2))
    drawn = pd.read_csv(file.with_suffix(".csv")).query("shape == 'points'")
    np.testing.assert_allclose(drawn[["x", "y"]].T, [[1.0, 1.1], expected])

    (file,) = nenkf_dask.report(stores("estimate"), figures=tmp_path).figures[1:2]
    band = pd.read_csv(file.with_suffix(".csv")).query("series == '± spread'")
    spread = open_store(stores("estimate"))["theta"].isel(repeat=0, parameter=0).std("member", ddof=1)
    np.testing.assert_allclose((band["y_end"] - band["y"]) / 2, spread)


def test_a_users_text_stays_text_in_a_name_a_label_and_a_csv(stores, tmp_path):
    names = ["=1+1", r"$\frac{$ <b>", "_../../x\0"]
    results = open_store(stores("curve")).load().assign_coords(noise_sigma=("noise_sigma", names, {"path": "@$a$/.."}))
    store = shutil.copytree(stores("estimate"), tmp_path / "-$(x) é.zarr")
    files = nenkf_dask.report(results, store, figures=tmp_path / "figures", format="svg").figures
    assert [file.name for file in files[:2]] == [
        "results-1-analysis-rmse-against-a.svg",
        "x-é-noise-sigma-over-time-each-repeat.svg",
    ]
    assert {"=1+1", r"$\frac{$ <b>", "@$a$/.."} <= set(ElementTree.parse(files[0]).getroot().itertext())
    data = pd.read_csv(files[0].with_suffix(".csv"))
    assert (data["x_name"][0], data["x_axis"][0]) == ("'=1+1", "'@$a$/..")
    assert pd.read_csv(tmp_path / "figures" / "captions.csv")["store"][1] == "'-$(x) é"


def test_best_over_applies_to_the_stores_that_it_suits(stores):
    assert repr(nenkf_dask.report(stores("sample"), stores("cube"), best_over="noise.sigma")).count("At the best") == 1


def test_only_our_own_files_are_replaced(stores, tmp_path):
    (pdf,) = nenkf_dask.report(stores("curve"), figures=tmp_path).figures
    first = pdf.read_bytes()
    assert nenkf_dask.report(stores("curve"), figures=tmp_path).figures[0].read_bytes() == first
    pdf.with_suffix(".svg").write_text("mine")
    answer = nenkf_here(
        "report", stores("curve"), "--figures", tmp_path, "--format", "svg", "--out", tmp_path / "a.html"
    )
    assert (answer.returncode, pdf.with_suffix(".svg").read_text(), (tmp_path / "a.html").exists()) == (
        2,
        "mine",
        False,
    )
    (png,) = nenkf_dask.report(stores("curve"), figures=tmp_path, format="png").figures
    assert png.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([], "Say what to write"),
        (["--figures", "f", "--format", "eps"], "pdf, svg or png"),
        (["--out", "a.html", "--format", "svg"], "without --figures"),
        (["--out", "f", "--figures", "f"], "both the report and a folder"),
        (["--figures", "f", "--best-over", "noise.rho"], "does not sweep noise.rho"),
        (["--figures", "f", "--best-over", ","], "is empty"),
    ],
)
def test_bad_flags_write_nothing(stores, tmp_path, monkeypatch, arguments, message):
    monkeypatch.chdir(tmp_path)
    answer = nenkf_here("report", stores("curve"), *arguments)
    assert (answer.returncode, message in answer.stderr, list(tmp_path.iterdir())) == (2, True, [])


def test_without_matplotlib_the_message_says_how_to_get_it(stores, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert "pip install matplotlib" in nenkf_here("report", stores("curve"), "--figures", tmp_path).stderr
    assert nenkf_here("report", stores("curve"), "--out", tmp_path / "a.html").returncode == 0


def test_what_is_no_result_is_refused(stores):
    results = open_store(stores("curve"))
    for arguments in ((), (results["rmse"],), (results.mean("repeat"),), ([stores("curve")],)):
        with pytest.raises(nenkf_dask.InputError):
            nenkf_dask.report(*arguments)


def test_a_name_that_no_font_has_gets_one_warning(stores, tmp_path):
    names = ["流量", "a", "\U00030000"]  # Common fonts lack the last, even those for Chinese.
    results = open_store(stores("curve")).load().assign_coords(noise_sigma=("noise_sigma", names, {"path": "site"}))
    with pytest.warns(UserWarning, match="No font on this machine has .*\U00030000") as caught:
        nenkf_dask.report(results, figures=tmp_path, format="png")
    assert len(caught) == 1


def test_dates_are_right_under_a_users_epoch():
    script = """
import matplotlib
matplotlib.rcParams["date.epoch"] = "2000-01-01T00:00:00"
from nenkf_dask.views.figures.printing import _in_days
print(matplotlib.dates.num2date(_in_days(86_400_000)).date())
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "1970-01-02"
