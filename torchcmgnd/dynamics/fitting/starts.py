"""Where the search for a dynamic model begins."""

from typing import NamedTuple

import numpy as np
import scipy
import torch
from torch import Tensor

from ...model.parameters import LEVELS, SCALE, Values
from ...torch_modes import to_numpy
from ..model import filters
from ..model.paths import FAST, SLOW
from .coordinates import ScoreCoordinates
from .likelihood import Likelihood


class _Start(NamedTuple):
    alpha: float
    beta: float


# Round figures of the size that daily returns give. Other parameters move far less than a scale.
_STARTS = {"": _Start(0.02, 0.97), SLOW: _Start(0.015, 0.99), FAST: _Start(0.01, 0.9)}
_SHARE_OF_A_SCALES_RESPONSE = 0.1
# A response of zero leaves the persistence without a gradient, so the search can't cross from one
# kind of memory to another. The usual start competes with a short and two alternating ones.
PERSISTENCES = (_STARTS[""].beta, 0.5, -0.5, -0.9)
_LEAST_EVIDENCE = 2.0  # in standard errors, for a start at another persistence


def cold_start(coordinates: ScoreCoordinates, levels: np.ndarray) -> Values:
    """Add typical dynamics, or any fixed ones, to a static fit's parameters (S, R, K)."""
    paths, flat = coordinates.recursion.paths, np.zeros((len(levels), coordinates.size))
    alpha, beta = np.array([_STARTS[path.timescale] for path in paths]).T
    alpha *= [1.0 if path.row == SCALE else _SHARE_OF_A_SCALES_RESPONSE for path in paths]
    flat[:, coordinates.places["alpha"]], flat[:, coordinates.places["beta"]] = alpha, beta
    values = coordinates.unflatten(np.where(np.isnan(coordinates.fixed), flat, coordinates.fixed))
    return {**values, LEVELS: levels}


def at_rest(likelihood: Likelihood, point: Tensor) -> Tensor:
    """Return the points with no response to anything: the static model."""
    places = likelihood.coordinates.places
    responses = np.concatenate([places[name].ravel() for name in ("alpha", "leverage", "gamma")])
    resting = point * likelihood.tensor(~likelihood.coordinates.matrix[responses].any(0))
    return resting.clamp(likelihood.lower, likelihood.upper)


class Survey(NamedTuple):
    """What the static model's scores say."""

    objective: Tensor  # (S,) of the static model
    evidence: np.ndarray  # (S, P, persistences) for a response at each, in standard errors


def survey(likelihood: Likelihood, point: Tensor) -> Survey:
    """Test each persistence by the autocorrelations of the scores, as a score test does.

    ``evidence = sqrt(T * (1 - beta^2)) * sum over j of beta^(j - 1) * autocorrelation[j]``
    """
    recursion, days, rows = likelihood.recursion, likelihood.days, likelihood.rows
    c, state = likelihood.coefficients(point, rows), likelihood.zero_path(len(rows))[..., 1:]
    totals, responses = [], []
    for tile in filters.tiles(recursion, days):
        own, own_days = c.take(tile), days.take(tile)
        news = recursion.news(own, state[tile], recursion.unshifted(own, own_days), False)
        totals.append((own_days.w * news.log_density.detach()).sum(-1, dtype=point.dtype))
        responses.append(news.response.detach())
    fresh = to_numpy(days.fresh * days.present)[:, None]
    response, counts = to_numpy(torch.cat(responses)), fresh.sum(-1, keepdims=True)
    response = (response - (response * fresh).sum(-1, keepdims=True) / counts) * fresh
    n = response.shape[-1]
    size = scipy.fft.next_fast_len(2 * n, real=True)
    covariances = scipy.fft.irfft(np.abs(scipy.fft.rfft(response, size)) ** 2, size)
    betas = np.array(PERSISTENCES)
    decay = betas ** np.arange(n - 1)[:, None] * np.sqrt(1 - betas**2)
    evidence = covariances[..., 1:n] / covariances[..., :1] @ decay * np.sqrt(counts)
    return Survey(torch.cat(totals) - likelihood.cost(point, rows), np.nan_to_num(evidence))


def at_likeliest_persistence(
    coordinates: ScoreCoordinates, point: np.ndarray, evidence: np.ndarray
) -> np.ndarray:
    """Move each path of one timescale to another persistence, where the evidence is clear."""
    choice = evidence.argmax(-1)
    one_timescale = np.array([not path.timescale for path in coordinates.recursion.paths])
    moves = (choice > 0) & (evidence.max(-1) > _LEAST_EVIDENCE) & one_timescale
    columns = coordinates.matrix[coordinates.places["beta"]]  # (P, D), a single one unless fixed
    return np.where(moves @ columns > 0, np.arctanh(PERSISTENCES)[choice] @ columns, point)
