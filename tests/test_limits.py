"""Cores and memory are those that the process is allowed, and threads use all of them."""

import ctypes
import math
import os
import sys
import types

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import lbfw
from lbfw import _memory
from lbfw._compiled import limits
from lbfw._compiled.calls import Call
from lbfw._compiled.jit import entry, loop
from lbfw._compiled.system import call_all
from tests.processes import python

V1 = "cgroup cgroup rw,cpu,cpuacct,memory", "4:cpu,cpuacct,memory:/pod/box"
V2 = "cgroup2 cgroup2 rw", "0::/pod/box"
QUOTA_V1 = {"cpu.cfs_quota_us": "150000", "cpu.cfs_period_us": "100000"}


@pytest.mark.parametrize(
    ("version", "root", "folder", "files", "quota", "memory"),
    [
        (V2, "/", "pod/box", {"cpu.max": "150000 100000", "memory.max": "4096"}, 1.5, 4096),
        (V2, "/", "pod", {"cpu.max": "50000 100000", "memory.max": "8192"}, 0.5, 8192),
        (V2, "/", "pod/box", {"cpu.max": "max 100000", "memory.max": "max"}, math.inf, None),
        (V1, "/pod/box", "", QUOTA_V1 | {"memory.limit_in_bytes": "4096"}, 1.5, 4096),
        (V1, "/", "pod/box", QUOTA_V1 | {"cpu.cfs_quota_us": "-1"}, math.inf, None),
    ],
)
def test_cgroup_limits_are_read(tmp_path, version, root, folder, files, quota, memory):
    mount = tmp_path / "mount"
    (mount / folder).mkdir(parents=True)
    for name, text in files.items():
        (mount / folder / name).write_text(text + "\n")
    (tmp_path / "mountinfo").write_text(f"33 32 0:30 {root} {mount} rw shared:9 - {version[0]}\n")
    (tmp_path / "cgroup").write_text(version[1] + "\n")
    assert limits.cpu_quota(tmp_path) == quota
    host = limits.physical_memory(tmp_path / "no cgroups")
    assert limits.physical_memory(tmp_path) == (memory or host)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems restrict the names of files")
@pytest.mark.parametrize("name", [b"a\xff", "a\u2028b".encode(), b"a b", b"a\rb", b"a\\040"])
def test_odd_names_of_mounts_keep_the_limits(tmp_path, name):
    mount = tmp_path / os.fsdecode(name)
    mount.mkdir()
    (mount / "memory.max").write_text("4096\n")
    escaped = os.fsencode(mount).replace(b"\\", b"\\134").replace(b" ", b"\\040")
    lines = b"1 1 0:1 / %s rw - tmpfs  rw\n", b"2 1 0:2 / %s rw - cgroup2 cgroup2 rw\n"
    (tmp_path / "mountinfo").write_bytes(b"".join(line % escaped for line in lines))
    (tmp_path / "cgroup").write_bytes(b"0::/\n")
    assert limits.physical_memory(tmp_path) == 4096


