import pytest


@pytest.fixture(params=["cholmod", "blocks"])
def solver(request):
    if request.param == "cholmod":
        pytest.importorskip("sksparse.cholmod")
    return request.param


@pytest.fixture
def make_model():
    """From a formula and data to the model that inference sees."""
    from vbglmm import Priors
    from vbglmm.families import get_family
    from vbglmm.formula import build_design
    from vbglmm.model.build import build_model, build_parameters

    def make(formula, data, family="gaussian", link=None, priors=None, **columns):
        design = build_design(formula, data, family=family, **columns)
        return build_model(design, build_parameters(design, get_family(family, link), priors or Priors()))

    return make
