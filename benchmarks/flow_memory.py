"""The peak memory of the sparse and the dense flow at full size, above that of the imported package.

Run it once more if it had kernels to compile. Two warps at each of the last two levels reach the peak of a whole run.
"""

import sys

from common import timed

PROGRAM = """
import warnings, torch, torchpiv
from torchpiv import Particles, Volume, estimate_flow
from torchpiv.flow import DenseSettings, DescriptorSettings
warnings.simplefilter("ignore")
if size := {size}:
    volume = Volume([0, 0, 0], size)
    first = volume.size * torch.rand(round(3.2e-4 * float(volume.size.prod())), 3)
    estimate_flow(Particles(first), Particles(first + 0.5), 1, volume, {method}(voxel=1, levels=2, warps=2))
"""

if __name__ == "__main__":
    runs = {"import": ("DescriptorSettings", None), "kernels loaded": ("DescriptorSettings", [40] * 3)}
    runs |= {"sparse": ("DescriptorSettings", [1024, 512, 352]), "dense": ("DenseSettings", [1024, 512, 352])}
    for name, (method, size) in runs.items():
        print(name, timed(sys.executable, "-c", PROGRAM.format(method=method, size=size))[0], flush=True)
