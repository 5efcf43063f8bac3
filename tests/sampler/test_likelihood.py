"""The sampler's log-likelihood against NumPy's, and its gradient in α and θ against finite differences."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from vbglmm import Priors, VbglmmError
from vbglmm.families import all_families, get_family, with_arguments
from vbglmm.families.support import PositiveCounts, PositiveValues, Proportions
from vbglmm.formula import build_design
from vbglmm.model.build import build_model, build_parameters
from vbglmm.priors import Fixed
from vbglmm.sampler import tape
from vbglmm.sampler.elimination import UNKNOWN, UNKNOWN_ADJOINT
from vbglmm.sampler.likelihood import LogLikelihood, log_likelihood

ROWS = 61
ARGUMENTS = [
    {},
    {"dispersion": "~ x + offset(x / 5)"},
    {"zero": "~ 1"},
    {"zero": "~ f", "dispersion": "~ f"},
    {"hurdle": "~ x"},
    {"hurdle": "~ 1", "dispersion": "~ x"},
    {"se": "share"},
    {"Surv": None},
    {"Surv": None, "dispersion": "~ f"},
]


def every_model():
    for name, kind in all_families().items():
        for link in kind.links if name == kind.name != "categorical" else ():  # which has several predictors
            for arguments in ARGUMENTS if link == kind.links[0] else [{}]:
                with contextlib.suppress(VbglmmError):
                    with_arguments(get_family(name, link.name), arguments)
                    yield pytest.param(name, link.name, arguments, id="-".join([name, link.name, *arguments]))


@pytest.fixture(scope="module")
def table():
    generator = np.random.default_rng(0)
    columns = {
        "x": generator.normal(size=ROWS),
        "f": generator.choice(["a", "b", "c"], ROWS),
        "g": np.arange(ROWS) % 9,
        "w": generator.integers(1, 4, ROWS),
        "count": generator.binomial(4, 0.3, ROWS),
        "share": generator.uniform(0.05, 0.95, ROWS),
    }
    return pd.DataFrame(columns)


def make_model(table, name, link, arguments, weights=None, priors=None):
    family = get_family(name, link)
    if "Surv" in arguments:
        response = "Surv(share, count > 0)"
    elif family.support.has_trials:
        response = "cbind(count, 5 - count)"
    elif isinstance(family.support, PositiveValues | Proportions) and "hurdle" in arguments:
        response = "I(share * (count > 0))"
    elif isinstance(family.support, PositiveCounts) and "hurdle" not in arguments:
        response = "I(count + 1)"
    elif family.support.has_zero_mass:
        response = "I(pmin(count, 3) / 3)"
    else:
        response = "count" if family.support.is_discrete else "share"
    formulas = {key: value for key, value in arguments.items() if key != "Surv"}
    design = build_design(f"{response} ~ x + (1 | g)", table, family=family, weights=weights, **formulas)
    return build_model(
        design, build_parameters(design, design.specification.bound_formula.family, Priors(priors or {}))
    )


def check(model):
    generator, variance = np.random.default_rng(1), model.parameters.variance
    columns = np.column_stack([np.ones(ROWS), generator.normal(size=ROWS), np.eye(9)[np.arange(ROWS) % 9]])
    offset = generator.normal(0, 0.2, ROWS)
    size = len(variance.names)
    point = np.append(variance.typical(), np.zeros(11)) + generator.normal(0, 0.3, size + 11)

    recorder = tape.Recorder(size)
    symbols = recorder.theta.copy()
    symbols[0, list(variance.known)] = list(variance.known.values())
    likelihood = LogLikelihood(model, sparse.csr_array(columns), offset, recorder, recorder.symbols(symbols))
    recorded, work, vectors = recorder.tape(), likelihood.new_work(), np.zeros((4, 11))
    likelihood.at(work, tape.evaluate(recorded, point[:size] + 0.5), -point[size:])  # must leave no trace
    registers = tape.evaluate(recorded, point[:size])
    vectors[UNKNOWN] = point[size:]
    value = log_likelihood(likelihood.rows, work, registers, vectors)
    tape.propagate.py_func(recorded.steps, registers)

    def exact(point):
        auxiliary = variance.auxiliary_values(point[None, :size])[:, 0]
        return model.parameters.family.log_likelihood(model.response, offset + columns @ point[size:], auxiliary).sum()

    assert value == pytest.approx(exact(point), rel=1e-9)
    differences = [(exact(point + step) - exact(point - step)) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    gradient = np.append(registers[tape.ADJOINT, :size], vectors[UNKNOWN_ADJOINT])
    np.testing.assert_allclose(gradient, differences, rtol=1e-6, atol=1e-6)
    assert len(log_likelihood.signatures) == 1  # one compiled function serves every family


@pytest.mark.parametrize(("name", "link", "arguments"), list(every_model()))
def test_every_family_and_wrapper(table, name, link, arguments):
    check(make_model(table, name, link, arguments))
    if "se" not in arguments:
        check(make_model(table, name, link, arguments, weights="w"))


@pytest.mark.parametrize(
    ("name", "arguments", "held"),
    [
        ("student", {}, "nu"),
        ("student", {"Surv": None}, "sigma"),
        ("negativebinomial", {"zero": "~ x"}, "alpha"),
        ("tweedie", {}, "phi"),
        ("ordbeta", {"dispersion": "~ x"}, "cutpoint(lower)"),
        ("ordbeta", {}, "cutpoint(upper)"),
    ],
)
def test_a_fixed_parameter(table, name, arguments, held):
    check(make_model(table, name, None, arguments, priors={held: Fixed(3.0)}))


def test_an_ordinal_response_with_two_levels(table):
    check(make_model(table.assign(count=table["count"].clip(upper=1)), "ordinal", None, {}))
