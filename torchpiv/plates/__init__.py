"""Pictures of a calibration plate to numbered marks and cameras."""

from torchpiv.plates.calibration import PlateCamera, calibrate_plate
from torchpiv.plates.description import Pictures, Plate
from torchpiv.plates.finding import shows_plate

__all__ = ["Pictures", "Plate", "PlateCamera", "calibrate_plate", "shows_plate"]
