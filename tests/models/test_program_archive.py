"""A program's folder comes back from a checkpoint as it was, and no checkpoint writes outside it."""

import io
import os
import subprocess
import tarfile
import zipfile

import numpy as np
import pytest

from nenkf_dask.methods.declared_files import DeclaredFiles
from nenkf_dask.models.program_archive import pack, unpack
from nenkf_dask.models.program_protocol import ProgramError

DECLARED = DeclaredFiles({"big": b"x" * 100_000, "changed": b"old", "moved": b"first", "data/linked": b"table"})
PROGRAM = """
mkdir empty read-only; echo 1 > read-only/file; chmod 555 read-only
echo 2 > restart.2; chmod 640 restart.2; touch -d 2001-02-03 restart.2; ln restart.2 hard; mkfifo pipe
ln -s restart.2 to-file; ln -s "$1" to-folder; ln -s nowhere dangling; ln -s loop loop; ln -s ../.. up
printf new > changed; mv moved elsewhere; chmod 400 big; rm -r data; ln -s "$1" data
"""


def listing(folder):
    """What GNU find and sha1sum say of it. The size of a folder and the time of a link mean nothing."""
    command = "find . -printf '%p %y %m %l\n' -type f -printf '%p %n %Ts\n' -exec sha1sum {} + | sort"
    return subprocess.run(command, shell=True, cwd=folder, capture_output=True, text=True, check=True).stdout


@pytest.fixture
def folders(tmp_path):
    for name in ("old/ensemble", "new", "outside"):
        (tmp_path / name).mkdir(parents=True)
    (tmp_path / "outside" / "precious").write_text("mine")
    return tmp_path / "old", tmp_path / "new", tmp_path / "outside"


def test_links_modes_times_and_the_fate_of_declared_files_survive_two_moves(folders, tmp_path):
    old, new, outside = folders
    DECLARED.write_into(old / "ensemble")
    subprocess.run(["sh", "-ec", PROGRAM, "sh", outside], cwd=old / "ensemble", check=True)
    archive = np.array([pack(old, DECLARED)])[0]  # as a checkpoint holds it
    assert len(archive) < 50_000
    (tmp_path / "between").mkdir()
    unpack(archive, tmp_path / "between", DECLARED)
    unpack(pack(tmp_path / "between", DECLARED), new, DECLARED)
    assert listing(new) == listing(old)
    assert os.listdir(outside) == ["precious"]


def test_a_link_to_the_folders_own_file_by_its_full_path_moves_along(folders):
    old, new, _ = folders
    subprocess.run('echo 7 > restart; ln -s "$PWD/restart" latest', shell=True, cwd=old / "ensemble", check=True)
    unpack(pack(old, DECLARED), new, DECLARED)
    assert (new / "ensemble" / "latest").resolve() == new / "ensemble" / "restart"


def test_the_zip_file_of_an_old_store_is_read_and_gets_the_unchanged_declared_files(folders):
    old, new, _ = folders
    (old / "ensemble" / "changed").write_text("new")
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as packed:
        packed.comment = b"end"
        for name in ("ensemble", "ensemble/changed"):
            packed.write(old / name, name)
    unpack(buffer.getvalue(), new, DECLARED)
    assert {name: (new / "ensemble" / name).read_bytes() for name in DECLARED.contents} == DECLARED.contents | {
        "changed": b"new"
    }


@pytest.mark.parametrize(
    "entries",
    [
        [("../outside/new", tarfile.REGTYPE, "")],
        [("{outside}/new", tarfile.REGTYPE, "")],
        [("..", tarfile.DIRTYPE, ""), ("../outside", tarfile.DIRTYPE, "")],
        [("link", tarfile.SYMTYPE, "{outside}"), ("link/new", tarfile.REGTYPE, "")],
        [("link", tarfile.SYMTYPE, "{outside}"), ("link", tarfile.DIRTYPE, "")],
        [("link", tarfile.SYMTYPE, "{outside}/precious"), ("link", tarfile.REGTYPE, "")],
        [("link", tarfile.LNKTYPE, "{outside}/precious")],
        [("device", tarfile.CHRTYPE, "")],
    ],
)
def test_an_archive_that_reaches_outside_is_refused(folders, entries):
    _, new, outside = folders
    before = listing(outside)
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as packed:
        for name, kind, target in entries:
            entry = tarfile.TarInfo(name.format(outside=outside))
            entry.type = kind
            entry.linkname = target.format(outside=outside)
            packed.addfile(entry)
    with pytest.raises(ProgramError, match="cannot be restored"):
        unpack(buffer.getvalue(), new, DECLARED)
    assert listing(outside) == before
