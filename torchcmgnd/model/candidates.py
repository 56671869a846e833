"""The models that a call asks for: a family with its constraints, one or many."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from ..checks import several, whole
from .constraints import Constraints
from .families import FamilyLike, resolve_families, resolve_family
from .family import Family
from .index_map import IdenticalComponentsError, IndexMap
from .parameters import ParameterTable, table_of
from .relabelling import PAPER_CODES, all_constraints, placements


class Candidate(NamedTuple):
    """One model to fit."""

    family: Family
    model: IndexMap

    @property
    def n_components(self) -> int:
        return self.model.n_components


def candidate(
    family: FamilyLike,
    n_components: int,
    constraints: str | Constraints | None,
    tabulate: Callable[[Family], ParameterTable] = table_of,
) -> Candidate:
    """Resolve one model."""
    resolved = resolve_family(family)
    return Candidate(resolved, IndexMap.build(constraints, n_components, tabulate(resolved)))


def candidates(
    n_components: Any,
    constraints: Any,
    families: Any,
    tabulate: Callable[[Family], ParameterTable] = table_of,
    variants: Callable[[Any], Iterable[Any]] = lambda constraints: [constraints],
) -> list[Candidate]:
    """List the distinct models. A constraint has to apply to at least one family and K.

    ``variants`` turns each constraint into those to try, for a table with rows that it leaves open.
    """
    counts = [whole("n_components", k) for k in several("n_components", n_components)]
    enumerated = isinstance(constraints, str) and constraints.lower() == "all"
    given = None if enumerated or constraints is None else several("constraints", constraints)
    found: dict[Any, Candidate] = {}
    refused: dict[str, ValueError] = {}
    accepted = set()
    for family in resolve_families(families):
        table = tabulate(family)
        for k in counts:
            models = []
            for option in given or (all_constraints(k, table) if enumerated else PAPER_CODES):
                for variant in variants(option):
                    try:
                        models.append(IndexMap.build(variant, k, table))
                        accepted.add(str(option))
                    except ValueError as error:
                        if given or not isinstance(error, IdenticalComponentsError):
                            refused[str(option)] = error
            if k == 1 and not models:
                models.append(IndexMap.build(None, 1, table))
            for model in models:
                # With a fixed shape, enumerated models can coincide up to a relabelling.
                orders = placements(model).argsort(-1).tolist() if enumerated else [range(k)]
                key = family.name, frozenset(map(model.permuted, orders))
                found.setdefault(key, Candidate(family, model))
    for option, refusal in refused.items():
        if option not in accepted:
            raise refusal
    return list(found.values())
