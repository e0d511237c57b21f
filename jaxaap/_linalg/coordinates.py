"""Changes of coordinates on vectors, and spaces and maps seen through them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxaap._linalg.space import PyTree, Space
from jaxaap._linalg.vectors import Vector


class Coordinates(NamedTuple):
    inward: Callable[[Vector], Vector]
    outward: Callable[[Vector], Vector]

    @classmethod
    def scaled(cls, scale: Vector | None) -> "Coordinates":
        """Return those of x / scale."""
        if scale is None:
            return cls(list, list)
        return cls(
            lambda x: [u / s for u, s in zip(x, scale, strict=True)],
            lambda y: [u * s for u, s in zip(y, scale, strict=True)],
        )

    def of_map(
        self, g: Callable[[Vector], tuple[Vector, Any]]
    ) -> Callable[[Vector], tuple[Vector, Any]]:
        def seen(y: Vector) -> tuple[Vector, Any]:
            image, extra = g(self.outward(y))
            return self.inward(image), extra

        return seen

    def of_space(self, space: Space) -> Space:
        return _SeenSpace(space.treedef, space.leaves, space, self)


@dataclass(frozen=True)
class _SeenSpace(Space):
    space: Space
    coordinates: Coordinates

    def to_vector(self, tree: PyTree) -> Vector:
        return self.coordinates.inward(self.space.to_vector(tree))

    def to_tree(self, vector: Vector) -> PyTree:
        return self.space.to_tree(self.coordinates.outward(vector))
