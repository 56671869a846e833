"""Runs the recursion over a whole series: in parallel in time, or by a plain loop.

A path of states has shape (S, P, T + 1): one for each day, and one for the day after.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..model.autodiff import grad
from .recursion import STATE_BOUND, Coefficients, Days, Recursion

MAX_SWEEPS = 40


def _product(a: Tensor, b: Tensor) -> Tensor:
    return a * b if a.shape[1] == 1 else (a[:, :, :, None] * b[:, None]).sum(2)


def scan(a: Tensor, b: Tensor) -> Tensor:
    """Solve ``h[t] = a[t] @ h[t - 1] + b[t]`` from zero, in linear work and logarithmic depth.

    ``a`` is (S, P, P, T), and ``b`` and the result are (S, P, C, T).
    """
    n = b.shape[-1]
    if n < 2:
        return b
    if n % 2:
        a, b = pad(a, (0, 1)), pad(b, (0, 1))
    a_even, a_odd, b_even, b_odd = a[..., ::2], a[..., 1::2], b[..., ::2], b[..., 1::2]
    odd = scan(_product(a_odd, a_even), _product(a_odd, b_even) + b_odd)
    even = _product(a_even, pad(odd[..., :-1], (1, 0))) + b_even
    return torch.stack([even, odd], -1).flatten(-2)[..., :n]


def looped(recursion: Recursion, c: Coefficients, days: Days, first: Tensor) -> Tensor:
    """Filter one day at a time from the state ``first``, of shape (S, P, 1)."""
    states, tracked = [first], any(t.requires_grad for t in c)
    for t in range(days.x.shape[1]):
        day = days.take(slice(None), slice(t, t + 1))
        _, following = recursion.step(c, states[-1], day, tracked)
        states.append(following if tracked else following.detach())
    return torch.cat(states, -1)


def _newton_step(recursion: Recursion, c: Coefficients, days: Days, path: Tensor) -> Tensor:
    """Return the change that makes ``path`` obey the linearised recursion."""
    state = path[..., :-1].detach().requires_grad_()
    following = recursion.step(c, state, days)[1]
    slopes = torch.stack([grad(one, [state])[0] for one in following.unbind(1)], 1)
    residual = following - path[..., 1:]
    residual = residual if any(t.requires_grad for t in c) else residual.detach()
    return pad(scan(slopes, residual[:, :, None])[:, :, 0], (1, 0))


def settle(
    recursion: Recursion, c: Coefficients, days: Days, guess: Tensor, tol: float
) -> tuple[Tensor, Tensor]:
    """Apply Newton's method to the whole path; also return the rows that have not settled."""
    c, path = Coefficients(*(t.detach() for t in c)), guess.clone()
    rows = torch.arange(len(path), device=path.device)
    for _ in range(MAX_SWEEPS):
        change = _newton_step(recursion, c.take(rows), days.take(rows), path[rows])
        # Far from the solution the linearised recursion can explode.
        moved = path[rows] + change.nan_to_num(0.0).clamp(-2, 2)
        path[rows] = moved.clamp(-STATE_BOUND, STATE_BOUND)
        rows = rows[~(change.abs().amax((1, 2)) < tol)]
        if len(rows) == 0:
            break
    return path, rows


def parallel(recursion: Recursion, c: Coefficients, days: Days, first: Tensor) -> Tensor:
    """Filter all days at once, and by the loop where that fails. First derivatives are exact."""
    guess = pad(first, (0, days.x.shape[1]))
    path, unsettled = settle(recursion, c, days, guess, torch.finfo(first.dtype).eps ** 0.5)
    if any(t.requires_grad for t in c):
        # At the solution a Newton step has length zero, but the derivatives of the solution.
        settled = torch.ones_like(first[:, 0, 0], dtype=torch.bool).index_fill(0, unsettled, False)
        rows = settled.nonzero()[:, 0]
        path = path.index_add(
            0, rows, _newton_step(recursion, c.take(rows), days.take(rows), path[rows])
        )
    if len(unsettled):
        exact = looped(recursion, c.take(unsettled), days.take(unsettled), first[unsettled])
        path = path.index_copy(0, unsettled, exact)
    return path
