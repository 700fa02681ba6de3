import base64
import io
import re

import numpy as np
import torch
from PIL import Image

from torchpiv.report.figures import DIVERGING, picture


def test_a_picture_has_the_colours_of_its_bar_and_grey_for_nan():
    values = torch.tensor([[-9.0, 0.0], [-2.0, torch.inf], [1.0, torch.nan]]).T
    (data,) = re.findall(r'base64,([^"]+)', picture(values, -2, 2, DIVERGING, ""))
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(data))).convert("RGB"))
    low, _, middle, upper, high = (list(bytes.fromhex(colour[1:])) for colour in DIVERGING)
    np.testing.assert_allclose(pixels, [[low, low, upper], [middle, high, [160] * 3]], atol=1)
