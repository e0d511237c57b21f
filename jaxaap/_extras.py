"""Optional dependencies."""

import importlib
from types import ModuleType


def import_extra(module: str, extra: str) -> ModuleType:
    """Import `module`, or raise an error that names the extra that provides it."""
    package = module.partition(".")[0]
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise  # The package is there but broken, and the extra would not help.
        raise ModuleNotFoundError(
            f"This feature needs {package}, which is not installed. "
            f'Run `pip install ".[{extra}]"` in a clone of jaxaap.',
            name=package,
        ) from None
