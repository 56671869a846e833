import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from samples import double, draw
from scipy.special import digamma, polygamma

import torchcmgnd as tc
from torchcmgnd.model.derivatives import to_parameters, to_theta
from torchcmgnd.model.families import GND, T
from torchcmgnd.model.index_map import LOC, NU, SCALE, IndexMap
from torchcmgnd.model.q_function import e_step, log_density, log_joint
from torchcmgnd.model.relabelling import all_constraints
from torchcmgnd.solver.ecm import ConditionalQ
from torchcmgnd.solver.objective import Objective
from torchcmgnd.solver.points import Points


def objective_of(constraints, k, family):
    fixed = torch.full((1, 1, 4, k), torch.nan, dtype=torch.float64)
    return Objective(family, [IndexMap.build(constraints, k, family)], fixed, 0.0)


def closed_forms(row, x, z, loc, scale, nu):
    """g and g' of section 2.1 for each component, with the paper's slip in g'(nu) mended."""
    d = x[:, None] - loc
    u = np.abs(d / scale)
    if row == LOC:
        terms = nu / scale * np.sign(d) * u ** (nu - 1), -nu * (nu - 1) / scale**2 * u ** (nu - 2)
    elif row == SCALE:
        terms = (nu * u**nu - 1) / scale, (1 - nu * (nu + 1) * u**nu) / scale**2
    else:
        psi, psi1 = digamma(1 / nu), polygamma(1, 1 / nu)
        terms = (
            (psi / nu + 1) / nu - u**nu * np.log(u),
            -(1 + 2 * psi / nu + psi1 / nu**2) / nu**2 - u**nu * np.log(u) ** 2,
        )
    return [(z * term).sum(0) for term in terms]


@pytest.mark.parametrize("row", [LOC, SCALE, NU])
@pytest.mark.parametrize("labels", [[0, 1, 2, 3], [0, 1, 1, 3], [0, 1, 0, 1], [0, 0, 0, 0]])
def test_autograd_gives_the_papers_derivatives(row, labels):
    values = np.array([[0.1, 0.2, 0.3, 0.4], [-1, 0, 1, 2], [1, 2, 0.7, 1.5], [0.8, 1.5, 2, 3.2]])
    values[row] = values[row][labels]
    x, parameters = draw(values, 200), torch.tensor(values)[None]
    points = Points(*double(x[None], np.ones((1, 200))))
    objective = objective_of(tc.Constraints(**{["loc", "scale", "nu"][row - 1]: labels}), 4, GND())
    z = e_step(log_joint(GND(), parameters, points.x))[0]
    ours = ConditionalQ(objective, torch.tensor([0]), parameters, z, points, row).derivatives()[1:]
    for got, each in zip(ours, closed_forms(row, x, z[0].T.numpy(), *values[1:]), strict=True):
        assert_allclose(got[0], np.bincount(labels, each, 4), rtol=1e-8)


@pytest.mark.parametrize("family", [GND(), T()])
def test_louis_identity_gives_the_likelihoods_hessian(family):
    values = [[0.7, 0.3], [0.0, 1.0], [1.0, 2.0], [2.2, 3.0]]
    x, theta = torch.tensor(draw(values, 100))[None], to_theta(double(values)[0])

    def lagrangian(flat):
        parameters = to_parameters(flat.view(1, 4, 2))
        return log_density(family, parameters, x, None).sum() - 100 * parameters[0, 0].sum()

    points = Points(x, torch.ones_like(x))
    ours = objective_of(None, 2, family).derivatives(theta[None], points, torch.tensor([0]), True)
    assert_allclose(
        ours.gradient[0], torch.autograd.functional.jacobian(lagrangian, theta.flatten())
    )
    hessian = torch.autograd.functional.hessian(lagrangian, theta.flatten())
    assert_allclose(-(ours.outer + ours.excess)[0], hessian, atol=1e-8)


def test_model_counts():
    assert [len(all_constraints(k)) for k in (1, 2, 3, 4)] == [1, 7, 29, 209]


@pytest.mark.parametrize(
    ("constraints", "k", "count"),
    [
        ("UUU", 2, 7),
        ("CCU", 2, 5),
        ("UUU", 1, 3),
        (tc.Constraints(scale=[0, 1, 1], nu=[0, 1, 1]), 3, 9),
        (tc.Constraints(scale=list("abab"), nu=[0, 0, 1, 1]), 4, 11),
        (tc.Constraints(loc="C", fixed={"nu": [2.0, None]}), 2, 5),
    ],
)
def test_parameter_counts(constraints, k, count):
    model = IndexMap.build(constraints, k, GND())
    assert model.n_params == count
    assert IndexMap.build(str(model.constraints(GND())), k, GND()) == model


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ("CXU", "bad constraints"),
        ("CU", "bad constraints"),
        ("CCC", "identical"),
        (tc.Constraints(scale=[0, 1, 1]), "3 labels, but there are 2"),
        (tc.Constraints(nu="C", fixed={"nu": [1.0, 2.0]}), "different fixed values"),
    ],
)
def test_bad_constraints(constraints, message):
    with pytest.raises(ValueError, match=message):
        tc.fit(np.arange(20.0), 2, constraints)
