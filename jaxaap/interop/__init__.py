"""Our methods behind the interfaces of JAXopt and Optimistix."""

import importlib
from types import ModuleType


def __getattr__(name: str) -> ModuleType:
    if name == "optimistix":
        return importlib.import_module("jaxaap.interop.optimistix")
    raise AttributeError(f"module 'jaxaap.interop' has no attribute {name!r}")
