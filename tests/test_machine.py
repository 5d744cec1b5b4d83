import os
import subprocess
import sys
from pathlib import Path

import pytest

from gpmm import machine
from gpmm.errors import LimitError


def pretend(monkeypatch, files):
    def read_text(path):
        if str(path) not in files:
            raise FileNotFoundError(path)
        return files[str(path)]

    monkeypatch.setattr(Path, "read_text", read_text)


@pytest.mark.parametrize(
    "line, limit",
    [
        ("0::/pods/job/step", "pods/job/memory.max"),
        ("0::/", "memory.max"),
        ("5:memory:/pbs/job/step", "memory/pbs/memory.limit_in_bytes"),
        ("5:memory:/docker/hidden", "memory/memory.limit_in_bytes"),
    ],
)
def test_the_tightest_limit_above_the_process_counts(monkeypatch, line, limit):
    used = machine.psutil.Process().memory_info().rss
    files = {
        "/proc/self/cgroup": f"3:pids:/\n{line}\n",
        f"/sys/fs/cgroup/{limit}": str(used + 10**8),
    }
    pretend(monkeypatch, files | {"/sys/fs/cgroup/pods/job/step/memory.max": "max"})
    assert machine.available_memory() == pytest.approx(1e8, rel=0.2)
    with pytest.raises(LimitError, match="A kinship needs 2.0 GB"):
        machine.require_memory(2e9, "A kinship")


def test_a_quota_of_processor_time_limits_the_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    files = {"/proc/self/cgroup": "0::/job\n", "/sys/fs/cgroup/job/cpu.max": "250000 100000"}
    pretend(monkeypatch, files)
    assert machine.available_cores() == 3


def test_a_loop_compiles_where_nothing_can_be_cached(tmp_path):
    (tmp_path / "__pycache__").touch()
    script = tmp_path / "loop.py"
    script.write_text(
        "from gpmm.compiled import compiled\n@compiled\ndef f(): return 7\nprint(f())"
    )
    bare = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "XDG_CACHE_HOME")}
    done = subprocess.run(
        [sys.executable, script], env=bare | {"HOME": str(script)}, capture_output=True
    )
    assert (done.stdout.strip(), done.stderr) == (b"7", b"")
