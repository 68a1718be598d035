"""`python -m fuzz.run_atheris MODULE OPTIONS...` gives libFuzzer's inputs to a module's `check`."""

import importlib
import logging
import sys

import atheris

with atheris.instrument_imports(include=["tunnelplane", "h11", "h2", "hyperframe"]):
    import tunnelplane.config.decode
    import tunnelplane.core.portable.pump  # noqa: F401 - the product imports these lazily

    target = importlib.import_module(sys.argv[1])

logging.disable(logging.WARNING)
atheris.Setup(sys.argv[1:], target.check)
atheris.Fuzz()
