"""The C extensions. Each is optional: without a compiler, its Python twin serves."""

import sys
import sysconfig
from glob import glob

from setuptools import Extension, setup

MODULES = ["idnc_net.coding._kernel", "idnc_net.protocol.wire._frames", "idnc_net.protocol.receiver._intake"]
if sys.platform == "linux":
    MODULES.append("idnc_net.net.udp._mmsg")

# One wheel serves every CPython from 3.11 on, except the free-threaded ones, which have no stable ABI.
IS_STABLE = not sysconfig.get_config_var("Py_GIL_DISABLED")

setup(
    ext_modules=[
        Extension(
            module,
            [module.replace(".", "/") + ".c"],
            depends=sorted(glob("idnc_net/**/*.h", recursive=True)),
            define_macros=[("Py_LIMITED_API", "0x030B0000")] if IS_STABLE else [],
            extra_compile_args=[] if sys.platform == "win32" else ["-O3"],
            py_limited_api=IS_STABLE,
            optional=True,
        )
        for module in MODULES
    ],
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if IS_STABLE else {},
)
