# For reference.R: the data that extensions.toml needs, and the estimates of a call under vbglmm's names.
suppressMessages({library(ordinal); library(metafor)})

# The design of glmmTMB's example of `dispformula`.
two_spreads <- function() {
  d <- expand.grid(copy = 1:40, t = 1:100, sd = c("ten", "five"))
  is_ten <- d$sd == "ten"
  transform(d, x = rnorm(nrow(d), ifelse(is_ten, 100, 200), ifelse(is_ten, 10, 5)) + rnorm(100, sd = 0.15)[t])
}

# cbpp as a table of frequencies, with an ordered response of two levels.
cbpp_table <- function() {
  d <- lme4::cbpp
  data.frame(d[c("herd", "period")], well = factor(rep(0:1, each = nrow(d))),
             freq = c(d$incidence, d$size - d$incidence), row.names = NULL)
}

with_errors <- function(d) transform(as.data.frame(d), yi = as.numeric(yi), se = sqrt(vi))
bcg <- function() with_errors(escalc(measure = "OR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = dat.bcg))
bcg_arms <- function() {
  d <- to.long(measure = "OR", ai = tpos, bi = tneg, ci = cpos, di = cneg, data = dat.bcg)
  d$group <- factor(ifelse(d$group == 1, "exp", "con"))
  with_errors(escalc(measure = "PLO", xi = out1, mi = out2, data = d))
}

labelled <- function(values, pattern, ...) setNames(as.numeric(values), sprintf(pattern, ...))

covariance_estimates <- function(covariances) unlist(lapply(names(covariances), function(group) {
  covariance <- covariances[[group]]
  columns <- rownames(covariance)
  pairs <- which(upper.tri(covariance), arr.ind = TRUE)
  c(labelled(sqrt(diag(covariance)), "sd(%s|%s)", columns, group),
    labelled(covariance[pairs] / sqrt(diag(covariance)[pairs[, 1]] * diag(covariance)[pairs[, 2]]),
             "cor(%s,%s|%s)", columns[pairs[, 1]], columns[pairs[, 2]], group))
}))

estimates <- function(fit) UseMethod("estimates")

estimates.glmmTMB <- function(fit) {
  beta <- glmmTMB::fixef(fit)
  family <- sub("truncated_", "", family(fit)$family)
  name <- unname(c(gaussian = "sigma", nbinom2 = "alpha", nbinom1 = "phi", betabinomial = "kappa")[family])
  # Before version 1.1.10, a Gaussian's formula was for the log of the variance.
  power <- if (family == "gaussian" && packageVersion("glmmTMB") < "1.1.10") 0.5 else 1
  scale <- if (length(beta$disp) > 1) labelled(power * beta$disp, "log_%s(%s)", name, names(beta$disp))
           else if (!is.na(name)) setNames(sigma(fit), name)
  c(beta$cond, labelled(beta$zi, "zero(%s)", names(beta$zi)), scale, covariance_estimates(glmmTMB::VarCorr(fit)$cond))
}

estimates.clmm <- function(fit) {
  c(fit$beta, labelled(fit$alpha, "threshold(%s)", names(fit$alpha)), covariance_estimates(ordinal::VarCorr(fit)))
}

estimates.clmm2 <- function(fit) {
  c(fit$beta, labelled(fit$Alpha, "threshold(%s)", names(fit$Alpha)), labelled(fit$stDev, "sd(Intercept|%s)", names(fit$stDev)))
}

estimates.rma.mv <- function(fit) {
  beta <- setNames(coef(fit), sub("intrcpt", "Intercept", names(coef(fit))))
  if (!fit$withG) return(c(beta, labelled(sqrt(fit$sigma2), "sd(Intercept|%s)", fit$s.names)))
  columns <- paste0(fit$g.names[1], fit$g.levels.f[[1]])
  c(beta, covariance_estimates(setNames(list(structure(fit$G, dimnames = list(columns, columns))), fit$g.names[2])))
}

# The estimates, and in each row the best of up to five times for the fit and its summary.
run_call <- function(call, data) {
  seconds <- c()
  while (length(seconds) < 2 || (length(seconds) < 5 && sum(seconds) < 0.5)) {
    started <- Sys.time()
    suppressWarnings(summary(fit <- eval(str2lang(call), list(d = data))))
    seconds <- c(seconds, as.double(Sys.time() - started, units = "secs"))
    if (length(seconds) == 1 && seconds > 2) break
  }
  values <- estimates(fit)
  data.frame(name = names(values), value = unname(values), seconds = min(seconds))
}
