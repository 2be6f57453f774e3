"""The page in a real browser, over a stand-in for the service whose jobs have real stores."""

import csv
import io
import re
import shutil
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
import zarr
from playwright.sync_api import expect
from support import local_client, nenkf_here, own_model
from views.live.rig import (
    FINISHED,
    HOSTILE,
    VIEW,
    StandInService,
    choose,
    downloaded,
    job_link,
    listed_names,
    row_of,
    tooltip_at,
    wait_for_more,
)

from nenkf_dask.scheduling.progress import Progress
from nenkf_dask.store.status import Status
from nenkf_dask.views import summary
from nenkf_dask.views.contents import contents_of
from nenkf_dask.views.live import install_page, show_service, snapshot

RUNNING = Progress("running", fraction=0.25, runs=8, ended=2, rate=1234.0, seconds_left=65.0)
FAILING = f"""
def step(x, forcing, t, dt, k=1.0):
    if k > 1 and t > 20:
        raise RuntimeError({HOSTILE!r})
    return 0.5 * k * x + forcing
"""


@pytest.fixture(scope="module")
def host():
    with local_client(workers=0, threads=1) as client:
        yield client


@pytest.fixture
def service(host):
    service = StandInService()
    service.link = install_page(host)
    service.token_link = show_service(host, service)
    return service


@pytest.fixture
def crowd(service, stores):
    """500 jobs that have ended, and then 20 that are active."""
    for number in range(520):
        progress = FINISHED if number < 500 else RUNNING if number < 505 else Progress(runs=8, message="No worker.")
        service.put(f"job {number}", stores("curve"), progress, place=number - 504 if number >= 505 else None)
    return service


def wait_for_plots(page, count):
    page.wait_for_function("(n) => document.querySelectorAll('.plot:not(.unfinished)').length == n", arg=count)


def rewrite(store, name, index, values):
    zarr.open_array(store / name, mode="r+")[index] = values


def test_hundreds_of_jobs_are_sorted_searched_and_chosen_by_keyboard(crowd, page):
    page.goto(crowd.link)
    expect(page.locator("#name")).to_have_text("job 504")  # the newest that runs
    assert listed_names(page) == [f"job {number}" for number in reversed(range(520))]
    expect(row_of(page, "job 506")).to_contain_text("waiting, place 2")
    expect(row_of(page, "job 504")).to_contain_text("running25%2 of 81,2341 min 05 s")

    keys = page.keyboard
    keys.press("/")
    keys.type("JOB 51 finished")
    assert listed_names(page) == ["job 451", "job 351", "job 251", "job 151", "job 51"]
    for key in ("Tab",) * 5 + ("Enter",):  # past the state, the link to the CSV, and the token's field and button
        keys.press(key)
    assert listed_names(page) == ["job 51", "job 151", "job 251", "job 351", "job 451"]
    for key in ("/", "ArrowDown", "End", "ArrowUp", "Enter"):
        keys.press(key)
    expect(page.locator("#answer h3")).to_have_text("Answer of job 351")
    assert page.url == job_link(crowd.link, "job 351")
    keys.press("Tab")  # The table is a single stop.
    expect(page.locator("#name")).to_be_focused()

    page.locator("#search").fill("")
    page.locator("#state").select_option("running")
    assert listed_names(page) == [f"job {number}" for number in range(500, 505)]
    page.goto(job_link(f"{crowd.link}/", "job 351"))  # A slash at the end does no harm.
    expect(page.locator("#answer h3")).to_have_text("Answer of job 351")
    expect(row_of(page, "job 351")).to_be_in_viewport()


