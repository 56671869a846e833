"""The tables of risk that static fits, dynamic fits and selections all offer."""

from typing import Any

import pandas as pd

from .forecasts import DEFAULT_LEVELS, Choice, risk_table
from .portfolio import DEFAULT_PATHS, portfolio_table


class Outlook:
    """A result that has a distribution for each series' next day."""

    def _choices(self) -> list[Choice]:
        """The fits to use, which between them cover each series once."""
        raise NotImplementedError

    def risk(self, alpha: Any = DEFAULT_LEVELS) -> pd.DataFrame:
        """Tabulate each series' risk on the day after its last.

        Parameters
        ----------
        alpha : float or sequence of floats, default (0.01, 0.025)
            Probabilities of the lower tail.

        Returns
        -------
        DataFrame
            One row for each series and level, with the columns ``series``, ``alpha``,
            ``value_at_risk``, ``expected_shortfall``, ``volatility``, ``model``, ``status`` and
            ``last_date``. Losses are positive, in the data's units. Where a fit is unsound (it
            failed, collapsed or did not converge) the figures are NaN, and the status says why.
            A selection uses each series' chosen model.
        """
        return risk_table(self._choices(), alpha)

    def portfolio_risk(
        self,
        weights: Any,
        alpha: Any = 0.01,
        n_days: int = 1,
        *,
        n_paths: int = DEFAULT_PATHS,
        seed: int | None = 0,
        covariates: Any = None,
        regressors: Any = None,
    ) -> pd.DataFrame:
        """Simulate the risk of a portfolio, keeping the dependence between its series.

        The portfolio's return is the weighted sum of the series' returns, added up over the next
        ``n_days``. Each simulated day replays one whole past day: every series falls at the rank
        in its forecast distribution that its probability transform had on that day. Days on which
        most of the held series traded are used, and the other series' ranks on them are drawn
        from their correlations with the rest.

        Parameters
        ----------
        weights : dict or Series by name, or one number for each series
            Used as they are, without being scaled to a sum of one. A short position is negative,
            and a series that is not named is not held.
        alpha : float or sequence of floats, default 0.01
            Probabilities of the lower tail.
        n_days : int, default 1
        n_paths : int, default 20000
            Rounded up, so that all past days are used equally often.
        seed : int or None, default 0
        covariates, regressors : as for `DynamicFit.simulate`
            Their values on the coming days, if a dynamic model has any beside the market.

        Returns
        -------
        DataFrame
            One row for each level, with the columns ``series`` (always "portfolio"), ``alpha``,
            ``value_at_risk``, ``expected_shortfall``, ``volatility``, ``n_days``, ``n_past_days``,
            the gravest ``status`` among the held series, ``last_date`` and ``note``.

        Warns
        -----
        FitWarning
            If the fit of a held series is unsound. The figures are then NaN.
        """
        return portfolio_table(
            self._choices(), weights, alpha, n_days, n_paths, seed, covariates, regressors
        )


def choices_of(result: Outlook) -> list[Choice]:
    """Return the fits that stand behind a result's forecasts."""
    return result._choices()
