"""Writes a reference posterior: a long NumPyro NUTS run of a model under `Priors.by_column()`.

The priors and likelihoods are written out again here, so that the reference checks vbglmm's own.

    python benchmarks/accuracy/nuts.py DATA.csv "y ~ x + (1 | g)" binomial OUT.json
"""

import argparse
import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
from jax import random
from jax.scipy.special import ndtr
from numpyro import distributions as dist
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS
from scipy import special

from vbglmm.formula import build_design
from vbglmm.model.variance import block_names

LINKS = {"logit": special.logit, "probit": special.ndtri, "cloglog": lambda p: np.log(-np.log1p(-p)), "log": np.log}


def half_t(name, scale):
    return numpyro.sample(name, dist.FoldedDistribution(dist.StudentT(3.0, 0.0, scale)))


def likelihood(family, link, eta, trials, spread):
    if family == "binomial":
        if link == "logit":
            return dist.BinomialLogits(eta, trials)
        return dist.BinomialProbs(ndtr(eta) if link == "probit" else -jnp.expm1(-jnp.exp(eta)), trials)
    if family == "poisson":
        return dist.Poisson(jnp.exp(eta))
    if family == "gaussian":
        return dist.Normal(eta, numpyro.deterministic("=sigma", half_t("noise", 2.5 * spread)))
    shape = numpyro.deterministic("=kappa" if family == "beta" else "=alpha", half_t("noise", 1.0) ** -2)
    if family == "beta":
        return dist.Beta(shape / (1 + jnp.exp(-eta)), shape / (1 + jnp.exp(eta)))
    return (
        dist.Gamma(shape, shape * jnp.exp(-eta)) if family == "gamma" else dist.NegativeBinomial2(jnp.exp(eta), shape)
    )


def make_model(design, family, link):
    """A model with an intercept in column 0. Sites whose names start with "=" are the reported parameters."""
    X, y = design.X.toarray()[:, 1:], design.y
    offset = np.zeros(len(y)) if design.offset is None else design.offset
    trials = np.ones(len(y)) if design.trials is None else design.trials
    if family == "gaussian":
        spread, centre = (y - offset).std(ddof=1), (y - offset).mean()
    else:
        spread, centre = 1.0, LINKS[link](y.sum() / trials.sum()) - offset.mean()

    def model():
        slopes = numpyro.sample("slopes", dist.Normal(jnp.zeros(X.shape[1]), 2.5 * spread / X.std(axis=0, ddof=1)))
        level = numpyro.sample("level", dist.Normal(centre, 5 * spread))
        for name, value in zip(
            design.specification.fixed_names, [level - X.mean(axis=0) @ slopes, *slopes], strict=True
        ):
            numpyro.deterministic("=" + name, value)
        eta = offset + level + (X - X.mean(axis=0)) @ slopes
        for grouping in design.groupings:
            ends, effects = np.cumsum(grouping.blocks), []
            for size, end in zip(grouping.blocks, ends, strict=True):
                tag, scales = f"{grouping.name}{end}", grouping.values[:, end - size : end].std(axis=0, ddof=1)
                sd = half_t("sd" + tag, 2.5 * spread / np.where(scales > 0, scales, 1.0))
                root = numpyro.sample("root" + tag, dist.LKJCholesky(size)) if size > 1 else jnp.ones((1, 1))
                values = [*sd, *(root @ root.T)[np.triu_indices(size, 1)]]
                for name, value in zip(
                    block_names(grouping.name, grouping.columns[end - size : end]), values, strict=True
                ):
                    numpyro.deterministic("=" + name, value)
                normal = numpyro.sample("z" + tag, dist.Normal(jnp.zeros((len(grouping.levels), size)), 1.0))
                effects.append(normal @ root.T * sd)
            joined = jnp.hstack(effects)
            numpyro.deterministic("effects of " + grouping.name, joined[:12])
            eta += (joined[grouping.codes] * grouping.values).sum(axis=1)
        numpyro.sample("y", likelihood(family, link, eta, trials, spread), obs=y)

    return model


def describe(chains):
    quantiles = {f"q{level:g}": np.percentile(chains, level) for level in (2.5, 16, 50, 84, 97.5)}
    figures = {"mean": chains.mean(), "sd": chains.std(), **quantiles}
    figures |= {"ess": np.round(effective_sample_size(chains)), "rhat": np.round(split_gelman_rubin(chains), 3)}
    return {name: float(f"{value:.6g}") for name, value in figures.items()}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("data", "formula", "family", "output"):
        parser.add_argument(name)
    parser.add_argument("--link")
    parser.add_argument("--draws", type=int, default=2500)
    parser.add_argument("--accept", type=float, default=0.9)
    arguments = parser.parse_args()
    numpyro.enable_x64()
    design = build_design(arguments.formula, pd.read_csv(arguments.data), family=arguments.family)
    link = arguments.link or ("logit" if arguments.family in ("binomial", "beta") else "log")
    kernel = NUTS(make_model(design, arguments.family, link), target_accept_prob=arguments.accept)
    sampler = MCMC(kernel, num_warmup=700, num_samples=4 * arguments.draws, progress_bar=False)
    sampler.run(random.PRNGKey(0))
    draws = {name: np.asarray(values) for name, values in sampler.get_samples().items()}
    divergences = int(sampler.get_extra_fields()["diverging"].sum())
    effects = []
    for grouping in design.groupings:
        values = draws["effects of " + grouping.name]
        for level, column in np.ndindex(values.shape[1:]):
            key = {"group": grouping.name, "level": str(grouping.levels[level]), "term": grouping.columns[column]}
            effects.append(key | {name: describe(values[None, :, level, column])[name] for name in ("mean", "sd")})
    reference = {
        "data": Path(arguments.data).name,
        "formula": arguments.formula,
        "family": arguments.family,
        "link": arguments.link,
        "priors": "by_column",
        "sampler": f"NumPyro {numpyro.__version__} NUTS, {4 * arguments.draws} draws, {divergences} divergences",
        "parameters": {name[1:]: describe(values.reshape(4, -1)) for name, values in draws.items() if name[0] == "="},
        "effects": effects,
    }
    Path(arguments.output).write_text(json.dumps(reference, indent=1) + "\n")


if __name__ == "__main__":
    main()
