"""Builds the optional C pass. Where that fails, the package installs all the same and uses torch's."""

import platform
import sys
from glob import glob

from setuptools import Extension, setup

SOURCE = "torchopt_ls/losses/kernels/c"
# These come after CFLAGS. Fast math would undo the exact sums, and at linking set a mode of the process.
FLAGS = ["-O3", "-fno-fast-math", "-fno-unsafe-math-optimizations", "-fopenmp", "-fno-wrapv", "-g0"]
# By the names of torch.backends.cpu.get_cpu_capability(): the bytes in a vector, and the flags for it.
X86_VECTORS = {
    "avx2": (32, ["-mavx2", "-mfma"]),
    "avx512": (64, ["-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mfma"]),
}
VECTORS = X86_VECTORS if platform.machine() == "x86_64" else {"plain": (16, [])}

extensions = [
    Extension(
        f"torchopt_ls.losses.kernels._pass_{name}_{bits}",
        [f"{SOURCE}/pass.c"],
        depends=sorted(glob(f"{SOURCE}/*.h")),
        define_macros=[("REAL", real), ("VECTOR_BYTES", str(width))],
        extra_compile_args=FLAGS + flags,
        extra_link_args=FLAGS,
        libraries=["m"],
        optional=True,
    )
    for name, (width, flags) in VECTORS.items()
    for bits, real in ((32, "float"), (64, "double"))
]
# On Linux it shares torch's OpenMP threads. Elsewhere a second runtime can abort the process.
setup(ext_modules=extensions if sys.platform == "linux" else [])
