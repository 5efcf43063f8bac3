# Fit the models listed in a folder's jobs.csv, and write each one's data, matrices and estimates to its own folder.
# compare.py and extensions.py run this. It needs lme4, mlmRev and glmmTMB. A job with a `call` goes to extensions.R.
suppressMessages({library(lme4); library(mlmRev); library(glmmTMB); library(splines); library(Matrix)})

orthodont <- transform(as.data.frame(nlme::Orthodont), nsex = as.numeric(Sex == "Male"), nsexage = (Sex == "Male") * age)

three_levels <- function() {
  d <- expand.grid(f = factor(c("a", "b", "c")), g = factor(1:200), copy = 1:3)
  effects <- matrix(rnorm(600), 200) %*% diag(c(1, 2, 1))
  transform(d, y = rowSums(model.matrix(~f, d) * effects[d$g, ]) + rnorm(nrow(d)))
}

overdispersed <- function() {
  d <- expand.grid(f1 = factor(1:3), f2 = c("A", "B"), g = 1:9, copy = 1:15)
  transform(d, y = rnbinom(nrow(d), size = 0.5, mu = 5 * as.integer(f1) + 20 * (f2 == "B")))
}

# A 2 x 2 experiment in which every subject sees every item in every condition.
crossed <- function(subjects = 40, items = 24) {
  d <- expand.grid(subject = factor(1:subjects), item = factor(1:items), a = c(-0.5, 0.5), b = c(-0.5, 0.5))
  root <- chol(0.7 * diag(4) + 0.3) %*% diag(c(0.7, 0.5, 0.4, 0.5))
  draw <- function(levels) matrix(rnorm(4 * levels), levels) %*% root
  X <- model.matrix(~ a * b, d)
  eta <- drop(X %*% c(0.3, 0.5, -0.3, 0.2)) + rowSums(X * (draw(subjects)[d$subject, ] + 0.8 * draw(items)[d$item, ]))
  n <- nrow(d)
  transform(d, y = eta + rnorm(n), correct = rbinom(n, 1, plogis(eta)), count = rpois(n, exp(eta)))
}

estimate <- function(job, data, arguments) {
  has_bars <- length(findbars(arguments$formula)) > 0
  family <- switch(job$family, gaussian = gaussian(), poisson = poisson(), gamma = Gamma("log"), beta = beta_family(),
                   negativebinomial = nbinom2(), binomial = binomial(if (nzchar(job$link)) job$link else "logit"))
  if (has_bars && job$family == "gaussian") return(do.call(lmer, arguments))
  arguments$family <- family
  if (!has_bars || !job$family %in% c("binomial", "poisson")) return(do.call(glmmTMB, arguments))
  control <- glmerControl(optimizer = "bobyqa", calc.derivs = FALSE)
  do.call(glmer, c(arguments, nAGQ = if (nzchar(job$nodes)) as.integer(job$nodes) else 1, control = list(control)))
}

export <- function(job, folder) {
  set.seed(1)
  data <- as.data.frame(eval(str2lang(job$data)))
  put <- function(table, name) write.csv(table, file.path(folder, name), row.names = FALSE)
  put(data, "data.csv")
  factors <- Filter(is.factor, data)
  put(data.frame(column = as.character(rep(names(factors), sapply(factors, nlevels))),
                 level = as.character(unlist(lapply(factors, levels)))), "levels.csv")
  if (nzchar(job$call)) return(put(run_call(job$call, data), "estimates.csv"))
  arguments <- list(formula = as.formula(job$formula), data = data)
  for (name in c("weights", "offset")) if (nzchar(job[[name]])) arguments[[name]] <- data[[job[[name]]]]
  fit <- estimate(job, data, arguments)
  mixed <- is(fit, "merMod")
  write_matrix <- function(matrix, name) writeMM(as(as(as(matrix, "dMatrix"), "generalMatrix"), "CsparseMatrix"), file.path(folder, name))
  write_matrix(Matrix(unclass(as.matrix(getME(fit, "X")))[, , drop = FALSE]), "X.mtx")
  beta <- if (mixed) fixef(fit) else fixef(fit)$cond
  rows <- data.frame(kind = "fixed", group = "", term = 0, first = names(beta), second = "", value = unname(beta))
  if (length(bars <- findbars(arguments$formula))) {
    frame <- model.frame(subbars(arguments$formula), data, drop.unused.levels = TRUE)
    terms <- mkReTrms(bars, frame, reorder.terms = mixed)
    covariances <- if (mixed) VarCorr(fit) else VarCorr(fit)$cond
    for (term in seq_along(terms$cnms)) {
      write_matrix(t(terms$Ztlist[[term]]), sprintf("Z%d.mtx", term))
      covariance <- covariances[[term]]
      cells <- which(upper.tri(covariance, diag = TRUE), arr.ind = TRUE)
      diagonal <- cells[, 1] == cells[, 2]
      rows <- rbind(rows, data.frame(
        kind = ifelse(diagonal, "sd", "cor"), group = names(terms$cnms)[term], term = term,
        first = rownames(covariance)[cells[, 1]], second = rownames(covariance)[cells[, 2]],
        value = ifelse(diagonal, attr(covariance, "stddev")[cells[, 1]], attr(covariance, "correlation")[cells])))
    }
  }
  scale <- switch(job$family, gaussian = c(sigma = sigma(fit)), negativebinomial = c(alpha = sigma(fit)),
                  gamma = c(alpha = sigma(fit)^-2), beta = c(kappa = sigma(fit)))
  if (length(scale)) rows <- rbind(rows, list("scale", "", 0, names(scale), "", unname(scale)))
  put(rows, "estimates.csv")
}

cache <- commandArgs(trailingOnly = TRUE)[1]
toenail <- read.csv(file.path(commandArgs(trailingOnly = TRUE)[2], "toenail.csv"), stringsAsFactors = TRUE)
jobs <- read.csv(file.path(cache, "jobs.csv"), colClasses = "character")
if (any(nzchar(jobs$call))) source(file.path(dirname(sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))), "extensions.R"))
for (row in seq_len(nrow(jobs))) {
  message("R: ", jobs$folder[row])
  dir.create(folder <- file.path(cache, jobs$folder[row]), showWarnings = FALSE)
  try(suppressMessages(export(jobs[row, ], folder)))
}
