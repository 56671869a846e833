"""`fit` and `select`."""

import inspect
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ..data.returns import warn_about_prices
from ..data.samples import Sample, as_samples
from ..model.constraints import Constraints
from ..model.families import FamilyLike, resolve_family
from ..model.family import Family, domain
from ..model.index_map import IdenticalComponentsError, IndexMap
from ..model.relabelling import PAPER_CODES, all_constraints, placements
from .engine import Candidate, estimate
from .options import Options, Runtime, one_of, whole
from .reports import announce
from .selection import Selection
from .static import Fit
from .units import to_numpy


def split_keywords(data: Any, keywords: Mapping[str, Any]) -> tuple[Options, Runtime]:
    """Sort `fit`'s keywords into those that decide the result and those that say where it runs."""
    own, where = (
        set(inspect.signature(cls.of).parameters) - {"data"} for cls in (Options, Runtime)
    )
    unknown = sorted(set(keywords) - own - where)
    if unknown:
        raise TypeError(f"unexpected keyword argument {unknown[0]!r}")
    options = Options.of(**{name: v for name, v in keywords.items() if name in own})
    return options, Runtime.of(data, **{name: v for name, v in keywords.items() if name in where})


def candidate(
    family: FamilyLike, n_components: int, constraints: str | Constraints | None
) -> Candidate:
    """Resolve one model."""
    resolved = resolve_family(family)
    return Candidate(resolved, IndexMap.build(constraints, n_components, resolved))


def _initial(init: Any, samples: Sequence[Sample], family: Family, k: int) -> np.ndarray:
    """Return starting parameters as (series, 4, K)."""
    if isinstance(init, Fit):
        rows = [init._rows.get(sample.name) for sample in samples]
        given = to_numpy(init._arrays["parameters"])
        if None not in rows:
            given = given[np.array(rows)]
        values = list(np.moveaxis(given, 1, 0))
        if init.family != family.name:
            values[3] = np.clip(values[3], domain(family).lower, domain(family).upper)
    else:
        defaults = {"weights": 1.0, "loc": None, "scale": None, "nu": domain(family).starts[1]}
        if not isinstance(init, Mapping) or not {"loc", "scale"} <= set(init) <= set(defaults):
            raise ValueError(
                "init must be a Fit, or a dict of loc, scale and optionally weights and nu"
            )
        items = {**defaults, **init}.values()
        values = [to_numpy(v) if torch.is_tensor(v) else np.asarray(v, dtype=float) for v in items]
        if not all(
            np.isfinite(v).all() and (row == 1 or (v > 0).all()) for row, v in enumerate(values)
        ):
            raise ValueError("init must be finite, with positive weights, scale and nu")
    try:
        return np.stack([np.broadcast_to(v, (len(samples), k)) for v in values], 1)
    except ValueError:
        raise ValueError(
            f"init's parameters must have shape ({k},) or ({len(samples)}, {k})"
        ) from None


def _fit_all(
    data: Any,
    candidates: Sequence[Candidate],
    axis: int = 0,
    sample_weight: Any = None,
    init: Any = None,
    **keywords: Any,
) -> list[Fit]:
    options, runtime = split_keywords(data, keywords)
    samples, single = as_samples(data, sample_weight, axis)
    warn_about_prices(samples, stacklevel=3)
    if init is not None:
        if len({c.model.n_components for c in candidates}) > 1:
            raise ValueError("init needs a single n_components")
        init = _initial(init, samples, candidates[0].family, candidates[0].model.n_components)
    results, ties = estimate(samples, candidates, options, runtime, init)
    fits = [
        Fit._of(model, options, runtime, samples, single, ties, result)
        for model, result in zip(candidates, results, strict=True)
    ]
    announce(fits, stacklevel=3)
    return fits


