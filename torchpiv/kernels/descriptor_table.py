"""For each place in a descriptor, the few vertices that can be among its nearest."""

import functools

import numpy as np
from scipy.spatial import KDTree

from torchpiv.kernels.runtime import Array, aligned
from torchpiv.kernels.simd import LANES

SIDE = 48  # cells along each axis of the descriptor's cube
_PARTS = 32  # in which the table is worked out, to save memory
_FAR = 1e3  # radii; where the vertices that fill up a block are


def _possible(vertices: Array, centres: Array, k: int, cell: float) -> Array:
    """(C, M) the vertices that are among the `k` nearest somewhere in each cell, ascending; V where there are fewer."""
    tree, most = KDTree(vertices), 4 * k
    while True:
        most = min(most, len(vertices))
        distances, index = tree.query(centres, range(1, most + 1))
        possible = distances <= distances[:, k - 1 : k] + np.sqrt(3) * cell
        if most == len(vertices) or not possible[:, -1].any():
            break
        most *= 2
    # A vertex is out if k others are nearer all over the cell: the bisecting planes decide that exactly.
    for j in range(k, most):
        rows = possible[:, j].nonzero()[0]
        apart = np.abs(vertices[index[rows, :j]] - vertices[index[rows, j, None]]).sum(2)
        beaten = distances[rows, j, None] ** 2 - distances[rows, :j] ** 2 > cell * apart * 1.001
        possible[rows, j] = beaten.sum(1) < k
    return np.sort(np.where(possible, index, len(vertices)).astype(np.uint16), axis=1)[:, : possible.sum(1).max()]


@functools.lru_cache(maxsize=4)
def candidates(packed: bytes, k: int, radius: float, kind: str) -> tuple[Array, Array, Array]:
    """The table for the rows (x, y, z, weight) in `packed`, in blocks of one vector's worth of vertices.

    Returns:
        Each cell's first block times 256 plus its number of blocks, (SIDE^3,); each block's four rows, (B, 4, LANES);
        and its vertices' numbers, (B, LANES). Cells with the same candidates share their blocks.
    """
    rows = np.frombuffer(packed).reshape(-1, 4)
    cell = 2 * radius / SIDE
    axis = (np.arange(SIDE) + 0.5) * cell - radius
    centres = np.stack(np.meshgrid(axis, axis, axis, indexing="ij"), -1).reshape(-1, 3)
    used = np.linalg.norm(centres, axis=1) < radius + cell
    parts = [_possible(rows[:, :3], some, k, cell) for some in np.array_split(centres[used], _PARTS)]
    width = -(-max(part.shape[1] for part in parts) // LANES) * LANES
    parts = [np.pad(part, ((0, 0), (0, width - part.shape[1])), constant_values=len(rows)) for part in parts]
    sets, which = np.unique(np.concatenate(parts), axis=0, return_inverse=True)
    sets = sets.reshape(len(sets), -1, LANES)
    filled = sets[:, :, 0] < len(rows)
    cells = np.zeros(len(centres), np.uint32)
    cells[used] = (256 * (filled.sum(1).cumsum() - filled.sum(1)) + filled.sum(1))[which.ravel()]
    far = _FAR * (radius + np.abs(rows).max())
    blocks = aligned((int(filled.sum()), 4, LANES), kind)
    blocks[:] = np.vstack([rows, [far, far, far, 0]]).astype(kind)[sets[filled]].transpose(0, 2, 1)
    return cells, blocks, sets[filled]
