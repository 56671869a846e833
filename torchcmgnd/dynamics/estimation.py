"""Fits a dynamic model to samples, chunk by chunk, from given starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..data.batch import centre_and_spread, merged
from ..data.samples import Sample, padded
from ..data.ties import treat
from ..model.index_map import IndexMap
from ..model.parameters import LOC, SCALE, WEIGHT
from ..running import chunks
from ..running.options import Options
from ..running.runtime import Runtime
from ..solver.collapse import MIN_CORE
from ..status import Status, outcome
from ..torch_modes import to_numpy
from .ascent import climb
from .likelihood import Evaluation, Likelihood
from .paths import NU
from .recursion import Days, Recursion

DYNAMICS = ("alpha", "beta", "leverage")
START = (0.02, 0.97, 0.0)


def in_time_order(samples: Sequence[Sample], ties: str) -> tuple[np.ndarray, np.ndarray]:
    """Return values (NaN where missing) and weights, each (S, T), with ties treated as by `fit`."""
    x = padded([sample.values for sample in samples], np.nan)
    w = np.zeros_like(x)
    for row, sample in enumerate(samples):
        days = np.flatnonzero(sample.present)
        if len(days):
            x[row, days], w[row, days], _ = treat(*sample.observed(), ties)
    return x, w


def as_days(x: np.ndarray, w: np.ndarray, like: Tensor) -> Days:
    """Move series to a device; a missing day takes its series' first value, at no weight."""
    present = np.isfinite(x)
    first = np.take_along_axis(np.where(present, x, 0.0), present.argmax(1)[:, None], 1)
    values = like.new_tensor(np.where(present, x, first)), like.new_tensor(w * present)
    return Days(*values, torch.as_tensor(present, device=like.device))


@dataclass(frozen=True)
class Job:
    """What is fitted, how and where."""

    recursion: Recursion
    model: IndexMap
    options: Options
    device: torch.device
    dtype: torch.dtype

    def footprint(self, length: int) -> float:
        """Bytes that one series needs."""
        p = len(self.recursion.paths)
        return 8 * length * (8 + 5 * p * (4 * self.model.n_components + 3 * p))


class Panel:
    """Standardised series with their likelihood. Numbers are laid out as by `flatten`."""

    def __init__(self, job: Job, samples: Sequence[Sample]) -> None:
        # Missing days leave the state as it is, so they can be left out.
        packed = [Sample(sample.name, sample.observed()[0]) for sample in samples]
        x, self.w = in_time_order(packed, job.options.ties)
        rows = [merged(values[w > 0], w[w > 0]) for values, w in zip(x, self.w, strict=True)]
        self.centre, self.spread = np.array([centre_and_spread(*row) for row in rows]).T
        self.x, self.k = (x - self.centre[:, None]) / self.spread[:, None], job.model.n_components
        days = as_days(self.x, self.w, torch.zeros(0, dtype=job.dtype, device=job.device))
        self.likelihood = Likelihood(job.recursion, job.model, job.options.nu_penalty, days)
        self.table = job.model.table
        self.rows = torch.arange(len(samples), device=job.device)

    def point(self, numbers: np.ndarray) -> Tensor:
        levels, dynamics = unflatten(numbers, self.k)
        theta = self.table.standardize(levels, self.centre, self.spread)
        theta[:, WEIGHT] -= theta[:, WEIGHT, :1]
        dynamics = np.stack([dynamics[:, 0], np.arctanh(dynamics[:, 1]), dynamics[:, 2]], 1)
        return self.likelihood.days.x.new_tensor(flatten(theta, dynamics))

    def numbers(self, point: Tensor) -> np.ndarray:
        theta, dynamics = unflatten(to_numpy(point), self.k)
        levels = self.table.restore(theta, self.centre, self.spread)
        levels[:, WEIGHT] /= levels[:, WEIGHT].sum(-1, keepdims=True)
        dynamics[:, 1] = np.tanh(dynamics[:, 1])
        return flatten(levels, dynamics)

    def collapsed(self, end: Evaluation) -> np.ndarray:
        """Count the distinct observations in each component's core, as the static solver does."""
        likelihood = self.likelihood
        parameters = likelihood.recursion.parameters(
            likelihood.coefficients(end.point), end.path[..., :-1]
        )
        joint = likelihood.recursion.log_joint(parameters, likelihood.days.x)
        height = joint - (parameters[WEIGHT] / parameters[SCALE]).log()
        cores = to_numpy(joint.softmax(1) * (2 * height).exp()) * self.w[:, None]
        support = []
        for x, core in zip(np.nan_to_num(self.x), cores, strict=True):
            group = np.unique(x, return_inverse=True)[1]
            shares = np.array([np.bincount(group, own) for own in core])
            support.append((shares.sum(-1) ** 2 / ((shares**2).sum(-1) + 1e-300)).min())
        return np.array(support) < MIN_CORE


