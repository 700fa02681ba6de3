"""A field beside its truth."""

from matplotlib.figure import Figure

from torchpiv.core import FlowField
from torchpiv.synthetic import Scene


def compare(field: FlowField, scene: Scene) -> Figure:
    """The middle slice of each component: estimate beside truth."""
    middle = field.shape[2] // 2
    nodes = field.volume.nodes(field.shape)[:, :, middle]
    truth = scene.displacement(nodes.reshape(-1, 3), field.anchor).view(nodes.shape)
    figure = Figure(figsize=(9, 6.6), layout="constrained")
    for i, (name, row) in enumerate(zip("uvw", figure.subplots(3, 2, sharex=True, sharey=True), strict=True)):
        limits = {"vmin": float(truth[..., i].min()), "vmax": float(truth[..., i].max())}
        for axes, title, values in zip(row, ("estimate", "truth"), (field.velocity[:, :, middle], truth), strict=True):
            arrays = (part.numpy() for part in (nodes[..., 0], nodes[..., 1], values[..., i]))
            mesh = axes.pcolormesh(*arrays, shading="gouraud", cmap="RdYlBu_r", **limits)
            axes.set(title=f"{name}, {title}", aspect="equal")
        row[0].set_ylabel("y, voxels")
        figure.colorbar(mesh, ax=row, label="voxels a frame", shrink=0.9)
    for axes in row:
        axes.set_xlabel("x, voxels")
    return figure
