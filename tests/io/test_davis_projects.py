"""DaVis's calibrations and projects, written from the description of their layout. OpenCV gives the true pixels."""

import tomllib
import warnings

import cv2
import numpy as np
import pytest
from helpers import replace_in, tensor

from torchpiv import InputError, load_experiment
from torchpiv.errors import QualityWarning
from torchpiv.io import read_camera

ROWS, COLUMNS, NOISE = 48, 64, 0.02
ANGLES = {1: (3.0, -0.5, 0.1), 2: (2.8, 0.1, -0.2), 4: (-2.9, 0.5, 0.3)}
SHIFT, LENS = (1.0, -2.0, 300.0), (-0.3, 2.0, 0.004, -0.003)
PROBES = np.array([[1.0, 2.0, 3.0], [-12.0, 9.0, -2.0]])


def pixels(number, points):
    turns = [cv2.Rodrigues(np.eye(3)[axis] * angle)[0] for axis, angle in enumerate(ANGLES[number])]
    turn, matrix = cv2.Rodrigues(turns[2] @ turns[1] @ turns[0])[0], np.array([[400, 0, 30.5], [0, 410, 25], [0, 0, 1]])
    return cv2.projectPoints(points, turn, np.array(SHIFT), matrix, np.array(LENS))[0][:, 0]


def calibration(project, kind="PinholeOpenCV", moved=(0, 0, 0)):
    """Both files. The origin of the models is at `moved` on the plate, and each camera lacks other marks."""
    chance, mappers, tables = np.random.default_rng(0), "", ""
    for number, (rx, ry, rz) in ANGLES.items():
        points = np.mgrid[-15:16:6, -15:16:6, -4:5:4].reshape(3, -1).T[number:].astype(float)
        errors, weights = chance.normal(0, NOISE, (len(points), 2)), chance.uniform(0.5, 1, len(points))
        errors[0], weights[0] = 9, 0
        marks = zip(points, pixels(number, points - moved) + errors, weights, strict=True)
        tables += f'<Camera CameraNumber="{number}" Width="{COLUMNS}" Height="{ROWS}"><View isFrontSide="true">\n'
        for (x, y, z), (u, v), w in marks:
            tables += f'<Mark w="{w:.3f}"><WorldPos x="{x}" y="{y}" z="{z}"/><RawPos x="{u:.4f}" y="{v:.4f}"/></Mark>\n'
        tables += "</View></Camera>\n"
        mappers += f"""<CoordinateMapper CameraIdentifier="{number}" Type="{kind}"><PinholeParameters>
<CommonParameters><OriginalImageSize Width="{COLUMNS}" Height="{ROWS}"/>
<FitError RMS="{np.average((errors**2).sum(1), weights=weights) ** 0.5}"/></CommonParameters>
<InternalCameraParameters><FocalLengthPixel x="4" y="4.1"/><SensorPixelSizeMm Value="0.01"/>
<PrincipalPoint x="30.5" y="25"/><OriginPixelPosition x="7" y="8"/>
<RadialDistortion radialDistortionCoefficient1="{LENS[0]}" radialDistortionCoefficient2="{LENS[1]}"/>
<TangentialDistortion tangentialDistortionCoefficient1="{LENS[2]}" tangentialDistortionCoefficient2="{LENS[3]}"/>
</InternalCameraParameters><ExternalCameraParameters><RotationAngles Rx="{rx}" Ry="{ry}" Rz="{rz}"/>
<TranslationMm Tx="{SHIFT[0]}" Ty="{SHIFT[1]}" Tz="{SHIFT[2]}"/></ExternalCameraParameters>
</PinholeParameters></CoordinateMapper>\n"""
    folder = project / "Properties/Calibration"
    (folder / "camera1").mkdir(parents=True)
    (folder / "camera1/MarkPositionTable.xml").write_text(f'<?xml version="1.0"?>\n<MarkTable>\n{tables}</MarkTable>')
    (folder / "Calibration.xml").write_text(
        '<?xml version="1.0"?>\n<Calibration Version="2"><CoordinateSystemsForEachView><CoordinateSystem>\n'
        f"{mappers}</CoordinateSystem></CoordinateSystemsForEachView></Calibration>"
    )
    return folder / "Calibration.xml", folder / "camera1/MarkPositionTable.xml"


