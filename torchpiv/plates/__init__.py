"""Pictures of a calibration plate to numbered marks and cameras."""

from torchpiv.plates.finding import shows_plate

__all__ = ["shows_plate"]
