"""The U-Net. It runs along time, with the frequencies as channels, which on a CPU learns more in a minute than 2-D."""

from itertools import pairwise

import torch
from torch import Tensor, nn
from torch.nn import functional

_FEATURES = 5  # of each bin; two of them lie between bins, and one more is for the gaps
_FLOOR = 1e-12  # (m/s)², far below any GNSS noise
_USUAL_LEVEL = -11.0  # the logarithm of a bin's power in noise
_MOST = 1.1  # of the mask, so that it can reach 1


class _Convolution(nn.Module):
    """Of (N, C, 1, T), whose channels lie last in memory. The weight is a matrix, as Muon wants it."""

    def __init__(self, inputs: int, outputs: int, taps: int = 1, *, stride: int = 1, at_zero: bool = False) -> None:
        super().__init__()
        self.taps, self.stride, self.linear = taps, stride, nn.Linear(taps * inputs, outputs)
        if at_zero:
            nn.init.zeros_(self.linear.weight)

    def forward(self, values: Tensor) -> Tensor:
        weight = torch.unflatten(self.linear.weight, 1, (1, self.taps, -1)).permute(0, 3, 1, 2)
        return functional.conv2d(values, weight, self.linear.bias, (1, self.stride), (0, self.taps // 2))


class _Residual(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.change = nn.Sequential(_Convolution(width, width, 3), nn.SiLU(), _Convolution(width, width, at_zero=True))

    def forward(self, values: Tensor) -> Tensor:
        changed: Tensor = values + self.change(values)
        return changed


class Network(nn.Module):
    def __init__(self, bins: int, width: int) -> None:
        super().__init__()
        widths = [width, width, 3 * width // 2, 3 * width // 2]
        self.enter = nn.Sequential(_Convolution(_FEATURES * bins - 1, width), nn.SiLU(), _Residual(width))
        self.down = nn.ModuleList(
            nn.Sequential(_Convolution(upper, lower, 3, stride=2), nn.SiLU(), _Residual(lower))
            for upper, lower in pairwise(widths)
        )
        self.overall = _Convolution(widths[-1], widths[-1])
        self.up = nn.ModuleList(_Convolution(lower, upper) for lower, upper in pairwise(widths[::-1]))
        self.merge = nn.ModuleList(_Residual(upper) for upper in widths[-2::-1])
        self.leave = _Convolution(width, 2 * bins + 1, at_zero=True)

    def forward(self, spectra: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
        """As `Masker.masks`, but with the log-odds of motion."""
        features, loudness = _features(spectra, present)
        values, skipped = self.enter(features.contiguous(memory_format=torch.channels_last)), []
        for down in self.down:
            skipped.append(values)
            values = down(values)
        values = values + self.overall(values.mean(3, keepdim=True))
        for up, merge, across in zip(self.up, self.merge, reversed(skipped), strict=True):
            values = merge(across + functional.interpolate(up(values), scale_factor=(1, 2))[..., : across.shape[3]])
        bins = spectra.shape[2]
        level, slope, motion = self.leave(values)[:, :, 0].float().split([bins, bins, 1], dim=1)
        # Untrained, this is already a soft threshold on each bin's own loudness.
        return _MOST * torch.sigmoid(level + slope * loudness + 2 * loudness - 1.4), motion[:, 0]


def _features(spectra: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """None changes with the window's sign. The turn of phase from bin to bin tells where in a segment its energy is."""
    # A clamp, since the exporter drops the sum with so small a number as if it were zero.
    power, share = spectra.square().sum(1).clamp(min=_FLOOR), present[:, None]
    levels, weights = torch.log(power / (share + 0.01)), share.square() + 1e-6
    usual = (levels * weights).sum(2, keepdim=True) / weights.sum(2, keepdim=True)
    size = 0.7 * torch.log(1 + 0.3 * power * torch.exp(-usual))
    real, imaginary = (spectra * (torch.rsqrt(power) * size)[:, None]).unbind(1)
    scale = 2 / (size[:, 1:] + size[:, :-1] + 0.1)
    along = (real[:, 1:] * real[:, :-1] + imaginary[:, 1:] * imaginary[:, :-1]) * scale
    across = (imaginary[:, 1:] * real[:, :-1] - real[:, 1:] * imaginary[:, :-1]) * scale
    relative, absolute = 0.3 * (levels - usual).clamp(-3, 8) * share, ((usual - _USUAL_LEVEL) / 4).expand_as(size)
    return torch.cat([size - 0.3, relative, absolute, along, across, share], 1)[:, :, None], size - 0.3
