"""Static walls and bodies: how far they are, and their wetted surface."""

from torchpiv.walls.mesh import Mesh
from torchpiv.walls.patches import Surface
from torchpiv.walls.plane import Plane
from torchpiv.walls.walls import Walls

__all__ = ["Mesh", "Plane", "Surface", "Walls"]
