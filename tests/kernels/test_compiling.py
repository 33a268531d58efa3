import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

KERNEL = """
from upsweep.kernels.compiling import compiled

@compiled()
def twice(value):
    return 2 * value
"""
# No folder is read-only to root, so the probe is refused instead. All processes call the kernel together.
CALLER = """
import sys, tempfile
real = tempfile.TemporaryFile
def probe(dir):
    if sys.argv[1] in str(dir):
        raise PermissionError
    return real(dir=dir)
tempfile.TemporaryFile = probe
from kernel import twice
from upsweep.kernels.compiling import on_compiling
print(flush=True)
input()
heard = []
with on_compiling(heard.append):
    print(twice(4), len(heard))
"""


def test_a_kernel_is_compiled_once_whether_the_cache_is_shared_read_only_or_damaged(tmp_path):
    (tmp_path / "kernel.py").write_text(KERNEL)
    folders = {"NUMBA_CACHE_DIR": str(tmp_path / "common"), "XDG_CACHE_HOME": str(tmp_path / "private")}

    def compilations(processes, read_only="nowhere"):
        command, pipes = [sys.executable, "-c", CALLER, read_only], dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
        callers = [
            subprocess.Popen(command, cwd=tmp_path, env=os.environ | folders, text=True, **pipes)
            for _ in range(processes)
        ]
        for caller in callers:
            caller.stdout.readline()
        for caller in callers:
            print(file=caller.stdin, flush=True)
        values, misses = zip(*(caller.communicate(timeout=200)[0].split() for caller in callers), strict=True)
        assert set(values) == {"8"}
        return sum(map(int, misses))

    assert compilations(3) == 1
    assert compilations(2, read_only="common") == 0
    assert list((tmp_path / "private").rglob("*.nbc"))
    for file in (tmp_path / "common").rglob("*.nbc"):
        file.write_bytes(file.read_bytes()[:100])
    assert compilations(1) == 1
    assert compilations(1) == 0


def test_a_kernel_waits_for_its_first_call_and_follows_a_change_in_its_callee(tmp_path):
    (tmp_path / "kernel.py").write_text(
        "from callee import step\n"
        "from upsweep.kernels.compiling import compiled\n"
        "@compiled('int64(int64)')\n"
        "def stepped(value): return step(value)\n"
    )
    caller = (
        "import numba, kernel, upsweep.kernels.compiling as compiling\n"
        "with compiling.on_compiling(print): print(kernel.stepped(4), bool(numba.config.CACHE_LOCATOR_CLASSES))"
    )

    def words(step):
        (tmp_path / "callee.py").write_text(
            "from upsweep.kernels.compiling import inner\n"
            f"@inner('int64(int64)')\ndef step(value): return value + {step}"
        )
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.check_output(
            [sys.executable, "-Bc", caller], cwd=tmp_path, env=environment, text=True
        ).split()

    assert words(1) == ["stepped", "5", "False"]
    assert words(1) == ["5", "False"]
    assert words(2) == ["stepped", "6", "False"]
