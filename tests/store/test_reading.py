"""Which stores can be opened."""

from support import nenkf_here, small

from nenkf_dask.store.layout import consolidate


def test_a_newer_format_is_refused(run, tmp_path):
    run(small(), tmp_path / "a.zarr")
    consolidate(tmp_path / "a.zarr", format_version=4)
    assert "Upgrade" in nenkf_here("show", tmp_path / "a.zarr").stderr
