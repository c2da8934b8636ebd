"""Compile the kernels in src_cython/ into cdmafs._kernels.

Two environment variables change the build:

CDMAFS_REQUIRE_OPENMP=1   fail, where the default is to warn, if the compiler lacks OpenMP
CDMAFS_SANITIZE=1         add bounds checks and the address and undefined-behaviour sanitisers
"""

import os
import sys
import sysconfig
import tempfile
import warnings
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

SOURCES = Path("src_cython")
SANITIZE = os.environ.get("CDMAFS_SANITIZE") == "1"
STABLE_ABI = not sysconfig.get_config_var("Py_GIL_DISABLED")
OPENMP_PROBE = "#include <omp.h>\nint main() { return omp_get_max_threads() < 1; }\n"


class BuildKernels(build_ext):
    """Choose flags once the compiler is known."""

    def build_extensions(self) -> None:
        """Build every kernel with the same flags."""
        if self.compiler.compiler_type == "msvc":
            # The kernels nest generic lambdas. Before C++20, MSVC's conforming parser is opt-in.
            compile_flags, link_flags = ["/std:c++17", "/Zc:lambda", "/O2"], []
        else:
            compile_flags = ["-std=c++17", "-O3", "-fopenmp-simd"]
            # Without these, GCC will not vectorise a loop that clamps or takes a square root.
            # Unlike -ffast-math, they change no value.
            compile_flags += ["-fno-trapping-math", "-fno-math-errno"]
            compile_flags += ["-fvisibility=hidden"]  # so that calls within a module are direct
            link_flags = ["-fsanitize=address,undefined"] if SANITIZE else []
            compile_flags += [*link_flags, "-fno-sanitize-recover=all"] if SANITIZE else ["-g0"]
        openmp_compile, openmp_link = self.openmp_flags()
        for extension in self.extensions:
            extension.extra_compile_args = compile_flags + openmp_compile
            extension.extra_link_args = link_flags + openmp_link
        self.parallel = self.parallel or True
        super().build_extensions()

    def openmp_flags(self) -> tuple[list[str], list[str]]:
        """Return the flags that compile and link OpenMP, or none if a trial build fails."""
        if self.compiler.compiler_type == "msvc":
            compile_flags, link_flags = ["/openmp"], []
        elif sys.platform == "darwin":
            compile_flags, link_flags = ["-Xpreprocessor", "-fopenmp"], ["-lomp"]
        else:
            compile_flags, link_flags = ["-fopenmp"], ["-fopenmp"]
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.cpp")
            probe.write_text(OPENMP_PROBE)
            try:
                objects = self.compiler.compile([str(probe)], folder, extra_postargs=compile_flags)
                link_flags_of_user = os.environ.get("LDFLAGS", "").split()
                self.compiler.link_executable(
                    objects, "probe", folder, extra_postargs=link_flags_of_user + link_flags
                )
            except (CompileError, LinkError) as error:
                cause = "The C++ compiler cannot build with OpenMP"
                if os.environ.get("CDMAFS_REQUIRE_OPENMP") == "1":
                    raise CompileError(f"{cause}, and CDMAFS_REQUIRE_OPENMP is set.") from error
                warnings.warn(f"{cause}, so cdmafs will run on one thread.", stacklevel=1)
                return [], []
        return compile_flags, link_flags


extensions = cythonize(
    [
        Extension(
            f"cdmafs._kernels.{source.stem}",
            [source.as_posix()],
            language="c++",
            include_dirs=[str(SOURCES)],
            depends=[header.as_posix() for header in sorted(SOURCES.glob("*.hpp"))],
            define_macros=[("Py_LIMITED_API", "0x030B0000")] if STABLE_ABI else [],
            py_limited_api=STABLE_ABI,
        )
        for source in sorted(SOURCES.glob("*.pyx"))
    ],
    build_dir="build/sanitized" if SANITIZE else "build/generated",
    include_path=[str(SOURCES)],
    compiler_directives={
        "language_level": 3,
        "boundscheck": SANITIZE,
        "initializedcheck": SANITIZE,
        "wraparound": False,
        "cdivision": True,
        "auto_pickle": False,
    },
)

setup(
    ext_modules=extensions,
    cmdclass={"build_ext": BuildKernels},
    options={"bdist_wheel": {"py_limited_api": "cp311"}} if STABLE_ABI else {},
)
