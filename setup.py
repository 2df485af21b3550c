import os
import sys
import sysconfig
from typing import Any

from setuptools import setup

builders = ["cbuild/build_core.py:ffibuilder"]
if os.environ.get("H2LIB_DIR"):
    builders.append("cbuild/build_h2lib.py:ffibuilder")

options: dict[str, Any] = {}
if not sysconfig.get_config_var("Py_GIL_DISABLED"):  # which has no stable ABI
    options["bdist_wheel"] = {"py_limited_api": "cp310"}
if sys.platform == "win32":
    options["build_ext"] = {"compiler": "mingw32"}

setup(cffi_modules=builders, options=options)
