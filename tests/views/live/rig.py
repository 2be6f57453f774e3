"""A stand-in for the service, a reverse proxy, and ways to read the page."""

import http.client
import io
import threading
from contextlib import contextmanager
from dataclasses import asdict
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import quote

from nenkf_dask.scheduling.progress import Progress

HOSTILE = "=<img src=x onerror=window.attacked=1>\"'; $$x$$  #&%é"
FINISHED = Progress("finished", fraction=1.0, runs=2, ended=2)
# JavaScript that finds the view of the first plot with this in its title, on the live page or in a report.
VIEW = """((title) => Bokeh.index.roots.find((view) =>
    view.model.title?.text.includes(title) && !view.el.closest(".unfinished")))"""
# This counts the finite values of that plot's main line.
DRAWN = f"""((title) => {{
    const line = window.Bokeh && {VIEW}(title)?.model.renderers.find((renderer) => renderer.glyph.type == "Line")
    return line ? [...line.data_source.data.y].filter(Number.isFinite).length : 0
}})"""


class StandInService:
    """Its jobs are whatever a test says, so there can be hundreds, in any state. It notes what it is told to do."""

    def __init__(self):
        self.listings = {}
        self.orders = []

    def put(self, name, store, progress=FINISHED, place=None):
        listing = {"name": name, "store": str(store), "priority": 1.0, "submitted": 1.7e9 + 60 * len(self.listings)}
        self.listings[name] = self.listings.get(name, listing) | asdict(progress) | {"place": place}

    def jobs(self):
        return list(self.listings.values())

    def store_of(self, name):
        return Path(self.listings[name]["store"])

    def history(self, name):
        return [f"{name} was submitted."]

    def workers_of(self, name):
        return []

    def cancel(self, name):
        self.orders.append(("cancel", name))

    def set_priority(self, name, priority):
        self.orders.append(("priority", name, priority))

    def archive(self, name):
        self.orders.append(("archive", name))
        return io.BytesIO(b"tar" * 10**6)


@contextmanager
def proxy(port, prefix):
    """Pass requests under ``prefix`` on to a port of loopback, without that prefix. Yields the address in front."""

    class Forwarder(BaseHTTPRequestHandler):
        def forward(self):
            if not self.path.startswith(f"{prefix}/"):
                return self.send_error(404)
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            connection = http.client.HTTPConnection("127.0.0.1", port)
            try:
                connection.request(self.command, self.path.removeprefix(prefix), body or None, dict(self.headers))
                response = connection.getresponse()
                contents = response.read()
            except OSError:
                return self.send_error(502)
            finally:
                connection.close()
            self.send_response_only(response.status)
            for name, value in response.getheaders():
                if name != "Transfer-Encoding":
                    self.send_header(name, value)
            self.end_headers()
            self.wfile.write(contents)

        do_GET = do_POST = forward

        def log_message(self, *arguments):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Forwarder) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}{prefix}"
        finally:
            server.shutdown()


def job_link(link, name):
    return f"{link}?job={quote(name, safe='')}"


def choose(page, name):
    row_of(page, name).locator("a").click()


def listed_names(page):
    return page.locator('//*[@id="jobs"]//tr[not(@hidden)]/td[1]').all_text_contents()


def row_of(page, name):
    """Playwright takes seconds to find an element by its role among hundreds of rows, and XPath does not."""
    return page.locator(f'//*[@id="jobs"]//tr[td/a/@href="{job_link("", name)}"]')


def wait_for_more(page, title, count=0):
    """Wait until a figure's line has more than ``count`` values, and return how many it has."""
    page.wait_for_function(f"([title, count]) => {DRAWN}(title) > count", arg=[title, count], polling=100)
    return page.evaluate(DRAWN, title)


def downloaded(page, link_name):
    """Click a link, and return the name and the contents of the file that the browser saves."""
    with page.expect_download() as download:
        page.get_by_role("link", name=link_name, exact=True).click()
    return download.value.suggested_filename, download.value.path().read_bytes()


def tooltip_at(page, title, glyph):
    """Point at one of the data of a plot's first glyph of this type, and return the tooltip's text."""
    place = f"""([title, type]) => {{
        const view = {VIEW}(title)
        view.el.scrollIntoView({{block: "center"}})
        const data = view.model.renderers.find((renderer) => renderer.glyph.type == type).data_source.data
        const middle = (values) => values[Math.floor(values.length / 2)]
        let [x, y] = data.xs ? [data.xs[0], data.ys[0]].map(middle) : data.x ? [data.x, data.y].map(middle) : []
        if (data.top) [x, y] = [(middle(data.left) + middle(data.right)) / 2, middle(data.top) / 2]
        const box = view.canvas_view.el.getBoundingClientRect()
        return [box.left + view.frame.x_scale.compute(x), box.top + view.frame.y_scale.compute(y)]
    }}"""
    page.mouse.move(0, 0)
    page.mouse.move(*page.evaluate(place, [title, glyph]), steps=2)
    return " ".join(page.locator(".bk-tooltip-content:visible").first.inner_text().split())
