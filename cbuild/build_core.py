"""The cffi builder of qbdh2._core. Paths are relative to the project's root."""

from pathlib import Path

from cffi import FFI

CORE = Path("cbuild/core")

ffibuilder = FFI()
ffibuilder.cdef(
    "\n".join(line for line in (CORE / "qh.h").read_text().splitlines() if not line.startswith("#"))
)
ffibuilder.set_source(
    "qbdh2._core",
    '#include "qh.h"',
    sources=sorted(map(str, CORE.glob("*.c"))),
    depends=sorted(map(str, CORE.glob("*.h"))),
    include_dirs=[str(CORE)],
    libraries=["m"],
    extra_compile_args=[
        "-std=gnu11",
        "-O3",
        "-ffp-contract=fast",
        "-fvisibility=hidden",
        "-pthread",
    ],
    extra_link_args=["-pthread"],
)
