"""The structural similarity of two images (Wang et al., 2004), for scores and for losses."""

import torch
from torch import Tensor
from torch.nn import functional

WINDOW, _SIGMA = 11, 1.5  # the Gaussian window's side and width, in pixels
# MS-SSIM's exponent for each scale, from the finest (Wang, Simoncelli and Bovik, 2003).
_EXPONENTS = (0.0448, 0.2856, 0.3001, 0.2363, 0.1333)


def ssim(a: Tensor, b: Tensor, span: float) -> Tensor:
    """The mean SSIM of two images whose values can differ by `span`."""
    luminance, structure = _factors(a, b, span, WINDOW)
    return (luminance * structure).mean()


def ms_ssim(a: Tensor, b: Tensor, span: float) -> Tensor:
    """The mean MS-SSIM of two batches of images. A small image has fewer than five scales."""
    side = min(WINDOW, *a.shape[-2:])
    scales = min(len(_EXPONENTS), (min(a.shape[-2:]) // side).bit_length())
    product = a.new_ones(len(a))
    for scale, exponent in enumerate(_EXPONENTS[:scales]):
        luminance, structure = _factors(a, b, span, side)
        alike = luminance * structure if scale == scales - 1 else structure
        product = product * alike.mean((1, 2, 3)).clamp(min=1e-6) ** exponent
        a, b = functional.avg_pool2d(a, 2), functional.avg_pool2d(b, 2)
    return product.mean()


def _factors(a: Tensor, b: Tensor, span: float, side: int) -> tuple[Tensor, Tensor]:
    """The maps of luminance and of structure, wherever the window is inside the image."""
    offsets = torch.arange(side, dtype=a.dtype, device=a.device) - (side - 1) / 2
    taps = functional.softmax(-(offsets**2) / (2 * _SIGMA**2), dim=0)
    moments = torch.stack([a, b, a * a + b * b, a * b])
    for axis in (-2, -1):
        length = moments.shape[axis] - side + 1
        total = torch.zeros_like(moments.narrow(axis, 0, length))
        for shift, tap in enumerate(taps):
            total.addcmul_(moments.narrow(axis, shift, length), tap)
        moments = total
    mean_a, mean_b, squares, product = moments
    c1, c2 = (0.01 * span) ** 2, (0.03 * span) ** 2
    luminance = (2 * mean_a * mean_b + c1) / (mean_a**2 + mean_b**2 + c1)
    covariance, variances = product - mean_a * mean_b, squares - mean_a**2 - mean_b**2
    return luminance, (2 * covariance + c2) / (variances + c2)
