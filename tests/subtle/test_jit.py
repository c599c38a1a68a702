import os
import shutil
import subprocess
import sys

from subtle import _jit


def test_kernels_are_cached_when_neither_the_package_nor_home_can_be_written(tmp_path):
    # Files in place of the folders, because permissions do not stop root.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    (tmp_path / "probe.py").write_text(
        "from subtle._jit import kernel\n"
        "@kernel\n"
        "def double(x): return 2 * x\n"
        "print(double(2), sum(double.stats.cache_hits.values()))\n"
    )
    home = str(tmp_path / "home")
    environment = os.environ | {"HOME": home, "XDG_CACHE_HOME": home, "TMPDIR": str(tmp_path)}
    environment.pop("NUMBA_CACHE_DIR", None)
    command = [sys.executable, str(tmp_path / "probe.py")]
    runs = [subprocess.check_output(command, env=environment, text=True).split() for _ in range(2)]
    assert runs == [["4", "0"], ["4", "1"]]


def test_a_cached_kernel_follows_an_upgrade_of_one_that_it_calls(tmp_path):
    package = tmp_path / "upgraded"
    package.mkdir()
    shutil.copy(_jit.__file__, package)
    head = "from upgraded._jit import kernel\n"
    (package / "outer.py").write_text(
        f"{head}from upgraded.inner import inner\n@kernel\ndef outer(): return inner()\n"
        "print(outer())\n"
    )
    for answer in ("1", "22"):
        (package / "inner.py").write_text(f"{head}@kernel\ndef inner(): return {answer}\n")
        command = [sys.executable, "-m", "upgraded.outer"]
        assert subprocess.check_output(command, cwd=tmp_path, text=True).strip() == answer