def test_the_table_keeps_its_scroll_position_focus_and_selection(crowd, stores, page):
    page.goto(job_link(crowd.link, "job 0"))
    page.locator("#jobs th.fraction button").click()
    link = row_of(page, "job 502").locator("a")
    link.focus()
    link.evaluate("(link) => getSelection().selectAllChildren(link)")
    state = "[document.getElementById('jobs').scrollTop, document.activeElement.textContent, `${getSelection()}`]"
    before = page.evaluate(state)
    assert before[0] > 0
    for fraction in (0.1, 0.9):  # The row moves up among the others, and then down.
        crowd.put("job 502", stores("curve"), replace(RUNNING, fraction=fraction))
        expect(row_of(page, "job 502")).to_contain_text(f"{fraction:.0%}")
        assert page.evaluate(state) == [before[0], "job 502", "job 502"]
        assert listed_names(page).index("job 502") == (15 if fraction < 0.25 else 19)
    assert page.locator("#jobs").bounding_box()["height"] > 12 * row_of(page, "job 502").bounding_box()["height"]


def test_an_updated_heat_map_equals_a_new_one_and_keeps_the_zoom(service, run, page, tmp_path):
    """The colours' span runs downwards, since a higher likelihood is better."""
    store = tmp_path / "map.zarr"
    grid = {"grid.noise.sigma": [0.3, 0.5, 1.0], "grid.filter.observation_std": [0.5, 1.0, 2.0]}
    (tmp_path / "y.csv").write_text("t,a,b\n" + "".join(f"{i},{np.sin(i)},{np.cos(i)}\n" for i in range(30)))
    observations = {"file": str(tmp_path / "y.csv"), "time": "t", "columns": {"a": 0, "b": 1}, "error_std": 1.0}
    settings = {"observations": observations, "truth": None, "filter.initial_spread": None, "compiled": False}
    run(own_model(tmp_path, FAILING, settings | grid | {"output.trajectory": False}), store)
    rewrite(store, "status", 2, Status.PENDING)
    service.put("map", store, RUNNING)
    look = f"""() => {{
        const cells = {VIEW}(" over ")?.model.renderers[0]
        const mapper = cells?.glyph.fill_color.transform
        return cells && [mapper.low, mapper.high, ...mapper.v_compute(cells.data_source.data.value)]
    }}"""
    x_range = f"() => {{ const range = {VIEW}(' over ').model.x_range; return [range.start, range.end] }}"
    page.goto(service.link)
    early = page.wait_for_function(look).json_value()
    whole = page.evaluate(x_range)
    plot = page.locator(".plot").first
    plot.drag_to(plot, source_position={"x": 200, "y": 150}, target_position={"x": 260, "y": 150})
    moved = page.evaluate(x_range)
    assert moved != whole

    rewrite(store, "status", 2, Status.DONE)
    service.put("map", store, FINISHED)
    page.wait_for_function(f"(early) => `${{({look})()}}` != `${{early}}`", arg=early)
    updated = page.evaluate(look)
    assert page.evaluate(x_range) == moved
    page.reload()
    assert page.wait_for_function(look).json_value() == updated


def test_a_posterior_has_all_its_figures_its_files_and_values_under_the_pointer(service, stores, page, tmp_path):
    store = stores("posterior")
    service.put("fit", store)
    figures = contents_of([store])[0].figures
    page.goto(service.link)
    wait_for_plots(page, sum(len(figure.panels) for figure in figures))
    assert [each.get_attribute("aria-label") for each in page.locator("figure").all()] == [f.title for f in figures]
    expect(page.locator("#outcome")).to_contain_text(f"Store: {store}")
    expect(page.locator("#experiment")).to_contain_text('method = "posterior"')
    bar = r"noise.sigma: [\d.]+ to [\d.]+ density: [\d.]+"
    assert re.fullmatch(bar, tooltip_at(page, "posterior of noise.sigma", "Quad"))

    assert downloaded(page, "Runs as CSV") == ("fit.csv", nenkf_here("show", store, "--csv").stdout.encode())
    name, report = downloaded(page, "Report")
    assert name == "fit.html"
    (tmp_path / name).write_bytes(report)
    page.goto((tmp_path / name).as_uri())
    page.wait_for_selector("body.drawn")
    assert page.locator("figure").count() == len(figures)
    assert re.fullmatch(bar, tooltip_at(page, "posterior of noise.sigma", "Quad"))
    assert "filter.observation_std: " in tooltip_at(page, "filter.observation_std against noise.sigma", "Scatter")


