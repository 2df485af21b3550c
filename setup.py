import os

from setuptools import setup

builders = ["cbuild/build_core.py:ffibuilder"]
if os.environ.get("H2LIB_DIR"):
    builders.append("cbuild/build_h2lib.py:ffibuilder")

setup(cffi_modules=builders)
