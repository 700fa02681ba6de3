"""The flow solvers' steps for `flow.regularizer.QuadraticRegularizer` and the costs of `flow.costs`.

They are the twins of `optim.chambolle_pock.primal_dual_step` and of FISTA's forward-backward step.
"""

import math

import numpy as np
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, inline, parallel, share


@inline
def _primal_line(
    x: Array,
    y: Array,
    slope: Array,
    centre: Array,
    ahead: Array,
    zero: Array,
    c: int,
    i: int,
    j: int,
    tau: float,
    limit: float,
) -> None:
    _, nx, ny, nz = x.shape
    v, out, g, middle = x[c, i, j], ahead[c, i, j], slope[c, i, j], centre[c, i, j]
    # The operator leaves the duals beyond its reach at zero, so only reads off the grid need care.
    x0, x1 = y[c, i - 1, j] if i else zero, y[c, i, j]
    y0, y1 = y[3 + c, i, j - 1] if j else zero, y[3 + c, i, j]
    z, p = y[6 + c, i, j], y[9, i, j]
    beyond = zero
    if c == 0 and i + 1 < nx:
        beyond = y[9, i + 1, j]
    elif c == 1 and j + 1 < ny:
        beyond = y[9, i, j + 1]
    for k in range(nz):
        out[k] = x0[k] - x1[k] + y0[k] - y1[k] - z[k] + p[k] - beyond[k] + g[k]
    for k in range(nz - 1):
        out[k + 1] += z[k]
    if c == 2:
        for k in range(nz - 1):
            out[k] -= p[k + 1]
    for k in range(nz):
        moved, low, high = v[k] - tau * out[k], middle[k] - limit, middle[k] + limit
        moved = moved if moved > low else low
        moved = moved if moved < high else high
        out[k], v[k] = moved + moved - v[k], moved


@parallel
def _primal(
    part: int,
    parts: int,
    x: Array,
    y: Array,
    slope: Array,
    centre: Array,
    ahead: Array,
    zero: Array,
    tau: float,
    limit: float,
) -> None:
    start, stop = share(x.shape[1], part, parts)
    for i in range(start, stop):
        for c in range(3):
            for j in range(x.shape[2]):
                _primal_line(x, y, slope, centre, ahead, zero, c, i, j, tau, limit)


@parallel
def _dual(part: int, parts: int, y: Array, ahead: Array, sigma: float, smooth: float, incompressible: float) -> None:
    _, nx, ny, nz = ahead.shape
    start, stop = share(nx, part, parts)
    for i in range(start, stop):
        for c in range(3):
            for j in range(ny):
                v, right, up = (
                    ahead[c, i, j],
                    ahead[c, min(i + 1, nx - 1), j],
                    ahead[c, i, min(j + 1, ny - 1)],
                )
                by_x, by_y, by_z = y[c, i, j], y[3 + c, i, j], y[6 + c, i, j]
                for k in range(nz):
                    by_x[k] = (by_x[k] + sigma * (right[k] - v[k])) * smooth
                for k in range(nz):
                    by_y[k] = (by_y[k] + sigma * (up[k] - v[k])) * smooth
                for k in range(nz - 1):
                    by_z[k] = (by_z[k] + sigma * (v[k + 1] - v[k])) * smooth
        for j in range(1, ny if i else 0):
            p, u, v, w = y[9, i, j], ahead[0, i, j], ahead[1, i, j], ahead[2, i, j]
            left, down = ahead[0, i - 1, j], ahead[1, i, j - 1]
            for k in range(nz - 1):
                divergence = u[k + 1] - left[k + 1] + v[k + 1] - down[k + 1] + w[k + 1] - w[k]
                p[k + 1] = (p[k + 1] + sigma * divergence) * incompressible


@parallel
def _affine(part: int, parts: int, x: Array, ahead: Array, matrix: Array, offset: Array) -> None:
    """Apply a prox `matrix x + offset` to flattened nodes, and follow it with the extrapolation."""
    start, stop = share(x.shape[1], part, parts)
    for n in range(np.uint64(start), np.uint64(stop)):
        old = x[0, n], x[1, n], x[2, n]
        for c in range(3):
            new = matrix[c, 0, n] * old[0] + matrix[c, 1, n] * old[1] + matrix[c, 2, n] * old[2] + offset[c, n]
            x[c, n], ahead[c, n] = new, ahead[c, n] + 2 * (new - old[c])


def descend_linear_(x: Tensor, y: Tensor, ahead: Tensor, cost: tuple[Tensor, Tensor, float], tau: float) -> None:
    """The primal step on contiguous tensors, in place; `ahead` receives twice the new x less the old."""
    real, (slope, centre, limit) = array(x).dtype.type, cost
    zero = array(x.new_zeros(x.shape[3]))
    _primal(array(x), array(y), array(slope), array(centre), array(ahead), zero, real(tau), real(limit))


def descend_affine_(
    x: Tensor, y: Tensor, ahead: Tensor, prox: tuple[Tensor, Tensor], nought: Tensor, tau: float
) -> None:
    """The same for an affine prox. `nought` is zeros shaped like `x`."""
    descend_linear_(x, y, ahead, (nought, nought, math.inf), tau)
    _affine(array(x.flatten(1)), array(ahead.flatten(1)), array(prox[0].flatten(2)), array(prox[1].flatten(1)))


def ascend_(y: Tensor, ahead: Tensor, sigma: float, shrinkage: tuple[float, float]) -> None:
    """The dual step, in place."""
    real = array(y).dtype.type
    _dual(array(y), array(ahead), real(sigma), real(shrinkage[0]), real(shrinkage[1]))