def test_a_nested_estimate_is_of_one_moment_and_is_marked_as_unfinished(service, stores, page, tmp_path, monkeypatch):
    store = shutil.copytree(stores("estimate"), tmp_path / "nested.zarr")
    theta = xr.open_zarr(store, chunks=None)["theta"].values
    rewrite(store, "status", ..., Status.PENDING)
    rewrite(store, "theta", np.s_[:, 5:], np.nan)
    summarize = summary.summarize

    def summarize_while_the_job_writes(*arguments, **options):
        made = summarize(*arguments, **options)
        rewrite(store, "theta", ..., theta)
        return made

    with monkeypatch.context() as patches:
        patches.setattr(summary, "summarize", summarize_while_the_job_writes)
        patches.setattr(snapshot, "_LEAST_SECONDS", 600)  # Only a new state brings a new snapshot.
        service.put("nested", store, RUNNING)
        page.goto(service.link)
        assert wait_for_more(page, "one ensemble") == 5
    expect(page.locator("#answer")).to_contain_text("Estimate so far, after 4 of 8 outer cycles")
    assert re.fullmatch(r"outer cycle: 2 noise.sigma: [\d.]+", tooltip_at(page, "one ensemble", "Line"))
    assert re.fullmatch(r"outer cycle: 2 noise.sigma: [\d.]+", tooltip_at(page, "each repeat", "MultiLine"))

    rewrite(store, "status", 0, Status.DONE)
    service.put("nested", store, replace(RUNNING, state="cancelled"))
    expect(page.locator("#answer")).to_contain_text("Estimate so far, from the runs that are done")
    expect(page.get_by_role("heading", name="Unfinished answer of nested")).to_be_visible()
    expect(page.locator("#outcome")).to_contain_text(re.compile(r"Cancelled at 25%\..*submit it again"))
    assert "runs are pending" not in page.locator("#job").inner_text()


def test_a_failed_job_shows_its_logs_as_text_and_wraps(service, run, page, tmp_path):
    store = tmp_path / "failed.zarr"
    run(own_model(tmp_path, FAILING, {"grid.model.k": [1.0, 2.0], "compiled": False}), store)
    message = f"{HOSTILE} " + "The model failed. " * 40
    service.put(HOSTILE, store, Progress("failed", 1.0, 2, 2, failed=1, message=message, warnings=[f"! {HOSTILE}"]))
    service.put("x" * 100, store)
    page.set_viewport_size({"width": 700, "height": 900})
    page.goto(job_link(service.link, HOSTILE))
    page.locator("#failures summary").click()
    expect(page.locator("#failures pre")).to_contain_text(f"RuntimeError: {HOSTILE}")
    expect(page.locator("#outcome")).to_contain_text("Failed. Fix the cause, and submit it again")
    expect(page.locator("#outcome .warning")).to_have_text(f"! {HOSTILE}")
    expect(page.locator("#history")).to_contain_text(HOSTILE)
    assert listed_names(page) == ["x" * 100, HOSTILE]
    assert page.locator("#name").text_content() == HOSTILE
    assert page.locator("main img").count() == 0

    failed = page.locator("#jobs tr.chosen")
    expect(failed.locator(".fraction span")).to_have_css("background-image", "none")
    assert failed.locator(".message").bounding_box()["width"] > 150
    assert page.locator("#jobs table").bounding_box()["height"] < 250
    assert page.evaluate("[document.documentElement, jobs].every((box) => box.scrollWidth <= box.clientWidth)")

    name, logs = downloaded(page, "Logs")
    assert name.endswith("#&%é.log")
    assert logs.decode().strip() == nenkf_here("logs", store).stdout.strip()
    _, table = downloaded(page, "Jobs as CSV")
    row = next(csv.DictReader(io.StringIO(table.decode())))
    assert (row["name"], row["message"]) == (f"'{HOSTILE}", f"'{message}")


