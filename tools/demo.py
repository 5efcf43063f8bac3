"""Fit and print a real model: seizure counts in a trial of an anti-epileptic drug."""

import vbglmm

formula = "seizures ~ time * treatment + offset(log(weeks)) + (1 + time | id)"
fit = vbglmm.fit(formula, vbglmm.datasets.load("epilepsy"), family="poisson")
print(fit.summary())
