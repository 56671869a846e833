"""A whole distribution from a log-density alone, by quadrature."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .functional import anywhere
from .location_scale import LocationScale, central_from_raw
from .quadrature import Integrand, Peak, find_peak
from .tensors import as_tensors

_BLOCK = 1024  # integrals taken at a time, to bound memory and stay in the cache
# Cells on each side of the mode in a table for draws. The fine table's cdf is good to 1e-7 for a
# smooth density. The coarse one's is good to 1e-4, and serves when many tables are needed.
_FINE_CELLS, _COARSE_CELLS, _MAX_FINE_TABLES = 1024, 64, 256
# A quantile is bracketed by steps from the mode, each this many times as long as the last.
_BRACKET_GROWTH, _MAX_BRACKET_STEPS = 8, 100


class FromDensity(LocationScale):
    """Location-scale distribution whose tails, moments and draws are computed numerically.

    Parameters
    ----------
    log_density : callable
        ``log_density(z, nu)`` of the standard member: positive on the whole line, and smooth
        except perhaps at zero. It may be skewed, narrow or wide, and peak far from zero, but must
        not have a second narrow peak far from the first. For shapes other than one positive
        ``nu``, use `with_shapes`.
    loc, scale, nu : float or Tensor
        Parameters, broadcast together to ``batch_shape``.
    """

    def __init__(
        self,
        log_density: Callable[..., Tensor],
        loc: Any,
        scale: Any,
        nu: Any,
        validate_args: bool | None = None,
    ) -> None:
        self.log_density = log_density
        super().__init__(loc, scale, nu, validate_args)

    @classmethod
    def with_shapes(
        cls,
        log_density: Callable[..., Tensor],
        loc: Any,
        scale: Any,
        shapes: Mapping[str, Any],
        validate_args: bool | None = None,
    ) -> "FromDensity":
        """Return the distribution of a density with any number of shapes, of any sign.

        Parameters
        ----------
        log_density : callable
            ``log_density(z, *shapes)`` of the standard member.
        loc, scale : float or Tensor
            Broadcast with the shapes to ``batch_shape``.
        shapes : mapping of str to float or Tensor
            The shapes by name, in the order in which ``log_density`` takes them.
        validate_args : bool, optional
            Whether to check parameters and values, as in ``torch.distributions``.

        Examples
        --------
        >>> def gumbel(z, shift):
        ...     return shift - z - torch.exp(shift - z)
        >>> FromDensity.with_shapes(gumbel, 0.0, 1.0, {"shift": -3.0}).cdf(-3.0)
        tensor(0.3679)
        """
        new = cls.__new__(cls)
        new.log_density = log_density
        new.loc, new.scale, *values = as_tensors(loc, scale, *shapes.values())
        new._declare_shapes(shapes)
        new._set_shapes(values)
        new.arg_constraints = {
            "loc": constraints.real,
            "scale": constraints.positive,
            **dict.fromkeys(new._shape_attributes.values(), constraints.real),
        }
        Distribution.__init__(new, new.loc.shape, validate_args=validate_args)
        return new

    def _log_density(self, z: Tensor) -> Tensor:
        return self.log_density(z, *self.shapes.values())

    def _peak(self) -> Peak:
        return find_peak(self.log_density, list(self.shapes.values()), self.loc.detach())

    def _integrate(
        self, rule: Callable[[Integrand, Tensor], Tensor], z: Tensor, peak: Peak, power: int = 0
    ) -> Tensor:
        """Apply ``rule`` to the integrand and limit of every element, a block at a time."""
        shapes = list(self.shapes.values())
        farthest = torch.finfo(z.dtype).max ** 0.4  # its square leaves room for the nodes beyond
        columns = torch.broadcast_tensors(
            z.clamp(-farthest, farthest), peak.mode, peak.left_width, peak.right_width, *shapes
        )
        blocks = zip(*(c.reshape(-1, 1).to(z.dtype).split(_BLOCK) for c in columns), strict=True)
        parts = [
            rule(Integrand(self.log_density, own, Peak(mode, left, right), power), limit)
            for limit, mode, left, right, *own in blocks
        ]
        integral = torch.cat(parts).reshape(columns[0].shape)
        for given in (z, *shapes):
            integral = torch.where(given.isnan(), torch.nan, integral)
        return integral

    def _about_mode(self, peak: Peak, power: int) -> Tensor:
        return self._integrate(_whole_line, peak.mode, peak, power)

    def total_mass(self) -> Tensor:
        """Return the integral of the density, which should be one."""
        return self._about_mode(self._peak(), 0)

    def _tails(self, z: Tensor, peak: Peak) -> tuple[Tensor, Tensor]:
        outer, left = self._integrate(_outer_tail, z, peak), z < peak.mode
        return torch.where(left, outer, 1 - outer), torch.where(left, 1 - outer, outer)

    def _cdf(self, z: Tensor) -> Tensor:
        below, _ = self._tails(z, self._peak())
        return below

    def _survival(self, z: Tensor) -> Tensor:
        _, above = self._tails(z, self._peak())
        return above

    def _both_tails(self, value: Tensor) -> tuple[Tensor, Tensor]:
        return self._tails(self._standardize(value), self._peak())

    def _partial_mean(self, z: Tensor) -> Tensor:
        peak = self._peak()
        below, _ = self._tails(z, peak)
        return peak.mode * below + self._integrate(_up_to, z, peak, power=1)

    def _moment(self, order: int) -> Tensor:
        peak = self._peak()
        if order == 1:
            return peak.mode + self._about_mode(peak, 1)
        return central_from_raw(cache(lambda power: self._about_mode(peak, power)), order)

    def _quantile(self, p: Tensor) -> Tensor:
        peak = self._peak()
        p, mode = torch.broadcast_tensors(p, peak.mode)
        below, _ = self._tails(peak.mode, peak)
        leftwards = p < below
        near, reach = mode, torch.where(leftwards, -peak.left_width, peak.right_width)
        for _ in range(_MAX_BRACKET_STEPS):
            below, above = self._tails(mode + reach, peak)
            short = torch.where(leftwards, below > p, above > 1 - p)
            if not anywhere(short):
                break
            near = torch.where(short, mode + reach, near)
            reach = torch.where(short, _BRACKET_GROWTH * reach, reach)
        ends = self.loc + self.scale * torch.stack([near, mode + reach])
        return self._root(p, ends.amin(0), ends.amax(0))

    def _draw(self, shape: torch.Size, generator: torch.Generator | None) -> Tensor:
        """Invert one table of the cdf for each distinct set of shapes."""
        p = self._uniform(shape, generator).reshape(-1)
        shapes = [s.reshape(-1) for s in self.shapes.values()]
        kinds, examples = _distinct(shapes, self.loc.reshape(-1))
        kinds = kinds.reshape(self.loc.shape).expand(shape).reshape(-1)
        n_cells = _FINE_CELLS if len(examples) <= _MAX_FINE_TABLES else _COARSE_CELLS
        draws = torch.empty_like(p)
        for first in range(0, len(examples), _BLOCK):
            chosen = examples[first : first + _BLOCK, None]
            own = [s[chosen] for s in shapes]
            peak = find_peak(self.log_density, own, chosen.to(p.dtype))
            mine = ((kinds >= first) & (kinds < first + _BLOCK)).nonzero()[:, 0]
            density = Integrand(self.log_density, own, peak)
            draws[mine] = density.invert(kinds[mine] - first, p[mine], n_cells)
        return draws.reshape(shape)


def _outer_tail(integrand: Integrand, z: Tensor) -> Tensor:
    """Integrate from ``z`` away from the mode."""
    side = torch.where(z < integrand.peak.mode, -1, 1).to(z.dtype)
    return integrand.tail(z.detach(), side) - side * integrand.limit_term(z)


def _up_to(integrand: Integrand, z: Tensor) -> Tensor:
    """Integrate from minus infinity to ``z``, never as a difference: the far side may dwarf it."""
    end, mode = z.detach(), integrand.peak.mode
    left = integrand.tail(torch.minimum(end, mode), -torch.ones_like(end))
    return left + integrand.from_mode(torch.maximum(end, mode)) + integrand.limit_term(z)


def _whole_line(integrand: Integrand, mode: Tensor) -> Tensor:
    right = torch.ones_like(mode)
    return integrand.tail(mode, -right) + integrand.tail(mode, right)


def _distinct(columns: Sequence[Tensor], like: Tensor) -> tuple[Tensor, Tensor]:
    """Number the distinct rows; return each row's number, and one row that has each number."""
    kinds = torch.zeros_like(like, dtype=torch.long)
    for column in columns:
        values, codes = column.nan_to_num(torch.inf).unique(return_inverse=True)
        _, kinds = (kinds * len(values) + codes).unique(return_inverse=True)
    examples = kinds.new_zeros(int(kinds.max()) + 1 if len(kinds) else 0)
    examples[kinds] = torch.arange(len(kinds), device=kinds.device)
    return kinds, examples
