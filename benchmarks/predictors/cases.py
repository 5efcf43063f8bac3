"""Models with several predictors, with data drawn from their priors by code that shares nothing with the package."""

import numpy as np
import pandas as pd
from scipy import special

import vbglmm
from vbglmm.priors import LogNormal, Normal

LEVEL, SLOPE, SD = Normal(0.5, 0.5), Normal(0.0, 0.5), LogNormal(-0.4, 0.4)


class Case:
    """One seed's rows, in so many groups of a size. It records the `truth` of each parameter, and its prior."""

    def __init__(self, seed, groups, size):
        self.generator = np.random.default_rng(seed)
        self.groups = groups
        self.table = pd.DataFrame({"g": np.arange(groups).repeat(size), "x": self.generator.normal(size=groups * size)})
        self.truth, self.priors = {}, {}

    def draw(self, name, prior):
        value = self.generator.normal(prior.mean, prior.sd)
        self.priors[name] = prior
        self.truth[name] = np.exp(value) if isinstance(prior, LogNormal) else value
        return self.truth[name]

    def pair(self, name, count):
        """Two correlated standard normals, (2, count). LKJ(1) makes their correlation uniform."""
        self.truth[name] = correlation = self.generator.uniform(-1.0, 1.0)
        first, second = self.generator.normal(size=(2, count))
        return np.array([first, correlation * first + np.sqrt(1.0 - correlation**2) * second])

    def predictors(self, first, second, levels=(LEVEL, LEVEL), sd=SD):
        """Two of the form `x + (1 | p | g)`. A name of "" has no prefix."""
        intercepts, slopes = (
            [f"{name}({own})" if name else own for name in (first, second)] for own in ("Intercept", "x")
        )
        effects = self.pair(f"cor({','.join(intercepts)}|g)", self.groups)[:, self.table["g"]]
        return [
            self.draw(intercept, level)
            + self.draw(slope, Normal(0.0, level.sd)) * self.table["x"].to_numpy()
            + self.draw(f"sd({intercept}|g)", sd) * own
            for intercept, slope, level, own in zip(intercepts, slopes, levels, effects, strict=True)
        ]

    def normal(self):
        return self.generator.normal(size=len(self.table))

    def events(self, logit):
        return self.generator.logistic(size=len(self.table)) < logit

    def fit(self, kind, **options):
        formula, arguments = KINDS[kind](self)
        return vbglmm.fit(
            formula, self.table, priors=vbglmm.Priors(self.priors), progress=False, **arguments, **options
        )


BAR = "~ x + (1 | p | g)"


def inflated(case):
    mean, zero = case.predictors("", "zero", (Normal(1.2, 0.4), Normal(-0.7, 0.5)))
    case.table["y"] = case.generator.poisson(np.exp(mean)) * ~case.events(zero)
    return f"y {BAR}", {"family": "poisson", "zero": BAR}


def hurdle(case):
    mean, zero = case.predictors("", "zero", (LEVEL, Normal(-0.3, 0.5)))
    shape = case.draw("alpha", LogNormal(1.0, 0.3))
    case.table["y"] = case.generator.gamma(shape, np.exp(mean) / shape) * ~case.events(zero)
    return f"y {BAR}", {"family": "gamma", "hurdle": BAR}


def dispersed(case):
    mean, log_sigma = case.predictors("", "log_sigma", (LEVEL, Normal(0.0, 0.3)), LogNormal(-0.8, 0.3))
    case.table["y"] = mean + np.exp(log_sigma) * case.normal()
    return f"y {BAR}", {"dispersion": BAR}


def categorical(case):
    logits = np.column_stack([np.zeros(len(case.table)), *case.predictors("b", "c", (SLOPE, SLOPE))])
    case.table["y"] = np.array(list("abc"))[(logits + case.generator.gumbel(size=logits.shape)).argmax(axis=1)]
    return "y ~ x + (1 | g)", {"family": "categorical"}


def gaussian_pair(case):
    errors = case.pair("rescor(a,b)", len(case.table))
    for name, mean, error in zip("ab", case.predictors("a", "b"), errors, strict=True):
        case.table[name] = mean + case.draw(f"sigma({name})", SD) * error
    case.table["b"] = case.table["b"].mask(case.events(case.table["a"] - 2.0))
    return f"mvbind(a, b) {BAR}", {}


def mixed_pair(case):
    first, second = case.predictors("a", "b")
    case.table["a"] = first + case.draw("sigma(a)", SD) * case.normal()
    case.table["b"] = case.events(second).astype(int)
    return [f"a {BAR}", f"b {BAR}"], {"family": ["gaussian", "binomial"]}


def curve(case):
    top, middle = case.predictors("top", "middle", (Normal(8.0, 0.5), Normal(5.0, 0.3)))
    case.table["t"] = case.generator.uniform(0.0, 10.0, len(case.table))
    mean = top * special.expit((case.table["t"] - middle) / case.draw("scale(Intercept)", Normal(1.5, 0.2)))
    case.table["y"] = mean + case.draw("sigma", SD) * case.normal()
    return "y ~ SSlogis(t, top, middle, scale)", {"nonlinear": {"top": BAR, "middle": BAR, "scale": "~ 1"}}


KINDS = {
    "`zero=`": inflated,
    "`hurdle=`": hurdle,
    "`dispersion=`": dispersed,
    "Categories": categorical,
    "`mvbind()`, with some missing": gaussian_pair,
    "A Gaussian and a binary response": mixed_pair,
    "`nonlinear=`": curve,
}
