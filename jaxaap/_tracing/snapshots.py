"""Recording all that a function can read, to tell whether tracing it again is needed.

A snapshot follows closures, globals, attributes and containers. It holds plain values
and weak references only. Whatever it cannot see into makes it give up.
"""

import dis
import enum
import hashlib
import sys
import weakref
from collections.abc import Iterable, Iterator
from functools import lru_cache, partial
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import jax
import numpy as np
from jax.sharding import AbstractMesh, Mesh, PartitionSpec, Sharding
from jax.tree_util import PyTreeDef

# Beyond these sizes, tracing is about as quick as looking.
_MOST_ENTRIES = 20_000
_MOST_BYTES = 2**20

# The globals of these packages are taken to be constant.
_LIBRARIES = frozenset(
    {"jax", "jaxlib", "jaxaap", "numpy", "scipy", "ml_dtypes", "optax", "equinox"}
    | {"flax", "builtins", "abc", "cmath", "collections", "dataclasses", "enum", "math"}
    | {"functools", "_functools", "itertools", "operator", "_operator", "types"}
    | {"typing"}
)
_READS_ANYTHING = frozenset({"globals", "eval", "exec", "open", "input", "__import__"})
_CLASS_METADATA = frozenset(
    {"__annotations__", "__annotate_func__", "__dataclass_fields__", "_abc_impl"}
    | {"__dataclass_params__", "__doc__", "__orig_bases__", "__parameters__"}
    | {"__repr__", "__signature__", "__slotnames__"}
)
PLAIN = frozenset({type(None), type(...), bool, int, str, bytes, range})
_IMMUTABLE = (np.dtype, np.ufunc, Mesh, AbstractMesh, PartitionSpec, Sharding)
_TRANSPARENT = (object, tuple, list, dict, set, frozenset, partial, SimpleNamespace)
_FIELD = (MemberDescriptorType, GetSetDescriptorType)
_JITTED = type(jax.jit(abs))
_UNSET = "<unset>"


class _Opaque(Exception):
    """Something may change without a snapshot showing it."""


class Snapshot:
    """What can be reached from the leaves and the structure of a pytree.

    Attributes:
        entries: Equal in two snapshots only if nothing has changed. None if unknown.
        arrays: The JAX arrays and references that were met, in order.
    """

    def __init__(
        self, leaves: Iterable[Any], structure: PyTreeDef, is_thorough: bool
    ) -> None:
        self._is_thorough = is_thorough
        self.arrays: list[Any] = []
        self._entries: list[Any] = []
        self._seen: dict[int, tuple[int, Any]] = {}
        self.entries: list[Any] | None = self._entries
        try:
            self._notes_identity = True
            self._visit_all(leaves)
            # Flattening may make the objects in a structure anew each time.
            self._notes_identity = False
            self._visit(structure)
        except Exception:  # Also from an object that objects to being looked at.
            self.entries = None

    def _note(self, *entries: Any) -> None:
        self._entries += entries
        if len(self._entries) > _MOST_ENTRIES * (20 if self._is_thorough else 1):
            raise _Opaque

    def _note_object(self, value: Any) -> None:
        # The reference tells a new object from a dead one that had its address.
        self._note(id(value), weakref.ref(value))

    def _visit_all(self, values: Iterable[Any]) -> None:
        self._entries.append("(")
        for value in values:
            self._visit(value)
        self._note(")")

    def _visit(self, value: Any) -> None:
        kind = type(value)
        if kind in PLAIN:
            self._note(kind, value)
        elif kind is float or kind is complex:
            self._note(kind, repr(value))
        elif kind is tuple:
            self._visit_all(value)
        elif kind is PyTreeDef:
            self._visit_structure(value)
        elif kind is MethodType:
            self._visit(("method", value.__func__, value.__self__))
        elif id(value) in self._seen:
            self._note("seen", self._seen[id(value)][0])
        else:
            self._seen[id(value)] = (len(self._seen), value)
            self._visit_object(value)

    def _visit_structure(self, structure: PyTreeDef) -> None:
        kind, data = structure.node_data() or (None, None)
        self._entries.append(structure.num_nodes)
        if kind in (None, tuple, list, dict):
            self._entries.append(kind)
        else:
            self._visit(kind)
        if data is not None:
            self._visit(data)
        for child in structure.children():
            self._visit_structure(child)

    def _visit_object(self, value: Any) -> None:
        if isinstance(value, type):
            self._visit_class(value)
        elif callable(value) and _is_exported(value):
            self._note(value.__module__, value.__name__, id(value))
        elif isinstance(value, FunctionType):
            self._visit_function(value)
        elif isinstance(value, _JITTED):
            self._note_object(value)
            self._visit(getattr(value, "__wrapped__", None))
        elif isinstance(value, jax.core.Tracer):
            raise _Opaque
        elif isinstance(value, jax.Array | jax.Ref):
            self._note_object(value)
            self.arrays.append(value)
        elif type(value) is np.ndarray or isinstance(value, np.generic):
            self._visit_numpy(value)
        elif isinstance(value, ModuleType):
            _require_library(value.__name__)
            self._note_object(value)
        elif isinstance(value, BuiltinFunctionType):
            self._visit(("builtin", value.__qualname__, value.__self__))
        elif isinstance(value, _IMMUTABLE):
            self._note(type(value), value)
        elif isinstance(value, enum.Enum):
            self._visit((type(value), value.name, value.value))
        elif isinstance(value, slice):
            self._visit((slice, value.start, value.stop, value.step))
        elif isinstance(value, property):
            self._visit((property, value.fget, value.fset))
        elif isinstance(value, staticmethod | classmethod):
            self._visit((type(value), value.__func__))
        else:
            self._visit_instance(value)

    def _visit_numpy(self, array: Any) -> None:
        is_large = array.nbytes > _MOST_BYTES
        if array.dtype.hasobject or (is_large and not self._is_thorough):
            raise _Opaque
        data = array.tobytes()
        data = hashlib.sha256(data).digest() if is_large else data
        self._note(type(array), id(array), array.dtype, array.shape, data)

    def _visit_function(self, function: FunctionType) -> None:
        self._note(function.__code__, self._notes_identity and id(function))
        is_library = _is_library(function.__globals__.get("__name__"))
        self._visit_all(map(_contents, function.__closure__ or ()))
        self._visit(function.__defaults__)
        self._visit_all((function.__kwdefaults__ or {}).items())
        if not is_library:
            self._visit_all(vars(function).items())
            paths = _global_paths(function.__code__)
            self._visit_all(_look_up(path, function.__globals__) for path in paths)

    def _visit_class(self, cls: type) -> None:
        self._note_object(cls)
        if _is_library(cls.__module__):
            return
        if not _is_transparent(cls):
            raise _Opaque
        self._visit((type(cls), *cls.__bases__))
        self._visit_all(
            (name, value)
            for name, value in vars(cls).items()
            if name not in _CLASS_METADATA and not _is_field(value)
        )

    def _visit_instance(self, value: Any) -> None:
        cls = type(value)
        if not _is_transparent(cls):
            raise _Opaque
        self._note(self._notes_identity and id(value))
        self._visit(cls)
        if isinstance(value, dict):
            self._visit_all(value.items())
        elif isinstance(value, tuple | list | set | frozenset):
            self._visit_all(value)
        elif isinstance(value, partial):
            self._visit((value.func, value.args, *value.keywords.items()))
        if cls.__dictoffset__:
            self._visit_all(vars(value).items())
        for base in cls.__mro__:
            if vars(base).get("__slots__"):
                slots = (n for n, v in vars(base).items() if type(v) is _FIELD[0])
                self._visit_all(getattr(value, name, _UNSET) for name in slots)


