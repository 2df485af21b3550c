"""The cffi builder of qbdh2._core. Paths are relative to the project's root.

Options in QBDH2_CFLAGS come after ours and so override them, which those in CFLAGS cannot.
"""

import os
import shlex
import sys
from pathlib import Path

from cffi import FFI

CORE = Path("cbuild/core")
INTERFACE = ["qh.h", "markov.h", "transient.h", "blas_threads.h", "text.h"]
WINDOWS = sys.platform == "win32"


def without_hash_lines(path: Path) -> str:
    lines = path.read_text(encoding="utf-8").splitlines()
    return "\n".join(line for line in lines if not line.startswith("#"))


flags = without_hash_lines(Path("cbuild/flags", "windows" if WINDOWS else "posix")).split()
flags += shlex.split(os.environ.get("QBDH2_CFLAGS", ""))

ffibuilder = FFI()
ffibuilder.cdef("\n".join(without_hash_lines(CORE / header) for header in INTERFACE))
ffibuilder.set_source(
    "qbdh2._core",
    "\n".join(f'#include "{header}"' for header in INTERFACE),
    sources=sorted(map(str, CORE.glob("*.c"))),
    depends=sorted(map(str, CORE.glob("*.h"))),
    include_dirs=[str(CORE)],
    libraries=[] if WINDOWS else ["m"],
    extra_compile_args=flags,
    extra_link_args=flags,
)
