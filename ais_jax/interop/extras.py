"""Imports of the optional packages."""

import importlib
from types import ModuleType


def import_optional(module: str, extra: str) -> ModuleType:
    """Import a module, or raise an ``ImportError`` that names the extra which installs it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        # A package that is installed but broken keeps its own message.
        if error.name != package:
            raise
        raise ImportError(
            f'This needs {package}, which is not installed: pip install "ais_jax[{extra}]".',
            name=package,
        ) from None
