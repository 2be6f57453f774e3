import json
import os
import shutil
import subprocess
import sys
from subprocess import PIPE

import pytest
from support import ROOT, nenkf

from nenkf_dask.compiled.cache import source_digest

# For each request, this forks a process for each host, which prints a kernel's result and how often it was compiled.
# Only numba's start-up is shared: each of those processes imports the package for itself.
LAUNCHER = """
import json, os, platform, resource, signal, socket, sys, tempfile
import numba
numba.njit(lambda: 0)()

def use_a_kernel(host, environment, size_limit):
    os.environ.update(environment)
    tempfile.tempdir = environment["TMPDIR"]
    platform.node = socket.gethostname = lambda: host
    from nenkf_dask.compiled.jit import kernel

    @kernel
    def double(x):
        return 2 * x

    if size_limit:
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (size_limit, resource.RLIM_INFINITY))
    os.write(1, f"{double(21)}:{sum(double.stats.cache_misses.values())} ".encode())

for hosts, *others in map(json.loads, sys.stdin):
    for host in hosts:
        if os.fork() == 0:
            use_a_kernel(host, *others)
            os._exit(0)
    for host in hosts:
        os.wait()
    print(flush=True)
"""


@pytest.fixture(scope="module")
def launcher():
    with subprocess.Popen([sys.executable, "-c", LAUNCHER], stdin=PIPE, stdout=PIPE, text=True) as process:
        yield process


@pytest.fixture
def compiles(launcher, tmp_path):
    """Count the compiles of some hosts that start at once."""
    (tmp_path / "scratch").mkdir()

    def compiles(*hosts, cache="cache", size_limit=None):
        environment = {"NENKF_CACHE_DIR": str(tmp_path / cache), "TMPDIR": str(tmp_path / "scratch")}
        print(json.dumps([hosts, environment, size_limit]), file=launcher.stdin, flush=True)
        answers = [answer.split(":") for answer in launcher.stdout.readline().split()]
        assert [result for result, _ in answers] == ["42"] * len(hosts)
        return sum(int(count) for _, count in answers)

    return compiles


def entries(folder):
    return [file for file in folder.rglob("double-*") if file.suffix != ".lock"]


def test_eight_hosts_that_start_at_once_compile_once_and_leave_one_whole_file(compiles, tmp_path):
    assert compiles(*(f"node{number}" for number in range(8))) == 1
    assert len(entries(tmp_path)) == 1
    assert compiles("another") == 0


@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-9] + bytes(9)], ids=["empty", "altered"])
def test_a_damaged_file_costs_one_compile(compiles, tmp_path, damage):
    compiles("a")
    (file,) = entries(tmp_path)
    file.write_bytes(damage(file.read_bytes()))
    assert [compiles("a"), compiles("a")] == [1, 0]


def test_an_unwritable_cache_falls_back_to_a_private_folder(compiles, tmp_path):
    (tmp_path / "file").touch()
    assert [compiles("a", cache="file/impossible") for _ in range(2)] == [1, 0]
    assert len(entries(tmp_path / "scratch")) == 1


def test_a_full_disk_costs_a_compile_and_leaves_nothing(compiles, tmp_path):
    assert compiles("a", size_limit=100) == 1
    assert entries(tmp_path) == []


def test_the_command_leaves_every_kernel_in_the_cache():
    done = nenkf("compile")
    folder = done.stdout.strip().removesuffix(".").partition(" cached in ")[2]
    cached = {name.rpartition("-")[0] for name in os.listdir(folder) if "." not in name}
    sources = "".join(file.read_text("utf-8") for file in (ROOT / "nenkf_dask" / "compiled").rglob("*.py"))
    kernels = {definition.partition("(")[0] for definition in sources.split("@kernel\ndef ")[1:]}
    assert len(kernels) > 4
    assert kernels <= cached


@pytest.mark.parametrize(
    ("file", "matters"),
    [
        ("compiled/linalg.py", True),
        ("compiled/analysis/etkf.py", True),
        ("streams.py", True),
        ("filters/status.py", True),
        ("filters/etkf.py", False),
        ("noise/new.py", False),
    ],
)
def test_the_digest_follows_all_that_kernels_are_compiled_from(tmp_path, file, matters):
    package = shutil.copytree(ROOT / "nenkf_dask", tmp_path / "copy", ignore=shutil.ignore_patterns("__pycache__"))
    before = source_digest(package)
    with (package / file).open("a") as source:
        source.write("EDITED = True\n")
    assert (source_digest(package) != before) == matters
