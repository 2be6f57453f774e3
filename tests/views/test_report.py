"""``nenkf report``, in a browser with no network."""

import shutil

import numpy as np
import pytest
import zarr
from support import nenkf_here

import nenkf_dask
from nenkf_dask.store.layout import consolidate
from nenkf_dask.store.reading import open_store
from nenkf_dask.store.status import Status
from nenkf_dask.views.answer import TextTable
from nenkf_dask.views.contents import contents_of
from nenkf_dask.views.report import write_page
from nenkf_dask.views.report.page import Section, page_html

HOSTILE = "<img src=x onerror=window.attacked=1>$$x$$"


def open_report(page, out):
    """Open a report with no network, check that every figure is drawn, and return their titles."""
    page.context.set_offline(True)
    page.goto(out.as_uri())
    page.wait_for_selector("body.drawn")
    drawn = page.evaluate("Bokeh.index.roots.filter((view) => view.frame).length")
    assert drawn == page.locator(".plot").count()
    return [figure.get_attribute("aria-label") for figure in page.locator("figure").all()]


def test_the_report_opens_offline_with_its_figures(stores, page, tmp_path):
    out = tmp_path / "new" / "report.html"
    assert nenkf_here("report", stores("curve"), stores("estimate"), stores("nile"), "--out", out).returncode == 0
    assert open_report(page, out) == [
        "Analysis RMSE against noise.sigma",
        "noise.sigma over time, each repeat",
        "noise.sigma over time, one ensemble",
        "Late estimates of noise.sigma",
        "Log-likelihood against noise.sigma",
        "CRPS against noise.sigma",
        "Analysis of volume",
        "Spread over time",
        "Rank histogram",
    ]
    text = page.locator("body").text_content()
    assert "Best point, by log_likelihood: noise.sigma = 40.0" in text
    assert "# <script>window.attacked = 1</script> $$x$$" in text  # the file
    assert 'name = "lorenz96-truncated"' in text  # an experiment that had none


def test_a_posterior_has_its_draws_its_progress_and_the_checks_of_its_fit(stores, page, tmp_path):
    out = tmp_path / "report.html"
    assert nenkf_here("report", stores("posterior"), "--out", out).returncode == 0
    assert open_report(page, out) == [
        "Analysis RMSE against filter.members",
        "Prior and posterior of noise.sigma",
        "Prior and posterior of filter.observation_std",
        "filter.observation_std against noise.sigma",
        "Estimate of noise.sigma against filter.members",
        "Estimate of filter.observation_std against filter.members",
        "Effective sample size so far",
        "noise.sigma by generation",
        "filter.observation_std by generation",
        "Innovations over time",
        "Histogram of the innovations",
        "Autocorrelation of the innovations",
    ]


@pytest.mark.parametrize("space", ["plane", "sphere"])
def test_fields_are_drawn_as_maps(stores, page, tmp_path, space):
    out = tmp_path / "report.html"
    assert nenkf_here("report", stores(space), "--out", out).returncode == 0
    titles = open_report(page, out)
    assert titles[:3] == ["Estimated noise.sigma", "True noise.sigma", "Spread of the estimated noise.sigma"]
    assert {"Analysed state", "True state", "Spread of the analysed state"} <= set(titles)


