"""For a long run: IDNC_FUZZ_CASES=100000 IDNC_FUZZ_SEED=2 pytest tests/test_sanitizers.py"""

import os
import shutil
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def sanitizer_runtime():
    if sys.platform == "linux" and shutil.which("gcc"):
        runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
        if os.path.isabs(runtime) and Path(sysconfig.get_path("include"), "Python.h").exists():
            return runtime
    return (pytest.fail if os.environ.get("CI") else pytest.skip)("needs gcc, libasan and Python's headers")


@pytest.mark.parametrize(
    ("layer", "name"),
    [("coding", "kernel"), ("protocol/wire", "frames"), ("protocol/receiver", "intake"), ("net/udp", "mmsg")],
)
def test_under_address_and_undefined_behaviour_sanitizers(layer, name, tmp_path):
    runtime, library = sanitizer_runtime(), tmp_path / f"_{name}.so"
    source = ROOT / "idnc_net" / layer / f"_{name}.c"
    flags = "-O1 -g -Wall -Werror -shared -fPIC -DPy_LIMITED_API=0x030B0000 -fno-sanitize-recover=all"
    flags += " -fsanitize=address,undefined,float-cast-overflow,float-divide-by-zero"
    include = sysconfig.get_path("include")
    subprocess.run(["gcc", *flags.split(), "-isystem", include, source, "-o", library], check=True)
    cases, seed = os.environ.get("IDNC_FUZZ_CASES", "200"), os.environ.get("IDNC_FUZZ_SEED", "1")
    # The interpreter never frees some of its own memory, and its pools would hide overruns.
    sanitized = {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
    command = [sys.executable, ROOT / "tests" / layer / f"fuzz_{name}.py", library, seed, cases]
    run = subprocess.run(command, env=os.environ | sanitized, capture_output=True, text=True)
    assert (run.returncode, run.stdout) == (0, f"{cases} cases\n"), run.stderr
