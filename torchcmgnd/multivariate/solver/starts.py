"""Starting points: separated clusters, and components that share a centre.

Random numbers are drawn once and shared by all data sets, so a fit doesn't depend on its
neighbours. Each start has a stream of its own, so asking for more keeps the earlier ones.
"""

import math
from collections import Counter
from enum import Enum
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...model.index_map import IndexMap
from ...model.parameters import LOC, SCALE
from ...model.relabelling import placements
from ...solver.batches import choose, each, join
from ...solver.objective import tile_size
from . import partitions
from .assessment import assess
from .objective import Objective
from .space import Mixtures, Problems, cholesky, unit_determinant

_STARTS_PER_LOCATION, _STARTS_PER_FURTHER_COMPONENT = 12, 4
_POOLED_TRIES = 6  # each is far cheaper than a climb, and few of them find the clusters
_GREEDY_TRIES = 4  # for each centre of k-means++, about as many as scikit-learn takes
_MAX_ORDERS = 24  # ways tried to hand a start's components to a model's roles
_PRIOR_ROWS = 2.0  # of the pooled covariance in each component's, which keeps it positive definite
_FIRST_CUTS = (0.8, -0.3, 1.8, 0.3)  # of `partitions.with_a_halo`; later ones are drawn
_CUT_RANGE = (-1.2, 2.0)
# Under a tied scale, radii can differ only through the shapes. These limit how far shapes move.
_LEAST_DRIFT, _MAX_SHAPE_SHIFT = 0.5, 0.7
_TILES_AT_ONCE = 8  # the memory that a group of starts may take while it is made


class Clustering(Enum):
    """How a start finds its clusters."""

    K_MEANS = "k-means++"
    POOLED = "normals with one covariance"
    DRAWN = "the nearest of some drawn rows"
    COLUMNS = "greedy k-means++ on rows that are not whitened"


class Recipe(NamedTuple):
    """A kind of start. Components beyond its clusters are halos around them, or satellites."""

    n_clusters: int
    clustering: Clustering
    satellites: bool = False


def default_count(model: IndexMap) -> int:
    """Give more starts to models with more locations, which have more optima."""
    k, locations = model.n_components, len(set(model.groups[LOC]))
    if k == 1:
        return 1
    return _STARTS_PER_LOCATION * locations + _STARTS_PER_FURTHER_COMPONENT * (k - locations)


def recipes(model: IndexMap, structure: str, count: int, by_columns: bool) -> list[Recipe]:
    """List the kinds of a model's starts, those most often useful first."""
    locations = len(set(model.groups[LOC]))
    if locations == 1:
        return [Recipe(1, Clustering.DRAWN)] * count
    thorough = Clustering.POOLED if structure == "full" else Clustering.K_MEANS
    first = Clustering.COLUMNS if by_columns else thorough
    ways, order = (first, Clustering.K_MEANS, thorough, Clustering.DRAWN), []
    for fewer in range(1, locations):
        best, k_means, careful, drawn = (Recipe(locations, way) for way in ways)
        halo, satellite = Recipe(fewer, first), Recipe(locations - 1, first, satellites=True)
        order += [best, halo, drawn, satellite, k_means, careful]
        order += [satellite, halo, best, satellite, drawn, satellite]
    return list(islice(cycle(order), count))