def test_a_download_reads_nothing_but_a_jobs_own_store(service, stores, page, tmp_path):
    store = shutil.copytree(stores("curve"), tmp_path / "results" / "linked.zarr")
    (tmp_path / "outside.txt").write_text("private")
    (store / "work").mkdir(exist_ok=True)
    (store / "work" / "run-0.log").symlink_to(tmp_path / "outside.txt")
    service.put("linked", store)
    page.goto(service.link)
    expect(page.locator("#answer")).to_contain_text("holds a link")
    for suffix in ("csv", "html", "log"):
        address = f"{service.link}/download.{suffix}"
        assert page.request.get(job_link(address, "linked")).status == 400
        for name in (str(stores("curve")), "../linked", "a\r\nSet-Cookie: b=c", ""):
            response = page.request.get(job_link(address, name))
            assert (response.status, response.headers["content-type"]) == (404, "text/plain; charset=utf-8")


def test_only_the_token_of_this_service_unlocks_it(service, stores, page):
    page.may_fail_requests = True
    service.put("job", stores("curve"), RUNNING)

    def statuses(**fields):
        posts = [page.request.post(f"{service.link}/{path}?job=job", form=fields) for path in ("cancel", "priority")]
        return [response.status for response in posts]

    with local_client(workers=0, threads=1) as other_host:
        other = StandInService()
        other.put("job", stores("curve"), RUNNING)
        other_link = show_service(other_host, other)
        page.goto(other_link)
        expect(page.get_by_role("button", name="Cancel job")).to_be_visible()

        page.goto(service.link)
        page.get_by_label("Token").fill(other_link)
        page.keyboard.press("Enter")
        expect(page.get_by_role("status")).to_contain_text("That is not the token")
        expect(page.get_by_role("link", name="Report")).to_be_visible()
        expect(page.get_by_role("button", name="Cancel job")).to_be_hidden()
        assert statuses(priority=2, _xsrf=page.request.get(f"{service.link}/xsrf").json()["xsrf"]) == [403, 403]
        assert page.request.get(f"{service.link}/download.tar?job=job").status == 403

        page.goto(service.token_link)
        expect(page.get_by_role("button", name="Cancel job")).to_be_visible()
        assert page.url == service.link
        # The cookie alone, as another site could have it sent, is too little.
        assert statuses(priority=2) == [403, 403]
        assert service.orders == []
        assert downloaded(page, "Store") == ("job.zarr.tar", b"tar" * 10**6)
        assert page.request.get(other_link.split("#")[0] + "/state").json()["is_admitted"]


def test_memory_stays_level_when_switching_jobs(service, stores, page):
    for name in ("curve", "estimate"):
        service.put(name, stores(name))
    page.goto(service.link)
    page.evaluate("window.seen = []")
    for name, title in [("curve", "RMSE"), ("estimate", "Late estimates")] * 4:
        choose(page, name)
        page.wait_for_function(f"(title) => Boolean({VIEW}(title))", arg=title)
        page.evaluate("void seen.push(...Bokeh.index.roots.flatMap((v) => [new WeakRef(v), new WeakRef(v.model)]))")
    choose(page, "curve")
    wait_for_more(page, "RMSE")
    # The one plot that is left has a second view, for its notifications.
    page.wait_for_function("() => Bokeh.documents.length == 1 && Bokeh.index.roots.length == 2")
    page.request_gc()
    assert page.evaluate("seen.filter((each) => each.deref()).length") <= 4


def test_a_disconnected_page_says_so_and_shows_no_answer_under_another_name(service, stores, page):
    page.may_fail_requests = True
    for name in ("curve", "estimate"):
        service.put(name, stores(name))
    page.goto(service.link)
    expect(page.get_by_role("heading", name="Answer of estimate")).to_be_visible()
    page.context.set_offline(True)
    expect(page.get_by_role("alert")).to_contain_text("Disconnected")
    choose(page, "curve")
    assert page.locator("#job").inner_text().split() == ["curve", "Waiting", "for", "the", "results."]
    page.context.set_offline(False)
    expect(page.get_by_role("heading", name="Answer of curve")).to_be_visible()
    expect(page.get_by_role("alert")).to_be_empty()
