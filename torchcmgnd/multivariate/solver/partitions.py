"""Ways to divide standardised observations among components, from which the starts are made.

Memberships have the shape (series, starts, components, N). Only inner products of the observations
are used, so a rotation of them changes nothing.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .objective import Data

_LLOYD_STEPS = 8
_POOLED_STEPS = 24
# A satellite takes this share of the observations at its centre, and half as much where the squared
# distance is this fraction of its mean.
_SATELLITE_SHARE, _SATELLITE_REACH = 0.5, 0.05
_RIDGE = 1e-4  # keeps the pooled covariance invertible when clusters are far apart


def _drawn_rows(x: Tensor, chances: Tensor, levels: Tensor) -> Tensor:
    """Draw rows (series, starts, p), with ``chances`` (series, starts, N), at uniform levels."""
    running = chances.cumsum(-1)
    index = (running < levels[:, None] * running[..., -1:]).sum(-1)
    return x.mT.gather(1, index[..., None].expand(-1, -1, x.shape[1]))


def _squared_distances(x: Tensor, centres: Tensor) -> Tensor:
    """From centres (series, starts, p) to every observation."""
    own = centres.square().sum(-1, keepdim=True)
    return (x.square().sum(1, keepdim=True) - 2 * centres @ x + own).clamp_min(0)


def _inner(centres: Tensor, x: Tensor) -> Tensor:
    """Inner products of centres (series, starts, components, p) with every observation."""
    return (centres.flatten(1, 2) @ x).unflatten(1, centres.shape[1:3])


def means(data: Data, z: Tensor) -> tuple[Tensor, Tensor]:
    """Return the components' total weights (..., 1) and their centres (..., p)."""
    wz = z * data.w[:, None, None]
    mass = wz.sum(-1, keepdim=True) + torch.finfo(z.dtype).eps
    return mass, (wz.flatten(1, 2) @ data.x.mT).unflatten(1, z.shape[1:3]) / mass


def _nearest(x: Tensor, centres: Tensor) -> Tensor:
    closeness = _inner(centres, x) - centres.square().sum(-1, keepdim=True) / 2
    return (closeness == closeness.amax(2, keepdim=True)).to(x.dtype)


def around_drawn_rows(data: Data, levels: Tensor) -> Tensor:
    """Give each observation to the nearest of some drawn at ``levels`` (starts, components)."""
    weights = data.w[:, None].expand(-1, len(levels), -1)
    centres = [_drawn_rows(data.x, weights, level) for level in levels.unbind(1)]
    return _nearest(data.x, torch.stack(centres, 2))


def around_distant_rows(data: Data, levels: Tensor, tries: int) -> Tensor:
    """Draw as k-means++ does: each row is the best of ``tries``, given those before it.

    One try finds small clusters and outliers, and more find the large clusters more surely.
    """
    x, weights = data.x, data.w[:, None].expand(-1, len(levels), -1)
    first, *others = levels.unbind(1)
    centres = [_drawn_rows(x, weights, first)]
    gap = _squared_distances(x, centres[0])
    for level in others:
        rows = [_drawn_rows(x, weights * gap, (level + i / tries) % 1) for i in range(tries)]
        gaps = torch.stack([torch.minimum(gap, _squared_distances(x, row)) for row in rows])
        best = (weights * gaps).sum(-1, keepdim=True).argmin(0, keepdim=True)
        centres.append(torch.stack(rows).take_along_dim(best, 0)[0])
        gap = gaps.take_along_dim(best, 0)[0]
    return _nearest(x, torch.stack(centres, 2))


def k_means(data: Data, z: Tensor) -> Tensor:
    """Improve memberships by Lloyd's algorithm."""
    for _ in range(_LLOYD_STEPS):
        _, centres = means(data, z)
        z = _nearest(data.x, centres)
    return z