def test_windows_is_asked_for_its_memory(monkeypatch, tmp_path):
    def fill(status):
        assert status[0] == ctypes.sizeof(status) == 64
        status[1] = 8192

    kernel32 = types.SimpleNamespace(GlobalMemoryStatusEx=fill)
    monkeypatch.setattr(ctypes, "windll", types.SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(limits, "sys", types.SimpleNamespace(platform="win32"))
    assert limits.physical_memory(tmp_path) == 8192


@pytest.mark.parametrize(
    ("quota", "numba", "openmp", "expected"),
    [(99, "", "", 8), (2.5, "", "0", 3), (99, "2", "4", 2), (99, "16", "4,2", 4), (99, "", "x", 8)],
)
def test_the_tightest_limit_sets_the_cores(monkeypatch, quota, numba, openmp, expected):
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    monkeypatch.setattr(limits, "cpu_quota", lambda: quota)
    monkeypatch.setenv("NUMBA_NUM_THREADS", numba)
    monkeypatch.setenv("OMP_NUM_THREADS", openmp)
    assert limits.cores() == expected
    with limits.one_core():
        assert limits.cores() == 1


@entry
def _add_one_entry(x, out, work, index):
    out[index] += x[index]


@loop
def _side_by_side(frames, x, out):
    call_all(frames, x, out)


@pytest.mark.parametrize("count", [0, 1, 2, 7])
def test_each_of_many_frames_runs_once(count):
    x = np.arange(1.0, 9)
    out = np.zeros(8)
    vector = x.dtype, x.size
    calls = [Call(_add_one_entry, vector, vector, np.empty(0), (i,)) for i in range(count)]
    _side_by_side(np.array([call.address for call in calls], np.int64), x, out)
    assert_array_equal(out, x * (x <= count))
    assert [call.counter[0] for call in calls] == [1] * count


@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not enforce these limits")
@pytest.mark.parametrize("kind", ["RLIMIT_AS", "RLIMIT_DATA"])
def test_a_limit_of_the_process_counts_what_it_has_mapped(kind):
    code = f"""
        import resource, numpy as np, lbfw
        from lbfw._memory import usable_memory

        resource.setrlimit(resource.{kind}, (2 << 30, resource.getrlimit(resource.{kind})[1]))
        room = int(usable_memory())
        assert room < 2 << 30
        np.empty(room - (1 << 24), np.uint8)
        try:
            lbfw.as_array(range(room // 8 + (1 << 21)), "steps")
        except ValueError as error:
            print(error)
    """
    assert python(code, OPENBLAS_NUM_THREADS="1").startswith("steps is too large")


ENDLESS = range(10**13)
CUBE = [[[0.0] * 10**5] * 10**5] * 10**5
EYE = np.eye(3)
L1 = lbfw.penalty("l1")


@pytest.mark.parametrize("huge", [ENDLESS, range(10**30), CUBE], ids=["range", "longer", "lists"])
@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("A", lambda huge: lbfw.solve(huge, EYE[0])),
        ("b", lambda huge: lbfw.denoise(None, huge)),
        ("B", lambda huge: lbfw.solve_many(EYE, huge)),
        ("lams", lambda huge: lbfw.path(EYE, EYE[0], huge)),
        ("weights", lambda huge: lbfw.solve(EYE, EYE[0], weights=huge)),
        ("weights", lambda huge: lbfw.solve(EYE, EYE[0], weights=huge, penalty=L1 + L1)),
        ("sample_weight", lambda huge: lbfw.solve(EYE, EYE[0], sample_weight=huge)),
        ("the upper bound", lambda huge: lbfw.solve(EYE, EYE[0], bounds=(0, huge))),
        ("warm_start", lambda huge: lbfw.solve(EYE, EYE[0], warm_start=huge)),
        ("shape", lambda huge: lbfw.operator("dct", shape=huge)),
        ("rows", lambda huge: lbfw.operator("dct", shape=8, rows=huge)),
        ("width", lambda huge: lbfw.operator("blur", shape=8, width=huge)),
        ("angles", lambda huge: lbfw.operator("radon", shape=(8, 8), angles=huge)),
        ("groups", lambda huge: lbfw.penalty("group", groups=huge)),
        ("spacing", lambda huge: lbfw.penalty("tv", shape=8, spacing=huge)),
        ("delta", lambda huge: lbfw.loss("huber", delta=huge)),
    ],
)
def test_a_long_list_is_refused_unread(name, call, huge):
    with pytest.raises(ValueError, match=f"^{name} .*(too large|at most)"):
        call(huge)


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("lams has 1,000,001", lambda: lbfw.path(EYE, EYE[0], np.broadcast_to(1.0, 10**6 + 1))),
        ("b is too large", lambda: lbfw.solve(None, np.broadcast_to(1.0, 10**13))),
        ("lam is too large", lambda: lbfw.solve_many(EYE, EYE, lam=ENDLESS)),
        ("axes must be", lambda: lbfw.operator("dct", shape=8, axes=ENDLESS)),
        ("width must be", lambda: lbfw.operator("pad", shape=8, width=ENDLESS)),
        ("memory_size is too large", lambda: lbfw.StoppingRule(print, memory_size=10**13)),
    ],
)
def test_other_sizes_past_a_limit(message, call):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_trend_is_refused_where_x_fits_and_its_differences_do_not(monkeypatch):
    monkeypatch.setattr(_memory, "physical_memory", lambda: 1e8)
    assert lbfw.penalty("tv", shape=(1000, 1000)).shape == (1000, 1000)
    with pytest.raises(ValueError, match=r"order 2 .* too large"):
        lbfw.penalty("tv", shape=(1000, 1000), order=2)