def flatten(levels: np.ndarray, dynamics: np.ndarray) -> np.ndarray:
    """Join levels (S, 4, K) with alpha, beta and leverage (S, 3, P), as (S, D)."""
    return np.concatenate([t.reshape(len(t), -1) for t in (levels, dynamics)], 1)


def unflatten(numbers: np.ndarray, k: int) -> tuple[np.ndarray, np.ndarray]:
    """Invert `flatten`."""
    n = len(numbers)
    return numbers[:, : 4 * k].reshape(n, 4, k), numbers[:, 4 * k :].reshape(n, 3, -1)


def _fit_chunk(job: Job, samples: list[Sample], start: np.ndarray) -> dict[str, np.ndarray]:
    panel, options, k = Panel(job, samples), job.options, job.model.n_components
    likelihood, point = panel.likelihood, panel.point(start)
    p, static = len(job.recursion.paths), point.clone()
    static[:, 4 * k : 4 * k + p] = static[:, -p:] = 0
    # Off the observation that it sits on, a location isn't held by that one cusp.
    nudge = torch.zeros_like(point[0]).index_fill(
        0, LOC * k + torch.arange(k, device=job.device), 3e-3
    )
    end, converged, steps = climb(
        likelihood, point + likelihood.reads @ nudge, panel.rows, options.tol, options.max_iter
    )

    # The static model is a special case, so no fit may end below it.
    floor = likelihood.evaluate(static, panel.rows).value
    behind = (
        ~(end.value >= floor) | torch.as_tensor(panel.collapsed(end), device=job.device)
    ).nonzero()[:, 0]
    if len(behind):
        again = climb(likelihood, static[behind], behind, options.tol, options.max_iter)
        for target, source in zip((*end, converged, steps), (*again[0], *again[1:]), strict=True):
            target[behind] = source

    end = likelihood.evaluate(end.point, panel.rows, end.path)
    on_bound = ((end.point <= likelihood.lower) | (end.point >= likelihood.upper)) & likelihood.free
    shape_at_bound = to_numpy(on_bound[:, NU * k : 4 * k].any(-1))
    jacobian = panel.w.sum(-1) * np.log(panel.spread)
    return {
        "numbers": panel.numbers(end.point),
        "state": to_numpy(end.path[..., -1]),
        "log_likelihood": to_numpy(end.value + likelihood.cost(end.point)) - jacobian,
        "n_iter": to_numpy(steps),
        "status": outcome(panel.collapsed(end), to_numpy(converged), shape_at_bound),
    }


def estimate_dynamic(
    job: Job, samples: Sequence[Sample], start: np.ndarray, runtime: Runtime
) -> dict[str, np.ndarray]:
    """Fit each sample whose row of ``start`` (S, D) is finite; the others are left as failed."""
    n, rows = len(samples), np.flatnonzero(np.isfinite(start).all(1)).tolist()
    result = {
        "numbers": np.full_like(start, np.nan),
        "state": np.full((n, len(job.recursion.paths)), np.nan),
        "log_likelihood": np.full(n, np.nan),
        "n_iter": np.zeros(n, dtype=np.int64),
        "status": np.array([Status.FAILED] * n, dtype=object),
    }
    pieces = chunks.cut(samples, rows, job.footprint, runtime)
    for own, part in chunks.run(
        partial(_fit_chunk, job), samples, pieces, start.__getitem__, runtime
    ):
        good = np.isfinite(part["log_likelihood"] + part["numbers"].sum(1) + part["state"].sum(1))
        for name, array in result.items():
            array[np.array(own)[good]] = part[name][good]
    return result
