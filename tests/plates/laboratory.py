"""Seeded pictures of each kind of plate, through cameras that are known. The benchmark uses them too.

Lengths are in millimetres. Every camera has a distorting lens, and looks at a slant through glass into water.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np
import tifffile
import torch
from scipy import ndimage
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from torchpiv.cameras import PinholeCamera, RefractedCamera
from torchpiv.plates import Pictures, Plate, calibrate_plate
from torchpiv.synthetic import render_board, render_dots

PITCH, STEP = 10.0, -2.0
HALF = 30, 25, 10  # of the volume
ANGLES = (-28, 10), (27, -12), (22, 17), (-20, -18)


def tensor(values):
    return torch.tensor(np.array(values), dtype=torch.float64)


def camera(
    yaw, tilt, roll=0.0, mirrored=False, shape=(300, 360), field=130.0, window=True, aim=(0, 0, 0), distance=4.5
):
    """One that sees `field` across from `distance` times as far. With a `yaw` over 90 degrees it looks from behind."""
    distance *= field
    turn = Rotation.from_euler("YXZ", [yaw, -tilt, roll], degrees=True).as_matrix()
    rotation = np.diag([-1 if mirrored else 1, -1, -1]) @ turn.T
    side = np.sign(turn[2, 2])
    surface = np.array(aim) + np.array([0, 0, side * 0.8 * field])
    centre = aim + distance * turn[:, 2]
    focal = shape[1] * distance / field
    intrinsics = [[focal, 0, 0.51 * shape[1]], [0, focal, 0.48 * shape[0]], [0, 0, 1]]
    longer = distance / field
    distortion = -0.02 * longer**2, 0.0012 * longer**4, 0.002, -0.001
    parts = tensor(intrinsics), tensor(rotation), tensor(-rotation @ centre), tensor(distortion)
    lens = PinholeCamera(*parts, shape)
    if not window:
        return lens
    found = RefractedCamera(lens, *map(tensor, (centre, surface, [0, 0, 1], [0.06 * field], [1.33, 1.49, 1])))
    lens.intrinsics[:2, 2] += lens(tensor(aim)) - found(tensor(aim))
    return found


def rig(count=2, **options):
    return [camera(*angles, **options) for angles in ANGLES[:count]]


@dataclass(frozen=True)
class Look:
    """What happens to a picture. `noise` is a share of the best contrast; `specks` and `shadow` spoil some marks."""

    dark: bool = False
    noise: float = 0.005
    uneven: float = 0.5
    specks: int = 0
    shadow: bool = False

    def __call__(self, clean, rng):
        rows, columns = np.indices(clean.shape) / max(clean.shape)
        paint = 1 - 0.85 * clean.numpy() if self.dark else 0.15 + 0.85 * clean.numpy()
        x, y = rng.uniform(0.2, 0.7, 2)
        light = 1 - self.uneven + self.uneven * np.exp(-((columns - x) ** 2 + (rows - y) ** 2) / 0.3)
        if self.shadow:  # of a rod
            angle = rng.uniform(0.3, 1.2)
            across = (columns - x) * np.cos(angle) + (rows - y) * np.sin(angle)
            light *= 1 - 0.9 * np.exp(-((across / 0.03) ** 4))
        for _ in range(self.specks):
            speck = np.zeros(clean.shape)
            speck[tuple(rng.integers(clean.shape))] = 1
            speck = ndimage.gaussian_filter(speck, rng.uniform(1, 3))
            paint += (rng.uniform() - paint) * np.minimum(2 * speck / speck.max(), 1)
        counts = 100 + 3000 * (paint * light + self.noise * rng.standard_normal(clean.shape))
        return torch.from_numpy(counts.clip(0).round()).float()


PLAIN = Look()


@dataclass(frozen=True)
class Session:
    """What is handed to the calibration, and the truth: `cameras`, and for each the `marks` (N, 3) of every image."""

    plate: Plate
    pictures: list
    cameras: list
    marks: list

    @property
    def middle(self):
        """Of the volume."""
        return self.marks[0][0].mean(0) * (1, 1, 0)

    def changed(self, k, **values):
        return replace(
            self, pictures=[replace(own, **values) if k == i else own for i, own in enumerate(self.pictures)]
        )

    def calibrated(self, **options):
        return calibrate_plate(self.plate, self.pictures, **options)

    def errors(self, found):
        """RMS pixels of the marks and of the cameras over the volume, and the share of marks in view that are found."""
        nodes = tensor(list(product(*(np.linspace(-half, half, 7) for half in HALF))) + self.middle)
        marks, cameras, possible = [], [], 0
        for own, true, places in zip(found, self.cameras, self.marks, strict=True):
            cameras.append(own.camera(nodes) - true(nodes))
            for view in own.views:
                meant = places[view.image][KDTree(places[view.image]).query(view.points)[1]]
                marks.append(torch.from_numpy(view.pixels) - true(tensor(meant)))
            pixels = true(tensor(np.vstack(places))).numpy()
            margin = 0.03 * true.shape[1]
            possible += ((pixels > margin) & (pixels < np.array(true.shape[::-1]) - margin)).all(1).sum()
        rms = [float(torch.cat(own).square().sum(1).mean().sqrt()) for own in (marks, cameras)]
        return {"marks": rms[0], "cameras": rms[1], "found": min(len(torch.cat(marks)) / possible, 1.0)}

    def save(self, folder):
        """Write the pictures and a `plate.toml`, and return its path."""
        folder.mkdir(parents=True, exist_ok=True)
        text = '[plate]\nunit = "mm"\n'
        if self.plate.marks is None:
            text += f"pitch = {self.plate.pitch}\nlevels = {self.plate.levels}\n"
            text += f"step = {self.plate.step}\n" * bool(self.plate.step)
        else:
            np.savetxt(folder / "target.txt", self.plate.marks)
            text += 'marks = "target.txt"\n'
        for k, own in enumerate(self.pictures, 1):
            names = [f"cam{k}_z{z:+g}mm.tif" for z in own.z or ()]
            names = names or [f"cam{k}_pose{i}.tif" for i in range(len(own.images))]
            for name, image in zip(names, own.images, strict=True):
                tifffile.imwrite(folder / name, image.numpy().astype("u2"))
            text += f"\n[[camera]]\nimages = {names}\n"
            for key in ("z", "origin", "x_mark", "y_mark"):
                text += f"{key} = {list(value)}\n" if (value := getattr(own, key)) else ""
        (folder / "plate.toml").write_text(text)
        return folder / "plate.toml"


def cells(columns, rows, z=0.0):
    return np.array([(PITCH * x, PITCH * y, z) for x in columns for y in rows])


def pose(shift=(0, 0, 0), turn=(0, 0, 0)):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = Rotation.from_rotvec(turn, degrees=True).as_matrix(), shift
    return matrix


def moved(points, matrix):
    return points @ matrix[:3, :3].T + matrix[:3, 3]


def hints(camera, z, rng, axes=False, origin=(0, 0, 0)):
    """Rough pixels, as a user reads them off a picture."""
    pixels = camera(tensor(origin + np.array([(0, 0, z), (PITCH, 0, z), (0, PITCH, z)]))).numpy()
    pixels = (pixels + rng.uniform(-3, 3, (3, 2))).round().tolist()
    return dict(zip(("origin", "x_mark", "y_mark") if axes else ("origin",), pixels, strict=False))


def _traversed(plate, cameras, draw, marks, planes, look, seed, origin, axes=False):
    rng, pictures = np.random.default_rng(seed), []
    for own in cameras:
        images = [look(draw(own, tensor(pose((0, 0, z)))), rng) for z in planes]
        pictures.append(Pictures(images, list(planes), **(hints(own, planes[0], rng, axes) if origin else {})))
    return Session(plate, pictures, cameras, [[np.add(marks, (0, 0, z)) for z in planes]] * len(cameras))


def traverse(cameras, planes=(-10, 0, 10), look=PLAIN, seed=0, reach=(5, 4), radius=1.8, axes=False):
    """A flat grid of dots around mark (0, 0)."""
    marks = cells(range(-reach[0], reach[0] + 1), range(-reach[1], reach[1] + 1))

    def draw(own, place):
        return render_dots(own, own.shape, tensor(marks), radius, place)

    return _traversed(Plate(PITCH), cameras, draw, marks, planes, look, seed, True, axes)


def two_levels(cameras, planes=(-8, 8), look=PLAIN, seed=0, reach=(5, 4), step=None, origin=False):
    """A plate with a square and a triangle at its origin."""
    first = cells(range(-reach[0], reach[0] + 1), range(-reach[1], reach[1] + 1))
    marks = np.vstack([first, first[(first[:, :2] < first[:, :2].max(0)).all(1)] + (PITCH / 2, PITCH / 2, STEP)])
    parts = (marks, "disc"), ([(0, PITCH / 2, 0)], "square"), ([(PITCH / 2, 0, STEP)], "triangle")

    def draw(own, place):
        return sum(render_dots(own, own.shape, tensor(at), 1.3, place, outline) for at, outline in parts)

    return _traversed(Plate(PITCH, 2, step), cameras, draw, marks, planes, look, seed, origin)


def listed(cameras, look=PLAIN, seed=0, planes=(0,), origin=True, axes=False, scatter=0.0):
    """Stairs of dots, which `scatter` makes irregular."""
    marks = cells(range(-4, 5), range(-4, 5))
    marks[:, 2] = np.array([-10, -10, -5, 0, 0, 5, 10, 5, 0]).repeat(9)
    marks[:, :2] += scatter * np.random.default_rng(seed).uniform(-1, 1, (len(marks), 2)) * marks.any(1)[:, None]

    def draw(own, place):
        return render_dots(own, own.shape, tensor(marks), 1.2, place)

    return _traversed(Plate(marks=tensor(marks)), cameras, draw, marks, planes, look, seed, origin, axes)


def board(pattern, columns=9, rows=7):
    """A function that draws it, and its marks (N, 3). The lower left is (0, 0), and of a ChArUco board the top left."""
    marks, side, corner = cells(range(columns - 1), range(rows - 1)), PITCH, (-PITCH, -PITCH, 0)
    squares = np.indices((rows, columns)).sum(0) % 2 == 0
    if pattern == "charuco":
        from cv2 import aruco

        layout = aruco.CharucoBoard((columns, rows), 8, 6, aruco.getPredefinedDictionary(aruco.DICT_4X4_50))
        squares, side = layout.generateImage((8 * columns, 8 * rows)) == 0, PITCH / 8
        marks, corner = np.add(marks, (PITCH, PITCH * (1 - rows), 0)), (0, -rows * PITCH, 0)

    def draw(own, place):
        if pattern == "dots":
            return render_dots(own, own.shape, tensor(marks), 2.2, place)
        return render_board(own, own.shape, tensor(squares), side, place @ tensor(pose(corner)))

    return draw, marks


def held(pattern, count=2, poses=6, look=PLAIN, seed=0, cameras=None, **options):
    """A board that is held freely. The first pose is the world's frame, and the cameras aim at its middle."""
    rng, (draw, marks) = np.random.default_rng(seed), board(pattern)
    middle, look = marks.mean(0), replace(look, dark=look.dark or pattern == "charuco")
    cameras = [camera(*own, aim=middle, **options) for own in cameras or ANGLES[:count]]
    places = [np.eye(4)]
    for k in range(1, poses):
        way = 2 * np.pi * k / (poses - 1) + rng.uniform(-0.3, 0.3)
        turn = 18 * np.cos(way), 18 * np.sin(way), rng.uniform(-25, 25)
        places.append(pose(middle + rng.uniform(-1, 1, 3) * (9, 6, 12), turn) @ pose(-middle))
    pictures = [Pictures([look(draw(own, tensor(place)), rng) for place in places]) for own in cameras]
    return Session(Plate(PITCH), pictures, cameras, [[moved(marks, place) for place in places]] * len(cameras))