@pytest.mark.filterwarnings("ignore:Object at")
def test_a_users_text_stays_text(stores, page, tmp_path):
    store = shutil.copytree(stores("curve"), tmp_path / f"{HOSTILE}.zarr")
    text = f"</script>{HOSTILE}"
    shutil.rmtree(store / "work")  # With its checksums, the store would notice these changes.
    group = zarr.open_group(store, mode="r+", use_consolidated=False)
    labels = group.create_array("noise_sigma", shape=3, dtype=str, dimension_names=["noise_sigma"], overwrite=True)
    labels[:] = ["$$a$$", HOSTILE, r"\[b\]"]
    labels.attrs["path"] = "$$p$$"
    group["status"][0, 0] = Status.FAILED
    group["reason"][0, :1] = [text]
    consolidate(store)
    out = tmp_path / "report.html"
    section = Section(text, contents_of([store]), text, [TextTable(text, [text], [[text]], text)])
    write_page(page_html([section, Section("Empty", [])], text), out)
    assert len(open_report(page, out)) == 2
    for selector in ("h1", "h2", "section > p", "caption", "th", "td", ".note", ".warning"):
        assert text in page.locator(selector).first.inner_text()
    assert page.locator("h3").inner_text() == HOSTILE
    page.locator("figure").first.scroll_into_view_if_needed()
    x, y = page.evaluate("""() => {
        const view = Bokeh.index.roots.find((view) => view.model.title?.text.startsWith("Analysis"))
        const data = view.model.renderers.find((each) => each.data_source.data.tip).data_source.data
        const box = view.el.getBoundingClientRect()
        return [box.left + view.frame.x_scale.compute(data.x[1]), box.top + view.frame.y_scale.compute(data.y[1])]
    }""")
    page.mouse.move(x, y, steps=3)
    assert HOSTILE in page.locator(".bk-tooltip-content").inner_text()
    assert page.locator("img").count() == 0
    assert page.evaluate("""[...Bokeh.index.all_views()].every((view) => view.model.type != "TeX")""")


@pytest.mark.parametrize("width", [1400, 700])
def test_the_answer_comes_first_and_the_figures_fill_the_width(stores, page, tmp_path, width):
    page.set_viewport_size({"width": width, "height": 900})
    nenkf_dask.report(stores("sample"), stores("posterior"), out=tmp_path / "report.html")
    assert open_report(page, tmp_path / "report.html")[:2] == [
        "Analysis RMSE against each sampled setting",
        "Which settings matter",
    ]
    assert page.locator("figure.multiple .plot").count() == 3
    assert page.locator("table").first.bounding_box()["y"] < page.locator("figure").first.bounding_box()["y"]
    assert page.get_by_role("columnheader", name="90% interval").count() == 1
    right_edges = {}
    for top, right in page.evaluate(
        "Bokeh.index.roots.map((view) => view.el.getBoundingClientRect()).map((box) => [box.top, box.right])"
    ):
        right_edges[top] = max(right, right_edges.get(top, 0))
    assert np.median(list(right_edges.values())) > width - 60
    assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_a_notebook_shows_the_page_in_a_frame_that_fits_it(stores, page, tmp_path):
    report = nenkf_dask.report(open_store(stores("estimate")), stores("curve"), title=f'">{HOSTILE}')
    (tmp_path / "notebook.html").write_text(f'<meta charset="utf-8">{report._repr_html_()}', "utf-8")
    page.goto((tmp_path / "notebook.html").as_uri())
    page.frame_locator("iframe").locator("body.drawn").wait_for()
    assert page.frame_locator("iframe").locator("h1").inner_text() == f'">{HOSTILE}'
    assert page.locator("iframe").bounding_box()["height"] > 1000
    assert "Best point, by rmse" in repr(report)


def test_only_a_report_is_replaced(stores, tmp_path):
    out = tmp_path / "report.html"
    write_page(page_html([], "First"), out)
    write_page(page_html([], "Second"), out)
    assert "Second" in out.read_text()
    out.write_text("<html>Mine</html>")
    for taken in (out, tmp_path, out / "below.html"):
        assert nenkf_here("report", stores("curve"), "--out", taken).returncode == 2
    assert out.read_text() == "<html>Mine</html>"


def test_a_bad_store_is_bad_input(stores, tmp_path):
    for store, cause in ((tmp_path / "absent", "does not exist"), (tmp_path, "not a store")):
        answer = nenkf_here("report", store, "--out", tmp_path / "report.html")
        assert (answer.returncode, cause in answer.stderr) == (2, True)
    assert not (tmp_path / "report.html").exists()


def test_a_damaged_store_is_reported_with_what_it_has_lost(stores, tmp_path):
    damaged = shutil.copytree(stores("curve"), tmp_path / "damaged.zarr")
    next((damaged / "rmse").glob("c*")).write_bytes(b"torn")
    answer = nenkf_here("report", damaged, "--out", tmp_path / "report.html")
    assert "lost values, in rmse" in answer.stderr
    assert "lost values, in rmse" in (tmp_path / "report.html").read_text()