def recording(path, cameras=(1, 2, 4), pulses=1, named=True):
    """Three buffers 2 ms apart, whose every pixel is 100 times the camera's number plus the frame's position."""
    lvpyio, buffers = pytest.importorskip("lvpyio"), []
    for k in range(3):
        frames = [(number, pulse) for number in cameras for pulse in range(pulses)]
        buffer = lvpyio.arrays_to_buffer([np.full((ROWS, COLUMNS), 100 * n + k * pulses + p, "u2") for n, p in frames])
        for frame, (number, pulse) in zip(buffer.frames, frames, strict=True):
            frame.attributes["AcqTimeSeries"] = f"{18040840 + 2000 * k} \u00b5s"
            frame.attributes["Acq.Time"] = np.array([[500.0 + 70 * pulse]])
            if named:
                frame.attributes["CameraName"] = f"{number}{'AB'[pulse] * (pulses - 1)}: Imager (64 x 48 pixel)"
        buffers.append(buffer)
    path.parent.mkdir(parents=True, exist_ok=True)
    lvpyio.write_set(buffers, str(path))


def assert_sees(camera, number, within):
    np.testing.assert_allclose(camera(tensor(PROBES.tolist())).detach(), pixels(number, PROBES), atol=within, rtol=0)
    assert camera.shape == (ROWS, COLUMNS)


def test_the_model_and_the_marks_give_the_same_cameras(tmp_path):
    models, marks = calibration(tmp_path)
    for view, number in enumerate(ANGLES):
        assert_sees(read_camera(models, view), number, 1e-9)
        assert_sees(read_camera(marks, view), number, NOISE)
    marks.unlink()
    with pytest.warns(QualityWarning, match="cannot be checked"):
        read_camera(models, 0)


def test_a_moved_origin_is_kept(tmp_path):
    with pytest.warns(QualityWarning, match="origin or axes were moved"):
        assert_sees(read_camera(calibration(tmp_path, moved=(6, 0, -4))[0], 1), 2, 1e-9)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('Ry="0.1"', 'Ry="0.13"', "camera 2 misses its marks by"),
        ('x="4" y="4.1"', 'x="400" y="410"', "misses its marks by"),
        ('Tz="300.0"', 'Tz="1e300"', "misses its marks by"),
        ("PinholeOpenCV", "Polynomial3rdOrder", "has the model 'Polynomial3rdOrder'.*MarkPositionTable.xml"),
        ("<PrincipalPoint", '<Refraction n="1.33"/><PrincipalPoint', "Refraction, whose meaning is not known"),
        ("<RadialDistortion ", '<RadialDistortion radialDistortionCoefficient3="1" ', "Coefficient3, whose meaning"),
        ('Value="0.01"', 'Value="0,01"', "line 6 has '0,01' for SensorPixelSizeMm"),
        ("<FitError", "<Fit", "has no FitError"),
        ('Identifier="4"', 'Identifier="3"', "camera 3 has no marks"),
        ("</Calibration>", "", "cut short"),
        ("<Calibration ", '<!DOCTYPE a [<!ENTITY b "c">]><Calibration ', "declares entities"),
    ],
)
def test_what_is_not_understood_is_refused(tmp_path, old, new, cause):
    models = calibration(tmp_path)[0]
    models.write_text(models.read_text().replace(old, new))
    with pytest.raises(InputError, match=rf"Calibration\.xml: .*{cause}"):
        read_camera(models, 0)


