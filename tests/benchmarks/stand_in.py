"""Runs scikit-learn's installed tests of GaussianMixture on our estimator, with normal components.

python tests/benchmarks/stand_in.py [pytest's options]
"""

import inspect
import sys
from collections import defaultdict
from pathlib import Path

import pytest
import sklearn
from sklearn.mixture.tests import test_gaussian_mixture as their_tests

from torchcmgnd.sklearn import MultivariateMixture


class GaussianMixture(MultivariateMixture):
    """Ours, with another default family, and the name that scikit-learn's messages show."""

    def __init__(self, *arguments, **keywords):
        super().__init__(*arguments, **{"family": "normal", **keywords})

    __init__.__signature__ = inspect.signature(MultivariateMixture.__init__)


class Substitution:
    """A plugin that keeps the tests that build an estimator, and tallies them by function."""

    def __init__(self):
        self.outcomes = defaultdict(set)

    def pytest_collection_modifyitems(self, items):
        items[:] = [t for t in items if "GaussianMixture(" in inspect.getsource(t.function)]
        for item in items:
            item.module.GaussianMixture = GaussianMixture

    def pytest_runtest_logreport(self, report):
        if report.when == "call" or not report.passed:
            self.outcomes[report.nodeid.split("::")[1].partition("[")[0]].add(report.outcome)


if __name__ == "__main__":
    plugin = Substitution()
    options = ["-q", "--tb=line", "-p", "no:cacheprovider", "--disable-warnings", *sys.argv[1:]]
    fixtures = f"--confcutdir={Path(sklearn.__file__).parent}"
    pytest.main([their_tests.__file__, fixtures, *options], plugins=[plugin])
    for outcome in ("failed", "passed", "skipped"):
        names = [name for name, seen in plugin.outcomes.items() if outcome in seen]
        print(f"{len(names)} functions {outcome}:", *names)
        for name in names:
            del plugin.outcomes[name]
