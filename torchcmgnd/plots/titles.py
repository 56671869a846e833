"""A fit's model in words, for the title of a picture."""

from typing import Any

from ..model.constraints import groupings_of

_FAMILIES = {
    "gnd": "generalized normal",
    "laplace": "Laplace",
    "sgnd": "skewed generalized normal",
    "skewt": "skewed t",
    "t": "Student t",
}
_PARAMETERS = {"loc": "location", "nu": "shape", "weights": "weight"}
_COUNTS = {2: "two", 3: "three", 4: "four", 5: "five", 6: "six"}
_WITHOUT_A_SHAPE = ("normal", "laplace")  # their codes call the family's own shape tied


def _listed(parameters: list[str]) -> str:
    *others, last = (_PARAMETERS.get(name, name) for name in parameters)
    return f"{', '.join(others)} and {last}" if others else last


def _constraints_in_words(fit: Any) -> list[str]:
    fixed = list(fit.constraints.fixed)
    tied = groupings_of(fit.constraints) if fit.n_components > 1 else {}
    for name in (*fixed, *["nu"] * (str(fit.family) in _WITHOUT_A_SHAPE)):
        tied.pop(name, None)
    kinds = {
        "common": [name for name, grouping in tied.items() if grouping == "C"],
        "partly tied": [name for name, grouping in tied.items() if grouping != "C"],
        "fixed": fixed,
    }
    return [f"{kind} {_listed(names)}" for kind, names in kinds.items() if names]


def model_in_words(fit: Any, moving: bool) -> str:
    """Say "two Student t components" and, on a line of its own, "common location and shape"."""
    family = _FAMILIES.get(str(fit.family), str(fit.family))
    if fit.n_components == 1:
        model = f"dynamic {family} model" if moving else f"{family} distribution"
    else:
        several = f"{_COUNTS.get(fit.n_components, fit.n_components)} {family}"
        model = f"dynamic mixture of {several} components" if moving else f"{several} components"
        model = f"{several} regimes" if hasattr(fit, "state_probabilities") else model
    constraints = ", ".join(_constraints_in_words(fit))
    return f"{model},\n{constraints}" if constraints else model
