"""The native pump's build. Everything else is in pyproject.toml."""

import os
import sys
from pathlib import Path

from setuptools import Extension, setup

NATIVE = Path("src/tunnelplane/core/native")
# The prefix of a static OpenSSL to link in, which scripts/build-wheel sets.
BUNDLE = os.environ.get("TUNNELPLANE_BUNDLE_OPENSSL")

pump = Extension(
    "tunnelplane.core.native._pump",
    sources=sorted(map(str, NATIVE.glob("*.c"))),
    depends=sorted(map(str, NATIVE.glob("*.h"))),
    extra_compile_args=["-std=c11", "-O2", "-Wall", "-Wextra", "-fvisibility=hidden", "-flto"],
    extra_link_args=["-flto"],
    # Without a compiler or OpenSSL's headers the install goes on, and the portable pump runs.
    optional=not BUNDLE,
)
if BUNDLE:
    pump.define_macros = [("BUNDLED_OPENSSL", "1")]
    pump.include_dirs = [f"{BUNDLE}/include"]
    pump.extra_objects = [f"{BUNDLE}/lib/libssl.a", f"{BUNDLE}/lib/libcrypto.a"]
    # Its symbols stay inside, so that no other OpenSSL in the process takes their place.
    pump.extra_link_args.append("-Wl,--exclude-libs,ALL")
else:
    pump.libraries = ["ssl", "crypto"]

setup(ext_modules=[pump] if sys.platform == "linux" else [])