@lru_cache(maxsize=1024)
def _is_library(module: Any) -> bool:
    name = str(module)
    return name.partition(".")[0] in _LIBRARIES and not name.startswith("numpy.random")


def _is_exported(function: Any) -> bool:
    """Tell a library's own function from one that it has made around the user's."""
    module = getattr(function, "__module__", None)
    if module not in sys.modules or not _is_library(module):
        return False
    return vars(sys.modules[module]).get(getattr(function, "__name__", "")) is function


def _require_library(module: str) -> None:
    if not _is_library(module):
        raise _Opaque


def _is_transparent(cls: type) -> bool:
    """Whether instances keep no state in C, beyond that of the usual containers."""
    is_python_class = lambda base: (
        base.__flags__ & (1 << 9)  # Py_TPFLAGS_HEAPTYPE
        and not base.__flags__ & (1 << 8)  # Py_TPFLAGS_IMMUTABLETYPE
        and not isinstance(vars(base).get("__new__"), BuiltinFunctionType)
    )
    return all(
        base in _TRANSPARENT or base.__module__ == "typing" or is_python_class(base)
        for base in cls.__mro__
    )


def _is_field(attribute: Any) -> bool:
    return isinstance(attribute, _FIELD) or type(attribute).__name__ == "_tuplegetter"


def _contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return _UNSET


def _look_up(path: tuple[str, ...], namespace: dict[str, Any]) -> Any:
    """Follow a dotted name for as long as it leads through modules."""
    if path[0] in _READS_ANYTHING and path[0] not in namespace:
        raise _Opaque
    value = namespace.get(path[0], _UNSET)
    for name in path[1:]:
        if isinstance(value, ModuleType):
            value = getattr(value, name, _UNSET)
        else:
            break
    return value


@lru_cache(maxsize=1024)
def _global_paths(code: CodeType) -> tuple[tuple[str, ...], ...]:
    return tuple(dict.fromkeys(map(tuple, _dotted_names(code))))


def _dotted_names(code: CodeType) -> Iterator[list[str]]:
    """Yield the globals that `code` and the functions in it read, with attributes."""
    path: list[str] = []
    for step in dis.get_instructions(code):
        if step.opname == "EXTENDED_ARG":
            continue
        if path and step.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            path.append(step.argval)
            continue
        if path:
            yield path
        is_global = step.opname in ("LOAD_GLOBAL", "LOAD_NAME")
        path = [step.argval] if is_global else []
        if step.opname == "IMPORT_NAME" and not _is_library(step.argval):
            yield ["__import__"]
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _dotted_names(constant)
