"""Describe qbdh2._h2lib: our adapter, linked to the H2Lib already built in $H2LIB_DIR.

setuptools adds CFLAGS and LDFLAGS to the options given here.
"""

from __future__ import annotations

import os
import sys
from pathlib import Path
from typing import NoReturn

from cffi import FFI

ROOT = Path(__file__).resolve().parent.parent
ADAPTER = ROOT / "cbuild" / "h2lib"

# The linker diverts H2Lib's calls of these to guard.c, memory.c and checks.c.
WRAPPED = [
    "abort",
    "__assert_fail",
    "_h2_allocmem",
    "_h2_allocuint",
    "_h2_allocreal",
    "_h2_allocfield",
    "_h2_allocmatrix",
    "freemem",
    "svd_amatrix",
    "lrdecomp_amatrix",
]

# The headers do not record how the library was compiled, but the names that it refers to do.
UNSUITABLE = {
    b"zgemm_\0": "for complex numbers",
    b"cgemm_\0": "for complex numbers in single precision",
    b"sgemm_\0": "in single precision",
    b"GOMP_": "with OpenMP",
    b"__kmpc_": "with OpenMP",
    b".gnu.lto_": "with link-time optimisation",
}


def refuse(problem: str) -> NoReturn:
    raise SystemExit(
        f"cannot build the H2Lib engine: {problem}. H2LIB_DIR must name a folder where H2Lib is "
        "already built, in real double precision, with BLAS and position independent "
        "(see docs/h2lib.md). Unset it to install qbdh2 without this engine."
    )


def locate(name: str, *folders: Path) -> Path:
    for folder in folders:
        if (folder / name).is_file():
            return folder / name
    refuse(f"there is no {name} in {' or '.join(map(str, folders))}")


def check_library(library: Path) -> None:
    contents = library.read_bytes()
    if not contents.startswith(b"!<arch>\n"):
        refuse(f"{library} is not a complete static library")
    for mark, how in UNSUITABLE.items():
        if mark in contents:
            refuse(f"{library} was compiled {how}")
    if b"dgemm_\0" not in contents:
        refuse(f"{library} was compiled without BLAS")


def adapter_files(pattern: str) -> list[str]:
    return sorted(path.relative_to(ROOT).as_posix() for path in ADAPTER.glob(pattern))


def describe() -> FFI:
    if not os.environ.get("H2LIB_DIR"):
        refuse("H2LIB_DIR is not set")
    if sys.platform in ("darwin", "win32"):
        refuse("this platform's linker has no --wrap option")
    folder = Path(os.environ["H2LIB_DIR"]).expanduser().resolve()
    headers = locate("harith2.h", folder / "Library", folder / "include", folder).parent
    library = locate("libh2.a", folder, folder / "lib")
    check_library(library)

    lines = (ADAPTER / "adapter.h").read_text().splitlines()
    builder = FFI()
    builder.cdef("\n".join(line for line in lines if not line.startswith("#")))
    builder.set_source(
        "qbdh2._h2lib",
        '#include "adapter.h"',
        sources=adapter_files("*.c"),
        depends=[*adapter_files("*.h"), str(library)],
        include_dirs=[ADAPTER.relative_to(ROOT).as_posix()],
        extra_compile_args=["-isystem", str(headers), "-fvisibility=hidden", "-pthread"],
        extra_objects=[str(library)],
        libraries=["lapack", "blas", "m"],
        extra_link_args=[
            "-pthread",
            # H2Lib's names have no prefix, so keep them out of the process.
            "-Wl,--exclude-libs,ALL",
            *(f"-Wl,--wrap={name}" for name in WRAPPED),
        ],
    )
    return builder


ffibuilder = describe()
