"""The flow solvers' steps for `QuadraticRegularizer` and the costs of `flow.variational.costs`.

They are the twins of `optim.chambolle_pock.primal_dual_step` and of FISTA's forward-backward step. An iteration is one
sweep over the planes of x, with the dual step a plane behind the primal, so the extrapolation is never stored whole.

Planes are flat, as a line is too short to vectorise. The operator leaves the duals beyond its reach at zero, so a
read past the end of a line or a plane does no harm.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchpiv.kernels.runtime import Array, array, inline, parallel, share, threads

Prox = tuple[Tensor, Tensor, float]
"""A linear cost's slope, centre and limit; or the matrix (9, ...) and offset of an affine prox, and -1."""


@inline
def _moved(v: Array, y: Array, out: Array, c: int, i: int, grid: Any, tau: float) -> None:
    """Component `c` of `x - tau K^T y` on plane `i`, from that of x and the flat `y`."""
    (nx, nz), size = grid, len(v)
    at, channel = i * size, nx * size
    p, zero = y[9 * channel + at :], y[9 * channel :]
    x1, y1, z1 = y[c * channel + at :], y[(3 + c) * channel + at :], y[(6 + c) * channel + at :]
    x0 = y[c * channel + at - size :] if i else zero
    y0, z0 = y[(3 + c) * channel + at - nz :], y[(6 + c) * channel + at - 1 :]
    beyond = p[size if c == 0 else nz if c == 1 else 1 :]
    reached = min(size, len(beyond))
    for n in range(reached):
        out[n] = v[n] - tau * (x0[n] - x1[n] + y0[n] - y1[n] + z0[n] - z1[n] + p[n] - beyond[n])
    for n in range(reached, size):
        out[n] = v[n] - tau * (x0[n] - x1[n] + y0[n] - y1[n] + z0[n] - z1[n] + p[n])


@inline
def _descend(x: Array, y: Array, prox: Any, moved: Array, ahead: Array, slot: int, i: int, nz: int, tau: float) -> None:
    """The primal step on plane `i`. Plane `slot` of `ahead` receives twice the new x less the old."""
    (first, second, limit), (_, nx, size) = prox, x.shape
    for c in range(3):
        _moved(x[c, i], y, moved[c], c, i, (nx, nz), tau)
    for c in range(3):
        v, out, own, middle = x[c, i], ahead[c, slot], moved[c], second[c, i]
        if limit < 0:
            by_u, by_v, by_w = first[3 * c, i], first[3 * c + 1, i], first[3 * c + 2, i]
            along, across, up = moved[0], moved[1], moved[2]
            for n in range(size):
                new = by_u[n] * along[n] + by_v[n] * across[n] + by_w[n] * up[n] + middle[n]
                out[n], v[n] = new + new - v[n], new
        else:
            slope = first[c, i]
            for n in range(size):
                new, low, high = own[n] - tau * slope[n], middle[n] - limit, middle[n] + limit
                new = new if new > low else low
                new = new if new < high else high
                out[n], v[n] = new + new - v[n], new


@inline
def _rise(dual: Array, later: Array, earlier: Array, steps: Any) -> None:
    for n in range(len(later)):
        dual[n] = (dual[n] + steps[0] * (later[n] - earlier[n])) * steps[1]


@inline
def _ascend_within(y: Array, i: int, x: Array, slot: int, nz: int, steps: Any) -> None:
    """The dual step for the differences within plane `i`, whose values are plane `slot` of `x`."""
    for c in range(3):
        v, by_z = x[c, slot], y[6 + c, i]
        _rise(y[3 + c, i], v[nz:], v, steps)
        _rise(by_z, v[1:], v, steps)
        for n in range(nz - 1, len(v), nz):
            by_z[n] = 0


@inline
def _ascend_between(y: Array, i: int, x: Array, before: int, slot: int, nz: int, steps: Any) -> None:
    """The same for those between planes `i - 1` and `i`, which are `before` and `slot`, and for the divergence."""
    for c in range(3):
        _rise(y[c, i - 1], x[c, slot], x[c, before], steps)
    p, u, v, w = y[9, i, nz:], x[0, slot, nz:], x[1, slot, nz:], x[2, slot, nz:]
    left, down, back = x[0, before, nz:], x[1, slot], x[2, slot, nz - 1 :]
    for n in range(len(p)):
        p[n] = (p[n] + steps[0] * (u[n] - left[n] + v[n] - down[n] + w[n] - back[n])) * steps[2]
    for n in range(0, len(p), nz):
        p[n] = 0


@inline
def _slot(i: int, start: int, part: int) -> int:
    """Where a part keeps plane `i`. Its first stays until its neighbour is done, and the others take turns."""
    return 3 * part + (1 + i % 2 if i > start else 0)


@parallel
def _sweep(
    part: int, parts: int, x: Array, duals: Any, prox: Any, scratch: Any, nz: int, tau: float, steps: Any
) -> None:
    (y, flat), (moved, ahead), (start, stop) = duals, scratch, share(x.shape[1], part, parts)
    for i in range(start, stop):
        _descend(x, flat, prox, moved[part], ahead, _slot(i, start, part), i, nz, tau)
        if steps[0]:
            _ascend_within(y, i, ahead, _slot(i, start, part), nz, steps)
            if i > start:
                _ascend_between(y, i, ahead, _slot(i - 1, start, part), _slot(i, start, part), nz, steps)


@parallel
def _seams(part: int, parts: int, y: Array, ahead: Array, nz: int, steps: Any) -> None:
    """What `_sweep` left between two parts, because both read it."""
    (start, stop), other = share(y.shape[1], part, parts), part - 1
    if 0 < start < stop:
        while share(y.shape[1], other, parts)[0] == start:  # it had no planes
            other -= 1
        before = _slot(start - 1, share(y.shape[1], other, parts)[0], other)
        _ascend_between(y, start, ahead, before, 3 * part, nz, steps)


@parallel
def _ascend(part: int, parts: int, y: Array, x: Array, nz: int, steps: Any) -> None:
    start, stop = share(x.shape[1], part, parts)
    for i in range(start, stop):
        _ascend_within(y, i, x, i, nz, steps)
        if i:
            _ascend_between(y, i, x, i - 1, i, nz, steps)


def _planes(grid: Tensor) -> Array:
    return array(grid).reshape(*grid.shape[:2], -1)


def step_(x: Tensor, y: Tensor, prox: Prox, tau: float, sigma: float, shrinkage: tuple[float, float]) -> None:
    """An iteration on contiguous tensors, in place. With a `sigma` of 0 it is the primal step alone."""
    kind, (_, _, ny, nz), parts = array(x).dtype, x.shape, threads()
    scratch = np.empty((parts, 3, ny * nz), kind), np.empty((3, 3 * parts, ny * nz), kind)
    steps, cost = tuple(map(kind.type, (sigma, *shrinkage))), (_planes(prox[0]), _planes(prox[1]), kind.type(prox[2]))
    _sweep(_planes(x), (_planes(y), array(y).ravel()), cost, scratch, nz, kind.type(tau), steps)
    if sigma and parts > 1:
        _seams(_planes(y), scratch[1], nz, steps)


def ascend_(y: Tensor, x: Tensor, sigma: float, shrinkage: tuple[float, float]) -> None:
    """The dual step alone, in place."""
    _ascend(_planes(y), _planes(x), x.shape[3], tuple(map(array(y).dtype.type, (sigma, *shrinkage))))
