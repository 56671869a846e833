"""The fit behind ``--risk``, which ``--state`` carries from one run to the next."""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pandas as pd

from ..data.returns import listed
from ..dynamics import DynamicFit, fit_panel
from ..dynamics.dates import comparable
from ..model.index_map import IndexMap
from ..results.forecasts import last_date
from ..results.loading import load
from ..status import DataWarning
from . import arguments
from .inputs import Input
from .output import require_estimates, say


def panel_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `fit_panel` that the flags set; the rest stay as it recommends."""
    model = {}
    for name, values in arguments.given(args, arguments.MODELS).items():
        if len(values) != 1 or values == ["all"]:
            raise ValueError(f"a risk run fits one model: give {arguments.flag(name)} one value")
        model["family" if name == "families" else name] = values[0]
    return {**model, **arguments.given(args, arguments.FITTING)}


def _loaded(path: str, keywords: dict[str, Any]) -> DynamicFit:
    saved = load(path, device=keywords.get("device", "cpu"))
    if not isinstance(saved, DynamicFit):
        raise ValueError(f"{path} holds a {type(saved).__name__}, not the state of a risk run")
    return saved


def _check_settings(saved: DynamicFit, keywords: dict[str, Any], path: str) -> None:
    """Refuse flags that the saved fit doesn't follow, since adding days would ignore them."""
    model, options = saved.record.model, vars(saved.record.options)
    own = {**options, "family": saved.family, "n_components": model.n_components}
    differs = any(own.get(name, value) != value for name, value in keywords.items())
    if not differs and "constraints" in keywords:
        differs = IndexMap.build(keywords["constraints"], model.n_components, model.table) != model
    if differs:
        raise ValueError(f"{path} was fitted with other settings than these: add --refit")


def _following_on(saved: DynamicFit, data: Input) -> pd.DataFrame:
    """Return the returns, less any series whose first price comes after its last known day.

    That price has no return, and a day that was skipped could never be added later.
    """
    if data.prices is None:
        return data.returns
    late, n_priced = {}, 0
    for sample in saved.record.samples:
        last = last_date(sample)
        first = data.prices[sample.name].first_valid_index() if sample.name in data.prices else None
        if isinstance(last, pd.Timestamp) and isinstance(first, pd.Timestamp):
            n_priced += 1
            known, given = comparable(pd.Index([last]), pd.Index([first]))
            if given[0] > known[0]:
                late[sample.name] = last
    if not late:
        return data.returns
    day = str(min(late.values())).removesuffix(" 00:00:00")
    message = (
        f"the first new return of {listed(list(late))} needs the price before it: give prices "
        f"from {day} on"
    )
    if len(late) == n_priced:
        raise ValueError(message)
    warnings.warn(message, DataWarning, stacklevel=1)
    return data.returns.drop(columns=list(late))


def _moved_on(saved: DynamicFit, data: Input, path: str) -> DynamicFit:
    fits = saved.update(_following_on(saved, data))
    n_new = max(
        int(new.present.sum() - old.present.sum())
        for old, new in zip(saved.record.samples, fits.record.samples, strict=True)
    )
    if n_new:
        fits.save(path)
    say(f"added {n_new} day{'s' * (n_new > 1)} to {path}" if n_new else f"no new day for {path}")
    return fits


def current_fit(args: argparse.Namespace, data: Input) -> DynamicFit:
    """Fit the returns, or add their new days to the state. Saving replaces it only when whole."""
    keywords, saved = panel_keywords(args), None
    if args.state and Path(args.state).expanduser().exists():
        saved = _loaded(args.state, keywords)
        if not args.refit:
            _check_settings(saved, keywords, args.state)
            return _moved_on(saved, data, args.state)
    fits = fit_panel(data.returns, progress=False if args.quiet else None, **keywords)
    require_estimates(fits.to_frame())
    if args.state:
        fits.save(args.state)
        say(f"saved a new fit in {args.state}")
    return fits