def pooled_normals(data: Data, z: Tensor) -> tuple[Tensor, Tensor]:
    """Improve memberships by EM for equally likely normals with one covariance, in whitened data.

    Whitening hides clusters from k-means, since it shrinks the directions that separate them. The
    covariance within them is the identity less that of their centres, so a small solve undoes it.

    Returns
    -------
    The memberships, and the log-determinant (series, starts) of the covariance within clusters.
    """
    identity = torch.eye(z.shape[2], dtype=z.dtype, device=z.device)
    for _ in range(_POOLED_STEPS):
        mass, centres = means(data, z)
        root = (mass / mass.sum(2, keepdim=True)).sqrt()
        scaled = root * centres
        within = torch.linalg.cholesky_ex((1 + _RIDGE) * identity - scaled @ scaled.mT).L
        half = torch.linalg.solve_triangular(within, scaled, upper=False)
        slopes = torch.linalg.solve_triangular(within.mT, half, upper=True) / root
        z = (_inner(slopes, data.x) - (slopes * centres).sum(-1, keepdim=True) / 2).softmax(2)
    return z, 2 * within.diagonal(0, -2, -1).log().sum(-1)


class _Parent(NamedTuple):
    """The component that a drawn observation lies nearest to, for each start."""

    chosen: Tensor  # (series, starts, components, 1) one for that component
    row: Tensor  # (series, starts, p)
    members: Tensor  # (series, starts, N)
    centre: Tensor  # (series, starts, p)
    size: Tensor  # (series, starts, 1)


def _parent(data: Data, z: Tensor, levels: Tensor) -> _Parent:
    mass, centres = means(data, z)
    row = _drawn_rows(data.x, data.w[:, None].expand(-1, len(levels), -1), levels)
    closest = (centres - row[:, :, None]).square().sum(-1).argmin(-1, keepdim=True)
    chosen = (closest == torch.arange(z.shape[2], device=z.device)).to(z.dtype)[..., None]
    members, centre, size = ((chosen * t).sum(2) for t in (z, centres, mass))
    return _Parent(chosen, row, members, centre, size)


def with_a_satellite(data: Data, z: Tensor, levels: Tensor) -> Tensor:
    """Add a small component around an observation drawn at ``levels``, inside an existing one."""
    parent = _parent(data, z, levels)
    squares = _squared_distances(data.x, parent.row)
    spread = (parent.members * data.w[:, None] * squares).sum(-1, keepdim=True) / parent.size
    nearness = 1 / (1 + squares / (_SATELLITE_REACH * spread + torch.finfo(z.dtype).eps))
    satellite = (_SATELLITE_SHARE * parent.members * nearness)[:, :, None]
    return torch.cat([z - parent.chosen * satellite, satellite], 2)


def with_a_halo(data: Data, z: Tensor, levels: Tensor, cuts: Tensor, along: Tensor) -> Tensor:
    """Add a component, made of the outer observations of an existing one.

    Parameters
    ----------
    levels : Tensor of shape (starts,)
        Uniform numbers. Each draws an observation, whose component is the one to divide.
    cuts : Tensor of shape (starts,)
        Where to divide, in standard deviations of the log-distance above its mean.
    along : Tensor of shape (starts,)
        Whether to measure only in the drawn observation's direction, which gives crossed scatters.
    """
    x, w, _ = data
    chosen, row, members, centre, size = _parent(data, z, levels)
    direction = row - centre
    projected = (direction @ x - (direction * centre).sum(-1, keepdim=True)).square()
    squares = torch.where(along[:, None], projected, _squared_distances(x, centre))
    far = (squares + torch.finfo(x.dtype).eps).log()
    share = members * w[:, None] / size
    far = far - (share * far).sum(-1, keepdim=True)
    halo = members * (far > cuts[:, None] * (share * far * far).sum(-1, keepdim=True).sqrt())
    return torch.cat([z - chosen * halo[:, :, None], halo[:, :, None]], 2)