class Starts:
    """Makes the starting problems of every data set and model of an objective.

    Parameters
    ----------
    to_columns : Tensor of shape (series, p, p), optional
        Undoes any whitening. With many variables only the columns themselves show the clusters,
        but starts that use them are not affine equivariant.
    """

    def __init__(self, objective: Objective, seed: int, to_columns: Tensor | None) -> None:
        self.objective, self.space, self.data = objective, objective.space, objective.data
        self.seed, self.to_columns = seed, to_columns
        self._made: dict[tuple[Recipe, range], Mixtures] = {}

    def problems(self, count: int | None) -> Problems:
        """Return ``count`` starts for each pair of data set and model, or its default number."""
        space, parts, by_columns = self.space, [], self.to_columns is not None
        per_start = space.k * max(space.p, _POOLED_TRIES) * self.data.w.numel()
        at_once = max(1, _TILES_AT_ONCE * tile_size(space.device) // per_start)
        for number, model in enumerate(space.models):
            total = count or default_count(model)
            wanted = Counter(recipes(model, space.structure, total, by_columns))
            groups = [
                self._mixtures(recipe, range(first, min(first + at_once, total)))
                for recipe, total in wanted.items()
                for first in range(0, total, at_once)
            ]
            stacked = each(lambda *t: torch.cat(t, 1).flatten(0, 1), *groups)
            parts.append(self._placed(stacked, number))
        return join(*parts)

    def _mixtures(self, recipe: Recipe, numbers: range) -> Mixtures:
        """Return the starts of a recipe with these numbers, with leading axes (series, starts)."""
        if (recipe, numbers) not in self._made:
            kind = [self.seed, recipe.n_clusters, list(Clustering).index(recipe.clustering)]
            streams = [np.random.default_rng([*kind, number]) for number in numbers]
            z = self._clusters(recipe, streams)
            log_nu = self._log_shapes(numbers, streams)
            if recipe.satellites:
                levels = self.space.tensor([rng.uniform() for rng in streams])
                z = partitions.with_a_satellite(self.data, z, levels)
                log_nu[:, recipe.n_clusters] = math.log(min(self.space.tails.domain.starts))
            while z.shape[2] < self.space.k:
                z = self._with_a_halo(z, numbers, streams)
            self._made[recipe, numbers] = self._moments(z, log_nu)
        return self._made[recipe, numbers]

    def _clusters(self, recipe: Recipe, streams: list[np.random.Generator]) -> Tensor:
        data, n_clusters, clustering = self.data, recipe.n_clusters, recipe.clustering
        if n_clusters == 1:
            return torch.ones_like(data.w)[:, None, None].expand(-1, len(streams), 1, -1)
        tries = _POOLED_TRIES if clustering is Clustering.POOLED else 1
        drawn = [rng.uniform(size=(tries, n_clusters)) for rng in streams]
        levels = self.space.tensor(np.concatenate(drawn))
        if clustering is Clustering.COLUMNS and self.to_columns is not None:
            scores = data._replace(x=self.to_columns @ data.x)
            z = partitions.around_distant_rows(scores, levels, _GREEDY_TRIES)
            return partitions.k_means(scores, z)
        if clustering is Clustering.K_MEANS:
            return partitions.k_means(data, partitions.around_distant_rows(data, levels, 1))
        z = partitions.around_drawn_rows(data, levels)
        if clustering is Clustering.POOLED:
            z, log_determinant = partitions.pooled_normals(data, z)
            best = log_determinant.nan_to_num(torch.inf).unflatten(1, (-1, tries)).argmin(-1)
            index = best + tries * torch.arange(len(streams), device=best.device)
            return z.gather(1, index[..., None, None].expand(-1, -1, *z.shape[2:]))
        return z

    def _with_a_halo(self, z: Tensor, numbers: range, streams: list[np.random.Generator]) -> Tensor:
        cuts = [
            _FIRST_CUTS[number] if number < len(_FIRST_CUTS) else rng.uniform(*_CUT_RANGE)
            for number, rng in zip(numbers, streams, strict=True)
        ]
        along = [number > 1 and number % 2 == 1 for number in numbers]
        levels = self.space.tensor([rng.uniform() for rng in streams])
        along_a_row = self.space.tensor(along) > 0
        return partitions.with_a_halo(self.data, z, levels, self.space.tensor(cuts), along_a_row)

    def _log_shapes(self, numbers: range, streams: list[np.random.Generator]) -> Tensor:
        """Give the first start of a recipe light tails, and later ones any, as (starts, K)."""
        usual = np.log(self.space.tails.domain.starts)
        heaviness = [
            rng.uniform(0, len(usual) - 1, self.space.k) * (number > 0)
            for number, rng in zip(numbers, streams, strict=True)
        ]
        return self.space.tensor(np.interp(heaviness, range(len(usual)), usual))

    def _moments(self, z: Tensor, log_nu: Tensor) -> Mixtures:
        """Give each component its members' share, mean and covariance."""
        space, (x, w) = self.space, self.data
        mass, loc = partitions.means(self.data, z)
        deviations = x[:, None, None] - loc[..., None]
        squares = (deviations * (z * w[:, None, None])[..., None, :]) @ deviations.mT
        mean_weight = (w.sum(-1) / (w > 0).sum(-1)).view(-1, 1, 1, 1, 1)
        mass, prior = mass[..., None], _PRIOR_ROWS * mean_weight
        pooled = squares.sum(2, keepdim=True) / mass.sum(2, keepdim=True)
        covariance = (squares + prior * pooled) / (mass + prior)
        size = covariance.diagonal(0, -2, -1).sum(-1)[..., None, None] + torch.finfo(x.dtype).eps
        covariance = covariance + 4 * torch.finfo(x.dtype).eps * size * space.identity

        factor = unit_determinant(cholesky(space.structured(covariance)))
        whitening = torch.linalg.solve_triangular(factor, space.identity, upper=False)
        log_radius = ((whitening @ covariance) * whitening).sum((-2, -1)).log() / 2
        log_nu = log_nu.expand_as(log_radius)
        log_scale = log_radius - space.tails.log_radius(log_nu.exp())
        log_weight = (mass + prior)[..., 0, 0].log().log_softmax(-1)
        return Mixtures(log_weight, loc, log_scale, log_nu, factor)

    def _placed(self, starts: Mixtures, number: int) -> Problems:
        """Project starts on a model, each in its likeliest order of components."""
        space, n_series = self.space, len(self.data.w)
        series = torch.arange(len(starts.loc), device=space.device) // (len(starts.loc) // n_series)
        model = torch.full_like(series, number)
        orders = placements(space.models[number])
        orders = orders[np.unique(np.linspace(0, len(orders) - 1, _MAX_ORDERS).astype(int))]

        def in_order(order: Tensor) -> Problems:
            ordered = each(lambda t: t.index_select(1, order), starts)
            return space.project(self._shapes_for_tied_scales(ordered, number), series, model)

        best, *others = map(in_order, torch.as_tensor(orders, device=space.device))
        if others:
            value = assess(self.objective, best).value
            for other in others:
                own = assess(self.objective, other).value
                best, value = choose(own > value, other, best), torch.maximum(own, value)
        return best

    def _shapes_for_tied_scales(self, starts: Mixtures, number: int) -> Mixtures:
        """Give the wider of two components with one scale the heavier tails.

        With equal shapes they would start alike, and stay so.
        """
        space = self.space
        if not space.tails.free_nu or len(set(space.models[number].groups[SCALE])) == space.k:
            return starts
        together = space.together[number, SCALE]
        mean = together / together.sum(0)
        log_radius = starts.log_scale + space.tails.log_radius(starts.log_nu.exp())
        common = starts.log_nu @ mean
        shift = (log_radius - log_radius @ mean) / space.drift(common).clamp_max(-_LEAST_DRIFT)
        log_nu = common + shift.clamp(-_MAX_SHAPE_SHIFT, _MAX_SHAPE_SHIFT)
        log_scale = log_radius - space.tails.log_radius(log_nu.exp())
        return starts._replace(log_scale=log_scale, log_nu=log_nu)
