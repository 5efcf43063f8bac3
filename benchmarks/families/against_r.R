# For against_r.py: fits the models in a folder's jobs.json, and writes their estimates under vbglmm's names, with times.
suppressWarnings(suppressMessages({library(lme4); library(glmmTMB); library(jsonlite)}))

labelled_sds <- function(covariances) {
  setNames(sapply(covariances, function(own) sqrt(own[1, 1])), sprintf("sd(Intercept|%s)", names(covariances)))
}

# Maximum likelihood for an inverse Gaussian y ~ x + (1 | g), with each group's effect summed over a fine grid.
quadrature <- function(formula, d, family) {
  scores <- seq(-6, 6, by = 0.1)
  weights <- dnorm(scores) / sum(dnorm(scores))
  loss <- function(p) {
    mean <- family$linkinv(outer(p[1] + p[2] * d$x, exp(p[3]) * scores, "+"))
    rows <- ifelse(mean > 0, (p[4] - log(2 * pi * d$y^3) - exp(p[4]) * (d$y / mean - 1)^2 / d$y) / 2, -Inf)
    -sum(log(exp(rowsum(rows, d$g)) %*% weights))
  }
  pooled <- glm(nobars(formula), family, d)
  p <- nlminb(c(coef(pooled), log(0.3), -log(summary(pooled)$dispersion)), loss)$par
  setNames(c(p[1:2], exp(p[3:4])), c("Intercept", "x", "sd(Intercept|g)", "alpha"))
}

estimates <- function(fit) {
  if (is.numeric(fit)) return(fit)
  if (is(fit, "merMod")) return(c(fixef(fit), labelled_sds(VarCorr(fit)), alpha = sigma(fit)^-2))
  own <- switch(family(fit)$family,
    tweedie = c(phi = sigma(fit), power = unname(family_params(fit))),
    ordbeta = c(kappa = sigma(fit), setNames(fit$fit$par[names(fit$fit$par) == "psi"], c("cutpoint(lower)", "cutpoint(upper)"))),
    Gamma = c(alpha = sigma(fit)^-2),
    gaussian = c(sigma = sigma(fit)))
  c(fixef(fit)$cond, labelled_sds(VarCorr(fit)$cond), own)
}

# The best of a few times for the fit and its summary.
run <- function(job, folder) {
  d <- read.csv(file.path(folder, job$file))
  seconds <- c()
  while (length(seconds) < 1 || (length(seconds) < 5 && sum(seconds) < 1)) {
    started <- Sys.time()
    suppressWarnings(summary(fit <- eval(str2lang(job$call))))
    seconds <- c(seconds, as.double(Sys.time() - started, units = "secs"))
  }
  values <- estimates(fit)
  names(values) <- sub("(Intercept)", "Intercept", names(values), fixed = TRUE)
  list(estimates = as.list(values), seconds = min(seconds))
}

folder <- commandArgs(trailingOnly = TRUE)[1]
jobs <- read_json(file.path(folder, "jobs.json"))
results <- lapply(jobs, function(job) tryCatch(run(job, folder), error = function(e) list(error = conditionMessage(e))))
write_json(results, file.path(folder, "results.json"), auto_unbox = TRUE, digits = NA)
