"""Describes the core's extension module to cffi. Paths are relative to the project's root."""

from pathlib import Path

from cffi import FFI

SOURCE = Path("csrc")
# A fused multiply-add rounds once where the format rounds twice, and would change signatures.
FLAGS = ["-std=c11", "-O3", "-ffp-contract=off", "-fno-fast-math", "-fvisibility=hidden", "-g0"]
HEADERS = sorted(header.name for header in SOURCE.glob("bmh*.h"))

builder = FFI()
for header in HEADERS:
    text = (SOURCE / header).read_text()
    builder.cdef(text.split("/* cffi: begin */")[1].split("/* cffi: end */")[0])
builder.set_source(
    "bmhstream._native",
    "\n".join(f'#include "{header}"' for header in HEADERS),
    sources=sorted(map(str, SOURCE.glob("*.c"))),
    depends=sorted(map(str, SOURCE.rglob("*.h"))),
    include_dirs=[str(SOURCE)],
    extra_compile_args=FLAGS,
    libraries=["m"],
)
