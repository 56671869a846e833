"""The keywords of a fit, checked."""

import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..checks import non_negative, one_of, resolve_seed, whole
from ..data.ties import MODES
from ..model.penalties import LogPrior, Penalties
from .runtime import Runtime


class _Defaults(NamedTuple):
    nu_penalty: float
    tol: float
    max_iter: int


_DEFAULTS = {"accelerated": _Defaults(1.0, 1e-4, 500), "ecm": _Defaults(0.0, 1e-5, 5000)}
# From three components on, merging two clusters can free one to chase noise. The default penalty
# on the weights then counts as two further observations in each component.
_WEIGHT_PENALTY, _COMPONENTS_FOR_WEIGHT_PENALTY = 2.0, 3


@dataclass(frozen=True)
class Options:
    """Everything that decides a fit's result. It is saved with the fit."""

    method: str
    n_starts: int | None
    seed: int
    tol: float
    max_iter: int
    nu_penalty: float
    ties: str
    weight_penalty: float | None  # None leaves it to the number of components
    log_prior: LogPrior | None
    history: bool

    @classmethod
    def of(
        cls,
        method: str = "accelerated",
        n_starts: int | None = None,
        seed: int | None = 0,
        tol: float | None = None,
        max_iter: int | None = None,
        nu_penalty: float | None = None,
        ties: str = "auto",
        weight_penalty: float | None = None,
        log_prior: LogPrior | None = None,
        history: bool = False,
    ) -> "Options":
        defaults = _DEFAULTS[one_of("method", method, _DEFAULTS)]
        if log_prior is not None and not callable(log_prior):
            raise TypeError("log_prior must be a function of a dict like fit.parameters")
        return cls(
            method,
            None if n_starts is None else whole("n_starts", n_starts),
            resolve_seed(seed),
            non_negative("tol", defaults.tol if tol is None else tol),
            whole("max_iter", defaults.max_iter if max_iter is None else max_iter),
            non_negative("nu_penalty", defaults.nu_penalty if nu_penalty is None else nu_penalty),
            one_of("ties", ties, MODES),
            None if weight_penalty is None else non_negative("weight_penalty", weight_penalty),
            log_prior,
            bool(history),
        )

    def penalties(self, n_components: int) -> Penalties:
        """Return what is taken from the log-likelihood of a mixture of this size."""
        weight = self.weight_penalty
        if weight is None:
            plain = self.nu_penalty == 0 or self.method == "ecm"
            few = n_components < _COMPONENTS_FOR_WEIGHT_PENALTY
            weight = 0.0 if plain or few else _WEIGHT_PENALTY
        return Penalties(self.nu_penalty, weight, self.log_prior)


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