def test_a_fit_to_the_marks_is_held_to_the_stated_error(tmp_path):
    models, marks = calibration(tmp_path)
    chance, lines = np.random.default_rng(1), marks.read_text().split('<RawPos x="')
    for spread, outcome in ((0.3, pytest.warns(QualityWarning)), (4, pytest.raises(InputError))):
        rest = (line.split('"', 1) for line in lines[1:])
        marks.write_text(
            '<RawPos x="'.join([lines[0], *(f'{float(x) + chance.normal(0, spread)}"{r}' for x, r in rest)])
        )
        with outcome as caught, warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*target points")
            read_camera(marks, 0)
        assert "where DaVis states 0.02" in str(caught.value if spread > 1 else caught[-1].message)
    replace_in(models, "</CoordinateSystem>", "</CoordinateSystem><CoordinateSystem/>")
    with pytest.raises(InputError, match="coordinates of its own"):
        read_camera(marks, 0)


def opened(cli, folder, numbers=(1, 2, 4), frames=3, within=1e-9):
    status, log = cli("init", folder)
    assert status == 0, log
    found = load_experiment(folder)
    assert [[int(image.mean()) for image in found.images(k)] for k in range(len(found))] == [
        [100 * number + k for number in numbers] for k in range(frames)
    ]
    for camera, number in zip(found.cameras, numbers, strict=True):
        assert_sees(camera, number, within)
    assert found.volume.unit == "mm"
    return found, found.path.read_text(), log


def test_a_project_of_films(cli, tmp_path):
    calibration(tmp_path)
    recording(tmp_path / "Day 1/Run2", (1, 4))
    recording(tmp_path / "Day 1/Run2/Subtracted")
    recording(tmp_path / "Day 1/Run10", named=False)
    found, text, _ = opened(cli, tmp_path, (1, 4))
    assert (found.dt, found.double_frame) == (0.002, False) and "there is also Day 1/Run10.set\n" in text
    assert "does not name its cameras" in opened(cli, tmp_path / "Day 1/Run10")[1]


def test_a_project_of_double_frames(cli, tmp_path):
    calibration(tmp_path)
    recording(tmp_path / "Run", pulses=2)
    found = opened(cli, tmp_path, frames=6)[0]
    assert (found.dt, found.double_frame) == (70e-6, True)
    found.path.unlink()
    (tmp_path / "Run/Settings_Acquisition_Timing_{1}.xml").write_text(
        '<root><timespan value="0"/><aligner class="list"><item><aligner class="Acq::DoubleFrameAligner">'
        '<dt><timespan class="int64" value="65000000"/></dt></aligner></item></aligner></root>'
    )
    assert opened(cli, tmp_path, frames=6)[0].dt == 65e-6


@pytest.mark.parametrize("cause", ["Polynomial3rdOrder", "correction field"])
def test_the_marks_stand_in_for_a_model_that_is_not_read(cli, tmp_path, cause):
    models = calibration(tmp_path, "PinholeOpenCV" if " " in cause else cause)[0]
    if " " in cause:
        (models.parent / "Correction field").mkdir()
        (models.parent / "Correction field/B00001.vc7").touch()
    recording(tmp_path / "Run")
    _, text, log = opened(cli, tmp_path, within=NOISE)
    assert cause in log and "fitted to its marks instead" in log and 'MarkPositionTable.xml"  # CHECK' in text


def test_the_time_step_of_a_real_double_frame(real, cli, tmp_path):
    """Its own trace `Reference time dt 1` says 10,000 microseconds."""
    lvpyio = pytest.importorskip("lvpyio")
    frames = lvpyio.read_buffer(str(real / "formats/1camera.im7")).frames
    buffer = lvpyio.arrays_to_buffer([np.zeros((ROWS, COLUMNS), "u2")] * 4)
    for k, frame in enumerate(buffer.frames):
        own = frames[k % 2].attributes
        frame.attributes.update(own, CameraName=f"{1 + k // 2}{own['CameraName'][1:]}")
    lvpyio.write_set([buffer], str(tmp_path / "Run"))
    assert cli("init", tmp_path)[0] == 0
    found = tomllib.loads((tmp_path / "experiment.toml").read_text())
    assert found["timing"] == {"dt": 0.01, "double_frame": True}
    assert [camera["pages"] for camera in found["camera"]] == ["0:2", "2:4"]
