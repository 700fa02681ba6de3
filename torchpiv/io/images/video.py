"""AVI, MP4 and other videos, through PyAV."""

from bisect import bisect_right
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torchpiv.io.images.film import ImageFile, Turn, check_size, library, once_for_each_file


class _Index(NamedTuple):
    """Each frame's time stamp in ticks of `tick` seconds, ascending, and the frames from which decoding can start.

    There are no such `keys` where the container does not say in which order frames are shown.
    """

    stamps: list[int]
    tick: float
    keys: list[int]
    quarters: int


@contextmanager
def _stream(path: Path) -> Iterator[tuple[Any, Any]]:
    # From an open file, so that no name is taken for a pattern or an address.
    with path.open("rb") as file, library("av", "video", path).open(file) as container:
        if not container.streams.video:
            raise ValueError("it has no video stream")
        yield container, container.streams.video[0]


@once_for_each_file
def _index(path: Path) -> _Index:
    with _stream(path) as (container, stream):
        packets = [(p.pts, p.dts, p.is_keyframe) for p in container.demux(stream) if p.size and not p.is_discard]
        check_size(path, stream.height, stream.width, len(packets))
        reordered = container.format.name == "avi" and stream.codec_context.has_b_frames
        tick, timed = float(stream.time_base), not reordered and all(pts is not None for pts, _, _ in packets)
    with _stream(path) as (container, stream):
        quarters = round(next(container.decode(stream)).rotation / 90) % 4
    if not timed:
        return _Index([k if dts is None else dts for k, (_, dts, _) in enumerate(packets)], tick, [], quarters)
    stamps = sorted(pts for pts, _, _ in packets)
    return _Index(stamps, tick, sorted(bisect_right(stamps, pts) - 1 for pts, _, key in packets if key), quarters)


def _values(frame: Any) -> np.ndarray:
    """A frame's brightness, or its colours where it stores those, at the depth that it has."""
    layout = frame.format
    deep = max(component.bits for component in layout.components) > 8
    if layout.is_rgb or layout.has_palette:
        return frame.to_ndarray(format="rgb48le" if deep else "rgb24")
    return frame.to_ndarray(format="gray16le" if deep else "gray")


def _decode(path: Path, index: _Index, page: int) -> np.ndarray:
    keys, wanted = index.keys[: bisect_right(index.keys, page)], index.stamps[page]
    for key in [key for key in keys[:-3:-1] if key] + [0]:  # a seek may land late, and then the one before is tried
        with _stream(path) as (container, stream):
            if key:
                container.seek(index.stamps[key], stream=stream)
            for count, frame in enumerate(container.decode(stream)):
                if frame.pts == wanted if key else count == page:
                    return _values(frame)
                if key and (frame.pts is None or frame.pts > wanted):
                    break
    raise ValueError(f"it ends before frame {page}")


@contextmanager
def open_video(path: Path) -> Iterator[ImageFile]:
    """The first video stream."""
    index = _index(path)
    yield ImageFile(
        len(index.stamps),
        lambda page: _decode(path, index, page),
        lambda: [stamp * index.tick for stamp in index.stamps],
        turn=Turn(quarters=index.quarters),
    )
