"""The small version of the whole paper."""

import pytest
import xarray as xr
from support import SWEEPS, nenkf_here

from nenkf_dask import Experiment
from nenkf_dask.studies import paper


def test_the_split_fit_and_the_split_presets_share_their_truth():
    fit = paper.PARTS[-1].offline.request(quick=True).record["model"]
    names = [name for part in paper.PARTS for name in part.presets if "split" in name]
    assert len(names) == 3
    for name in names:
        truth = Experiment.load(SWEEPS / f"{name}.toml").to_dict()["truth"]["model"]
        assert truth == {key: fit[key] for key in ("name", "dt", "fast_dt", "fast_steps")}


def test_quick_paper(client, tmp_path, monkeypatch):
    arguments = "paper", "--quick", "--out", tmp_path, "--scheduler", client.scheduler.address
    first = nenkf_here(*arguments)
    assert first.returncode == 0, first.stderr
    assert len(list(tmp_path.glob("*.zarr"))) == 21
    assert "| I | estimated sigma | 2.2 |" in first.stdout
    for name, column in (("offline", 4), ("offline-split", 6)):
        line = next(line for line in first.stdout.splitlines() if "covariance at distance 0" in line)
        shown = float(line.split(" | ")[column].partition(" ±")[0])
        assert shown == pytest.approx(float(xr.open_zarr(tmp_path / f"{name}.zarr")["covariance"][0]), abs=0.01)
    assert "no result" not in first.stdout
    assert "differs" in first.stdout
    page = (tmp_path / "report.html").read_text("utf-8")
    assert all(title in page for title in ("Covariance of the residuals", "Case IV", "noise.rho over time"))
    assert all(title in page for title in ("<th>Coupled truth</th>", "<th>Split truth</th>", "offline-split"))
    monkeypatch.setattr(paper, "contents_of", lambda _: [])  # Drawing it again would only take time.
    second = nenkf_here(*arguments)
    assert second.stdout == first.stdout
    assert "Dashboard" not in second.stderr
