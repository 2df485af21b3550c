import os
import shlex
import sys
import sysconfig
from pathlib import Path
from typing import Any

from setuptools import Extension, setup

builders = ["cbuild/build_core.py:ffibuilder"]
if os.environ.get("H2LIB_DIR"):
    builders.append("cbuild/build_h2lib.py:ffibuilder")

options: dict[str, Any] = {}
has_stable_abi = not sysconfig.get_config_var("Py_GIL_DISABLED")
if has_stable_abi:
    options["bdist_wheel"] = {"py_limited_api": "cp310"}
if sys.platform == "win32":
    options["build_ext"] = {"compiler": "mingw32"}

flags = ["-std=gnu11", "-O3", *shlex.split(os.environ.get("QBDH2_CFLAGS", ""))]
states = Extension(
    "qbdh2._states",
    sorted(map(str, Path("cbuild/states").glob("*.c"))),
    depends=sorted(map(str, Path("cbuild/states").glob("*.h"))),
    define_macros=[("Py_LIMITED_API", "0x030A0000")] if has_stable_abi else [],
    py_limited_api=has_stable_abi,
    extra_compile_args=flags + ["-fvisibility=hidden"] * (sys.platform != "win32"),
    extra_link_args=flags,
)

setup(cffi_modules=builders, ext_modules=[states], options=options)
