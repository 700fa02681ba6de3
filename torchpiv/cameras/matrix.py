"""The projective camera."""

import torch
from torch import Tensor

from torchpiv.cameras.base import Camera, parameter
from torchpiv.core.checks import checked
from torchpiv.errors import InputError


class MatrixCamera(Camera):
    """`matrix` (3, 4) maps homogeneous world points to homogeneous (column, row)."""

    def __init__(self, matrix: Tensor, shape: tuple[int, int] | None = None) -> None:
        super().__init__()
        self.matrix = parameter(checked("the camera matrix", matrix, (3, 4)))
        self.shape = shape
        if torch.linalg.matrix_rank(torch.nn.functional.normalize(self.matrix, dim=1)) < 3:
            raise InputError("the camera matrix is singular: its three rows must be independent")

    def project(self, points: Tensor) -> Tensor:
        # Coordinates first: torch is several times slower along a last axis of length 3.
        seen = torch.addmm(self.matrix[:, 3:], self.matrix[:, :3], points.reshape(-1, 3).T)
        return (seen[:2] / seen[2]).T.reshape(*points.shape[:-1], 2)


def fit_matrix(points: Tensor, pixels: Tensor) -> Tensor:
    """The (3, 4) matrix that best maps `points` (N, 3) to `pixels` (N, 2), by the direct linear transform."""
    centre, size = points.mean(0), points.std(0)
    middle, spread = pixels.mean(0), pixels.std(0)
    x = torch.cat([(points - centre) / size, points.new_ones(len(points), 1)], 1)
    u, v = ((pixels - middle) / spread).T[..., None]
    system = torch.cat([torch.cat([x, 0 * x, -u * x], 1), torch.cat([0 * x, x, -v * x], 1)])
    matrix = torch.linalg.eigh(system.T @ system).eigenvectors[:, 0].view(3, 4)
    matrix = matrix / matrix[2, 3]
    linear = matrix[:, :3] / size
    matrix = torch.cat([linear, matrix[:, 3:] - linear @ centre[:, None]], 1)
    return torch.cat([matrix[:2] * spread[:, None] + middle[:, None] * matrix[2], matrix[2:]])
