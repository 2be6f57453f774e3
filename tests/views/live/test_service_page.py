"""The page of a real ``nenkf serve``, with TLS on its scheduler, under a prefix, and behind a proxy."""

import io
import shutil
import signal
import tarfile
from urllib.parse import urlsplit

import pytest
from distributed import Security
from playwright.sync_api import expect
from resilience.rig import Paced, Processes, free_port
from support import nenkf_here
from views.live.rig import choose, downloaded, listed_names, proxy, row_of, wait_for_more

from nenkf_dask.store.reading import open_store


def test_a_group_works_on_the_page_across_a_restart(page, tmp_path):
    page.may_fail_requests = True
    made = Security.temporary()
    (tmp_path / "cert.pem").write_text(made.tls_ca_file + made.tls_client_key)
    tls = "--tls-ca-file", tmp_path / "cert.pem", "--tls-cert", tmp_path / "cert.pem"
    port = free_port()
    flags = "--results", tmp_path / "results", "--port", 0, "--dashboard-port", port, "--dashboard-prefix", "group/a"
    experiment = Paced(tmp_path).files["nested"]

    with Processes() as start, proxy(port, "/proxy/8787") as front:
        service = start.brisk("serve", *flags, *tls, "--workers", 1, "--max-active", 1)
        address = service.says(r"(?m)^tls://\S+$")[0]
        assert f"Dashboard: http://127.0.0.1:{port}/group/a/nenkf\n" in service.output
        token_link = urlsplit(service.says(r"http\S+#token=\S+")[0])
        for name in ("b", "c", "a"):
            submitted = nenkf_here("submit", experiment, "--name", name, "--scheduler", address, *tls)
            assert submitted.returncode == 0, submitted.stderr
        page.on("dialog", lambda dialog: dialog.accept())
        page.goto(f"{front}{token_link.path}?job=b#{token_link.fragment}")
        for name in ("c", "a"):
            expect(row_of(page, name)).to_contain_text("waiting, place 1")
            choose(page, name)
            page.get_by_role("button", name="Cancel job").press("Enter")
            expect(row_of(page, name)).to_contain_text("cancelled")

        choose(page, "b")
        assert page.url == f"{front}/group/a/nenkf?job=b"
        wait_for_more(page, "one ensemble", 1)
        expect(page.locator("#workers")).to_contain_text("tls://127.0.0.1:")
        expect(page.locator("#experiment")).to_contain_text("# Otherwise each of the many processes")
        page.get_by_label("Priority").fill("1000")
        page.keyboard.press("Enter")
        expect(page.get_by_role("status")).to_contain_text("from 0.01 to 100")
        page.get_by_label("Priority").fill("2.5")
        page.keyboard.press("Enter")
        expect(row_of(page, "b").locator(".priority")).to_have_text("2.5")
        name, archive = downloaded(page, "Store")
        assert name == "b.zarr.tar"
        with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
            tar.extractall(tmp_path / "fetched", filter="data")
        assert "theta" in open_store(tmp_path / "fetched" / "b.zarr")
        assert listed_names(page) == ["a", "c", "b"]

        service.signal_group(signal.SIGTERM)
        expect(page.get_by_role("alert")).to_contain_text("Disconnected")
        service.exit_code()
        assert "Traceback" not in service.output
        start.brisk("serve", *flags, *tls, "--workers", 0)
        expect(page.get_by_label("Token")).to_be_visible()  # The earlier token has ended with its service.
        expect(page.get_by_role("alert")).to_be_empty()
        expect(row_of(page, "b")).to_contain_text("waiting")
        assert listed_names(page) == ["a", "c", "b"]

        choose(page, "c")
        expect(page.get_by_role("heading", name="answer of c")).to_be_visible()
        shutil.rmtree(tmp_path / "results" / "c.zarr")
        expect(page.locator("#job")).to_contain_text("There is no such job")
        expect(page.locator("#answer")).to_be_empty()
        assert listed_names(page) == ["a", "b"]


@pytest.mark.parametrize("prefix", ["a b", "../a", "a/(b", "//a"])
def test_a_prefix_is_a_plain_path(prefix, tmp_path):
    refused = nenkf_here("serve", "--results", tmp_path, "--dashboard-prefix", prefix)
    assert refused.returncode == 2
    assert "should be a plain path" in refused.stderr
