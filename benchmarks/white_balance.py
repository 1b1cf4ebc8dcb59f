"""How well AutoEnhance mends a wrong white balance, beside the grey-world rule.

    python benchmarks/white_balance.py [PHOTOS] [--edited FOLDER] [--model FILE]

The good PHOTOS are lit by other lights, in linear sRGB, and the results are compared with them by PSNR.
FOLDER has the subfolders `input` and `truth`, as an editor made them. For those pairs, a method's change of
warmth is correlated with the editor's.
"""

import argparse

import numpy as np
import torch
from common import exposure_groups, fidelity, photos_in, print_table
from scipy.stats import spearmanr
from skimage.color import rgb2xyz, xyz2rgb
from skimage.color.colorconv import rgb_from_xyz, xyz_from_rgb
from torch import Tensor

import enhtorch
from enhtorch.ops.rounding import to_bytes

# These are the lights' CIE 1931 chromaticities. Training simulates its lights in another way.
LIGHTS = {
    "halogen lamp, 3400 K": (0.4110, 0.3935),
    "fluorescent tube, F2": (0.3721, 0.3751),
    "low sun, 5000 K": (0.3451, 0.3516),
    "open shade, 10,000 K": (0.2807, 0.2884),
}


def relit(image: Tensor, x: float, y: float) -> Tensor:
    """Multiply the linear sRGB by the colour of a light whose luminance is 1."""
    light = rgb_from_xyz @ np.array([x / y, 1, (1 - x - y) / y])
    linear = rgb2xyz(image[0].permute(1, 2, 0).numpy()) @ rgb_from_xyz.T
    result = torch.from_numpy(xyz2rgb((linear * light) @ xyz_from_rgb.T))
    return to_bytes(result.float().permute(2, 0, 1)[None]) / 255


def grey_world(image: Tensor) -> Tensor:
    """Scale the channels to one mean."""
    return (image * image.mean() / image.mean((2, 3), keepdim=True)).clamp(0, 1)


def warmth(image: Tensor) -> float:
    """Return the logarithm of the mean red over the mean blue."""
    return float((image[:, 0].mean() / image[:, 2].mean()).log())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos", nargs="?")
    parser.add_argument("--edited")
    parser.add_argument("--model")
    options = parser.parse_args()
    methods = {"AutoEnhance": enhtorch.AutoEnhance(model=options.model), "grey world": grey_world}
    photos = photos_in(options.photos)
    sets = {name: [relit(photo, *light) for photo in photos] for name, light in LIGHTS.items()}
    rows = [
        [name]
        + [
            float(np.mean([fidelity(method(image), photo)[0] for image, photo in zip(images, photos)]))
            for method in (torch.clone, *methods.values())
        ]
        for name, images in (sets | {"no cast": photos}).items()
    ]
    print_table(["PSNR in dB", "input", *methods], rows, 1)
    if options.edited:
        pairs = exposure_groups(options.edited)
        pairs_as_shot = pairs.get("as shot") or pairs["all"]
        wanted = [warmth(truth) - warmth(image) for image, truth in pairs_as_shot]
        for name, method in methods.items():
            made = [warmth(method(image)) - warmth(image) for image, _ in pairs_as_shot]
            print(f"{name}: SRCC with the editor's change of warmth {spearmanr(made, wanted)[0]:.2f}")


if __name__ == "__main__":
    main()
