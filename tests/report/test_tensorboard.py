import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchpiv import measure
from torchpiv.report import TensorBoard
from torchpiv.synthetic import endpoint_error, errors_against, make_scene


@pytest.fixture(scope="module")
def small():
    return make_scene((64, 64, 48), 0.025, seed=8)


def read_back(folder):
    return EventAccumulator(str(folder), {"scalars": 0, "images": 0, "tensors": 0}).Reload()


@pytest.mark.slow
def test_tensorboard_holds_the_values_of_the_events(small, tmp_path):
    events = []
    with TensorBoard(tmp_path, {"note": "kept"}, errors_against(small)) as board:
        found = measure(*small.images, small.cameras, small.volume, callback=lambda e: (events.append(e), board(e)))
    log = read_back(tmp_path)
    for name in ("particles", "energy", "unexplained"):
        expected = [event.scalars[name] for event in events if event.stage == "particles"]
        assert [entry.value for entry in log.Scalars(f"particles/{name}")] == pytest.approx(expected)
    assert log.Scalars("result/endpoint_error")[0].value == pytest.approx(endpoint_error(found.field, small))
    assert log.Scalars("particles/undetected")[-1].value < 0.02
    assert {"residuals/camera 4", "result/w"} <= set(log.Tags()["images"])
    assert b"kept" in log.Tensors("settings/text_summary")[0].tensor_proto.string_val[0]


@pytest.mark.slow
def test_tensorboard_from_the_command_line(cli, small, tmp_path):
    options = "--method", "paper", "--set", "flow.levels=3", "--set", "flow.every_warp=true"
    options += "--tensorboard", tmp_path / "log"
    assert cli("run", small.save(tmp_path), "--out", tmp_path / "out", "--set", "particles.rounds=3", *options)[0] == 0
    log = read_back(tmp_path / "log")
    assert len(log.Scalars("particles/position_step")) == len(log.Scalars("particles/backtracks")) == 6
    for name in ("data", "primal_residual", "dual_residual", "divergence"):
        values = [entry.value for entry in log.Scalars(f"flow/{name}")]
        assert len(values) == 30 and 0 < values[-1] < values[0], name
