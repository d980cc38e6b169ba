"""Compiles each .pyx file. All else about the build is in pyproject.toml."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

# The folders that hold the packages with compiled modules.
ROOTS = {".": "almton_core", "backends/direct": "almton_backend_direct", "strategies": "almton_strategies"}
HEADERS = [path.as_posix() for path in sorted(Path("almton_core").rglob("*.h"))]
# Cython forks its helpers, which is safe on Linux alone.
THREADS = (os.cpu_count() or 0) if sys.platform == "linux" else 0
# Indices are never negative, and a division by zero gives infinity or NaN, as in NumPy.
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "cdivision": True,
    "cpow": True,
    "auto_pickle": False,
    "binding": False,
}
# None of these changes a result or ties the code to this processor. At -O3 the loops over a few parameters
# would be vectorized, which makes them slower. Debugging information would double the time of the build.
GNU_FLAGS = ["-O2", "-g0", "-fopenmp-simd", "-fno-math-errno", "-fno-trapping-math"]
# GCC would turn those loops into calls, or into vector code that stalls on the numbers just stored one by
# one.
GCC_FLAGS = ["-fno-tree-loop-distribute-patterns", "-fno-tree-slp-vectorize"]


class Build(build_ext):
    def run(self) -> None:
        super().run()
        # Python that is started in the checkout imports the package from there, and not the installed one.
        if not self.inplace:
            self.copy_extensions_to_source()

    def build_extensions(self) -> None:
        self.parallel = self.parallel or os.cpu_count()
        flags = ["/std:c11"]
        if self.compiler.compiler_type != "msvc":
            flags = GNU_FLAGS + [flag for flag in GCC_FLAGS if self._accepts(flag)]
        for extension in self.extensions:
            # These come last, so that they can overrule ours.
            extension.extra_compile_args = [*flags, *os.environ.get("ALMTON_CFLAGS", "").split()]
        super().build_extensions()

    def _accepts(self, flag: str) -> bool:
        command = [*self.compiler.compiler_so, "-Werror", flag, "-fsyntax-only", "-x", "c", os.devnull]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0


def extension_of(root: str, source: Path) -> Extension:
    return Extension(
        ".".join(source.relative_to(root).with_suffix("").parts),
        [source.as_posix()],
        include_dirs=[".", np.get_include()],
        define_macros=[("NPY_NO_DEPRECATED_API", "NPY_2_0_API_VERSION")],
        depends=HEADERS,
    )


extensions = [
    extension_of(root, source)
    for root, package in ROOTS.items()
    for source in sorted(Path(root, package).rglob("*.pyx"))
]
setup(
    ext_modules=cythonize(
        extensions,
        build_dir="build/cython",
        include_path=list(ROOTS),
        nthreads=THREADS,
        compiler_directives=DIRECTIVES,
    ),
    cmdclass={"build_ext": Build},
)
