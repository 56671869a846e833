"""The fit behind ``--risk``, which ``--state`` carries from one run to the next."""

import argparse
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..data.naming import listed
from ..dynamics import fit_panel
from ..model.index_map import IndexMap
from ..results.correlation import Correlation, checked_correlation, correlation_columns
from ..results.forecasting.updating import updated
from ..results.loading import load
from ..results.mixed import Mixed, timeline_of
from ..storage.files import keep_a_copy, locked
from ..warning import warn
from . import arguments
from .closes import reconciled, with_prices
from .inputs import Input
from .output import require_estimates, say

_MUCH_SHORTER = 0.5  # of the old state's days


def panel_keywords(args: argparse.Namespace) -> dict[str, Any]:
    """Return the keywords of `fit_panel` that the flags set; the rest stay as it recommends."""
    model = {}
    for name, values in arguments.given(args, arguments.MODELS).items():
        if len(values) != 1 or values == ["all"]:
            raise ValueError(f"a risk run fits one model: give {arguments.flag(name)} one value")
        model["family" if name == "families" else name] = values[0]
    if args.correlation is not None:
        model["correlation"] = checked_correlation(args.correlation)
    return {**model, **arguments.given(args, arguments.FITTING)}


def _loaded(path: str, keywords: dict[str, Any]) -> Mixed:
    saved = load(path, device=keywords.get("device", "cpu"))
    if not isinstance(saved, Mixed) or timeline_of(saved).process.is_still:
        raise ValueError(f"{path} holds a {type(saved).__name__}, not the state of a risk run")
    return saved


def _has_correlation(saved: Mixed, wanted: Correlation) -> bool:
    own = [column[0] for column in correlation_columns(saved.record).values()]
    if isinstance(wanted, str):
        return bool(own) == (wanted == "moving")
    return bool(own) and np.allclose(own, wanted)


def _check_settings(saved: Mixed, keywords: dict[str, Any], path: str) -> None:
    """Refuse flags that the saved fit doesn't follow, since adding days would ignore them."""
    model, options = saved.record.model, vars(saved.record.options)
    own = {**options, "family": saved.family, "n_components": model.n_components}
    differs = any(own.get(name, value) != value for name, value in keywords.items())
    if not differs and "constraints" in keywords:
        differs = IndexMap.build(keywords["constraints"], model.n_components, model.table) != model
    if not differs and "correlation" in keywords:
        differs = not _has_correlation(saved, keywords["correlation"])
    if differs:
        raise ValueError(f"{path} was fitted with other settings than these: add --refit")


def _priced(fits: Mixed, data: Input) -> Mixed:
    if data.prices is None:
        return fits
    return replace(fits, record=with_prices(fits.record, data.prices))


def _n_days(fits: Mixed) -> np.ndarray:
    return np.array([sample.present.sum() for sample in fits.record.samples])


def _moved_on(saved: Mixed, data: Input, path: str, revise: bool) -> Mixed:
    timeline = timeline_of(saved)
    news = reconciled(timeline, data, revise)
    record = updated(timeline, news.returns, revise=news.revise, withdrawn=news.withdrawn)
    fits = _priced(replace(saved, record=record), data)
    if fits.record is not saved.record:
        fits.save(path)
    n_new = max(0, int((_n_days(fits) - _n_days(saved)).max()))
    say(f"added {n_new} day{'s' * (n_new > 1)} to {path}" if n_new else f"no new day for {path}")
    return fits


def _warn_about_losses(old: Mixed, new: Mixed) -> None:
    """A refit to the evening's short file would replace years of history by a month."""
    before, after = (
        {
            name: n
            for name, n, ok in zip(f.names, _n_days(f), timeline_of(f).has_estimates, strict=True)
            if ok
        }
        for f in (old, new)
    )
    if lost := [name for name in before if name not in after]:
        warn(f"the new fit has nothing for {listed(lost)}, which the old state had")
    if cut := [n for n in before if n in after and after[n] < _MUCH_SHORTER * before[n]]:
        warn(
            f"the new fit has a much shorter history of {listed(cut)} than the old state: "
            f"{after[cut[0]]} days against {before[cut[0]]}"
        )


def _fitted(args: argparse.Namespace, data: Input, keywords: dict[str, Any]) -> Mixed:
    fits = fit_panel(data.returns, progress=False if args.quiet else None, **keywords)
    require_estimates(fits.to_frame())
    return fits


def _next_state(args: argparse.Namespace, data: Input, keywords: dict[str, Any]) -> Mixed:
    path = args.state
    saved = _loaded(path, keywords) if Path(path).expanduser().exists() else None
    if saved is not None and not args.refit:
        _check_settings(saved, keywords, path)
        return _moved_on(saved, data, path, bool(args.revise))
    fits = _priced(_fitted(args, data, keywords), data)
    if not fits.converged.any():  # no later run could get a figure from it
        say(f"saved nothing in {path}, since no fit is sound")
        return fits
    if saved is not None:
        _warn_about_losses(saved, fits)
        say(f"kept the old state in {keep_a_copy(path)}")
    fits.save(path)
    say(f"saved a new fit in {path}")
    return fits


def current_fit(args: argparse.Namespace, data: Input) -> Mixed:
    """Fit the returns, or add their new days to the state. Saving replaces it only when whole."""
    keywords = panel_keywords(args)
    if not args.state:
        return _fitted(args, data, keywords)
    with locked(args.state, lambda: say(f"waiting for another run that is using {args.state}")):
        return _next_state(args, data, keywords)
