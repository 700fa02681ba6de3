"""One Chambolle-Pock iteration of the flow: the twin of `optim.chambolle_pock.primal_dual_step`
for `flow.regularizer.QuadraticRegularizer` and `flow.linear_cost.LinearCost`.
"""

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


def step_(
    x: Tensor,
    y: Tensor,
    ahead: Tensor,
    cost: tuple[Tensor, Tensor, float],
    steps: tuple[float, float],
    shrinkage: tuple[float, float],
) -> None:
    """Advance the contiguous `x` and `y` in place; `ahead` is scratch shaped like `x`."""
    primal, dual, scratch = array(x), array(y), array(ahead)
    real, (slope, centre, limit) = primal.dtype.type, cost
    _primal(
        primal,
        dual,
        array(slope),
        array(centre),
        scratch,
        array(x.new_zeros(x.shape[3])),
        real(steps[0]),
        real(limit),
    )
    _dual(dual, scratch, real(steps[1]), real(shrinkage[0]), real(shrinkage[1]))
