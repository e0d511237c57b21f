"""Letting `jax.export` save functions that return our result types."""

from typing import TypeVar

from jax import export

Class = TypeVar("Class", bound=type)


def exportable(cls: Class) -> Class:
    """Register a named tuple, or a dataclass pytree that has no static field.

    Saved programs hold the class's name and its fields by position, so neither changes.
    """
    name = f"jaxaap.{cls.__name__}"
    if issubclass(cls, tuple):
        export.register_namedtuple_serialization(cls, serialized_name=name)
    else:
        export.register_pytree_node_serialization(
            cls,
            serialized_name=name,
            serialize_auxdata=lambda _: b"",
            deserialize_auxdata=lambda _: (),
            from_children=lambda _, children: cls(*children),
        )
    return cls
