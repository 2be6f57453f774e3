from nenkf_dask.kernels.cache import cache_folder


def test_an_unwritable_cache_falls_back_to_a_local_folder(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    monkeypatch.setenv("NENKF_CACHE_DIR", str(tmp_path / "chosen"))
    assert cache_folder.__wrapped__().parent == tmp_path / "chosen"
    monkeypatch.setenv("NENKF_CACHE_DIR", str(tmp_path / "file" / "impossible"))
    assert cache_folder.__wrapped__().parent.parent == tmp_path
    assert cache_folder.__wrapped__().is_dir()