def fit(
    data: Any,
    n_components: int = 2,
    constraints: str | Constraints | None = None,
    *,
    family: FamilyLike = "gnd",
    method: str = "accelerated",
    n_starts: int | None = None,
    seed: int | None = 0,
    init: Any = None,
    sample_weight: Any = None,
    nu_penalty: float | None = None,
    ties: str = "auto",
    tol: float | None = None,
    max_iter: int | None = None,
    axis: int = 0,
    device: str | torch.device | None = None,
    dtype: torch.dtype | None = None,
    executor: Any = None,
    progress: bool | None = None,
    chunk_size: int | None = None,
    memory_budget: int | None = None,
) -> Fit:
    """Fit a constrained mixture to one series, or to many at once.

    Parameters
    ----------
    data : array_like, Tensor, Series, DataFrame, or a list or dict of series
        Shape (observations,) or (observations, series). A list or dict may be ragged. NaN is a
        missing observation.
    n_components : int, default 2
    constraints : str or Constraints, optional
        A code such as ``"CCU"`` reads location, scale, shape, and C ties all components. By
        default nothing is tied.
    family : {"gnd", "normal", "laplace", "t"} or Family
    method : {"accelerated", "ecm"}
        Joint Newton steps from many starts, or the paper's algorithm.
    n_starts : int, optional
        By default 2 to 18 for two components, by the model's freedom, and 5 for ``"ecm"``.
    seed : int or None, default 0
        Seeds the random starts. None draws a fresh seed.
    init : Fit or dict, optional
        A start that replaces the others, unless ``n_starts`` is given too. A dict holds ``loc``,
        ``scale`` and optionally ``weights`` and ``nu``, each of shape (K,) or (series, K).
    sample_weight : array_like, optional
        Frequency weights: one series for all, or one for each.
    nu_penalty : float, optional
        Strength of the family's penalty on the shape, which for the GND acts above 2. By default
        1, and 0 for ``"ecm"``. 0 is plain maximum likelihood: it also turns off the preference,
        with three or more components, for optima that give each component a cluster.
    ties : {"auto", "spread", "none"}
        Whether to spread repeated values over their tick and discount stale ones. ``"auto"`` does
        so once one value holds 2.5% of a series; ``"none"`` keeps the plain likelihood.
    tol : float, optional
        Gain in total log-likelihood at which to stop: 1e-4, and 1e-5 a sweep for ``"ecm"``.
    max_iter : int, optional
        Iterations allowed to each start: 500, and 5000 for ``"ecm"``.
    axis : int, default 0
        The axis of the observations in a table.
    device : str or torch.device, optional
        By default that of a tensor given as data, or else torch's default.
    dtype : {torch.float64, torch.float32}, optional
        By default float64 wherever the device has it.
    executor : concurrent.futures.Executor or dask.distributed.Client, optional
        Runs the chunks of series. Results then come back on the CPU.
    progress : bool, optional
        Show a bar on standard error. By default it appears after two seconds.
    chunk_size : int, optional
        Most series in one chunk.
    memory_budget : int, optional
        Bytes of working memory for one chunk: 256 MiB on a CPU and 2 GiB elsewhere.

    Returns
    -------
    Fit
        Its parameters have shape (K,) for one series, and (series, K) for a batch.

    Raises
    ------
    ValueError
        If an argument is wrong, or a lone series can't be fitted. Inside a batch such a series
        gets a status instead.

    Warns
    -----
    FitWarning
        Once, if any fit ends with another status than converged.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = np.concatenate([rng.normal(-5, 1, 600), rng.normal(5, 1, 400)])
    >>> result = fit(x, 2, "UCC")
    >>> result.weights.round(decimals=2).tolist(), result.loc.round().tolist()
    ([0.6, 0.4], [-5.0, 5.0])
    """
    return _fit_all(
        data,
        [candidate(family, n_components, constraints)],
        axis,
        sample_weight,
        init,
        method=method,
        n_starts=n_starts,
        seed=seed,
        nu_penalty=nu_penalty,
        ties=ties,
        tol=tol,
        max_iter=max_iter,
        device=device,
        dtype=dtype,
        executor=executor,
        progress=progress,
        chunk_size=chunk_size,
        memory_budget=memory_budget,
    )[0]


def _several(name: str, value: Any) -> list[Any]:
    values = list(value) if isinstance(value, Iterable) and not isinstance(value, str) else [value]
    if not values:
        raise ValueError(f"{name} is empty")
    return values


def _candidates(n_components: Any, constraints: Any, families: Any) -> list[Candidate]:
    """List the distinct models. A constraint has to apply to at least one family and K."""
    counts = [whole("n_components", k) for k in _several("n_components", n_components)]
    resolved = [resolve_family(family) for family in _several("families", families)]
    if len({f.name for f in resolved}) < len(set(map(id, resolved))):
        raise ValueError("families must have different names")
    enumerated = isinstance(constraints, str) and constraints.lower() == "all"
    given = None if enumerated or constraints is None else _several("constraints", constraints)
    found: dict[Any, Candidate] = {}
    refused: dict[Any, ValueError] = {}
    accepted = set()
    for family in resolved:
        for k in counts:
            for option in given or (all_constraints(k) if enumerated else PAPER_CODES):
                try:
                    model = IndexMap.build(option, k, family)
                except ValueError as error:
                    if given or not isinstance(error, IdenticalComponentsError):
                        refused[str(option)] = error
                    continue
                accepted.add(str(option))
                # With a fixed shape, enumerated models can coincide up to a relabelling.
                orders = placements(model).argsort(-1).tolist() if enumerated else [range(k)]
                found.setdefault(
                    (family.name, frozenset(map(model.permuted, orders))), Candidate(family, model)
                )
            if k == 1 and not any(
                (f.name, m.n_components) == (family.name, 1) for f, m in found.values()
            ):
                found[family.name] = Candidate(family, IndexMap.build(None, 1, family))
    for option, refusal in refused.items():
        if option not in accepted:
            raise refusal
    return list(found.values())


def select(
    data: Any,
    n_components: int | Iterable[int] = 2,
    constraints: Any = None,
    *,
    families: FamilyLike | Iterable[FamilyLike] | None = None,
    criterion: str = "bic",
    **keywords: Any,
) -> Selection:
    """Fit several models to each series, and rank them.

    Parameters
    ----------
    data : as for `fit`
    n_components : int or sequence of ints, default 2
        One is allowed, and often wins.
    constraints : str, Constraints or a sequence of them, optional
        By default the paper's seven codes. ``"all"`` tries every partition up to relabelling: 1,
        7, 29 and 209 models for one to four components. Models that coincide, or in which two
        components are identical, are left out.
    families : str, Family or a sequence of them, default "gnd"
    criterion : {"bic", "aic", "hqic", "edc", "icl"}
    **keywords
        Those of `fit`.

    Returns
    -------
    Selection
        It never chooses a collapsed or failed fit over a sound one.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_t(3, 2000)
    >>> best = select(x, 1, families=["normal", "t"]).best
    >>> best.family, best.n_params
    ('t', 3)
    """
    one_of("criterion", criterion, Fit._CRITERIA)
    families = keywords.pop("family", "gnd") if families is None else families
    candidates = _candidates(n_components, constraints, families)
    return Selection(tuple(_fit_all(data, candidates, **keywords)), criterion)
