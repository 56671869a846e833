"""`load`."""

import os
from collections.abc import Iterable
from typing import Any

from ..checks import one_of
from ..model.families import BUILT_IN, FamilyLike, resolve_families
from ..model.penalties import LogPrior
from ..running.runtime import require_device
from ..storage import files
from .saving import MissingCodeError, restore
from .selection import Selection


def load(
    path: str | os.PathLike[str],
    *,
    device: Any = "cpu",
    families: FamilyLike | Iterable[FamilyLike] = (),
    log_prior: LogPrior | None = None,
) -> Any:
    """Read a saved fit or selection of any kind. No code in the file is ever run.

    Parameters
    ----------
    path : str or path
    device : str or torch.device, default "cpu"
        Where to put the estimates, wherever they were made.
    families : Family or sequence of Family, optional
        Your own families, which the file knows only by name.
    log_prior : callable, optional
        The prior of a fit that had one. Only standard errors and tests need it.

    Returns
    -------
    The kind of result that was saved.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, foreign or from a newer version.
    """
    content, device = files.read(path), require_device(device)
    own = resolve_families(families) if families else []
    known = {**BUILT_IN, **{family.name: family for family in own}}
    try:
        results = restore(content, known, log_prior, device)
        if content["criterion"] is None:
            return results[0]
        return Selection(
            tuple(results), one_of("criterion", content["criterion"], results[0].CRITERIA)
        )
    except MissingCodeError as error:
        raise ValueError(f"cannot open {path}: {error}") from None
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from error
