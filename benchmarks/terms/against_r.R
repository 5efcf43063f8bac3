# Fit each example in R, and write its data, its estimates under vbglmm's names, its fitted predictor and its time.
# against_r.py runs this. It needs nlme, glmmTMB, gamm4 and metafor.
suppressMessages({library(nlme); library(glmmTMB); library(gamm4); library(metafor)})
folder <- commandArgs(trailingOnly = TRUE)[1]

# `read` gives a named list of estimates, and may give the linear predictor as `eta`.
example <- function(name, data, family, formula, fit, read, matrix = NULL) {
  seconds <- Inf
  for (repeat_ in 1:3) {
    start <- Sys.time()
    model <- suppressWarnings(fit(data))
    summary(if (is.list(model) && !is.null(model$gam)) model$gam else model)
    seconds <- min(seconds, as.numeric(Sys.time() - start, units = "secs"))
    if (seconds > 0.5) break
  }
  found <- read(model)
  data$eta <- found$eta
  write.csv(data, file.path(folder, paste0(name, ".csv")), row.names = FALSE)
  if (!is.null(matrix)) write.csv(matrix, file.path(folder, paste0(name, "_matrix.csv")))
  about <- list(name = name, family = family, formula = formula, seconds = seconds, estimates = lapply(found[names(found) != "eta"], unname))
  cat(jsonlite::toJSON(about, auto_unbox = TRUE, digits = NA), "\n", file = file.path(folder, "examples.jsonl"), append = TRUE)
}

phi <- function(m) coef(m$modelStruct$corStruct, unconstrained = FALSE)
ovary <- transform(as.data.frame(Ovary), day = ave(Time, Mare, FUN = seq_along), a = sin(2 * pi * Time), b = cos(2 * pi * Time))
example("nlme_ovary_gls", ovary, "gaussian", "follicles ~ a + b + ar1(day | Mare)",
  function(d) gls(follicles ~ a + b, d, correlation = corAR1(form = ~ 1 | Mare)),
  function(m) c(as.list(coef(m)[-1]), "sd(ar1(day|Mare))" = m$sigma, "rho(ar1(day|Mare))" = unname(phi(m)), fixed_sigma = 0.01))
example("nlme_ovary_lme", ovary, "gaussian", "follicles ~ a + b + (a || Mare) + ar1(day | Mare)",
  function(d) lme(follicles ~ a + b, d, list(Mare = pdDiag(~a)), corAR1()),
  function(m) c(as.list(nlme::fixef(m)[-1]), "sd(ar1(day|Mare))" = m$sigma, "rho(ar1(day|Mare))" = unname(phi(m)), fixed_sigma = 0.01))
example("nlme_huron", data.frame(level = c(LakeHuron), year = c(time(LakeHuron))), "gaussian", "level ~ year + ar1(year)",
  function(d) gls(level ~ year, d, correlation = corAR1()),
  function(m) list(year = coef(m)[2], "sd(ar1(year))" = m$sigma, "rho(ar1(year))" = phi(m)))

first <- function(m, what) attr(glmmTMB::VarCorr(m)$cond[[length(glmmTMB::VarCorr(m)$cond)]], what)
tmb <- function(m, sd, rho = NULL) {
  found <- c(as.list(glmmTMB::fixef(m)$cond[-1]), setNames(as.list(first(m, "stddev")[seq_along(sd)]), sd), eta = list(predict(m)))
  c(found, if (!is.null(rho)) setNames(list(first(m, "correlation")[1, 2]), rho))
}
sleep <- transform(lme4::sleepstudy, stage = c("a", "b", "c")[1 + Days %/% 3.4])
example("glmmTMB_ar1", sleep, "gaussian", "Reaction ~ Days + ar1(Days | Subject)",
  function(d) glmmTMB(Reaction ~ Days + ar1(0 + factor(Days) | Subject), d, start = list(theta = c(log(40), 1))),  # its own start fails
  function(m) tmb(m, "sd(ar1(Days|Subject))", "rho(ar1(Days|Subject))"))
example("glmmTMB_diag", sleep, "gaussian", "Reaction ~ Days + diag(Days | Subject)",
  function(d) glmmTMB(Reaction ~ Days + diag(Days | Subject), d),
  function(m) tmb(m, c("sd(Intercept|Subject)", "sd(Days|Subject)")))
example("glmmTMB_cs", sleep, "gaussian", "Reaction ~ Days + cs(0 + stage | Subject)",
  function(d) glmmTMB(Reaction ~ Days + cs(0 + stage | Subject), d),
  function(m) tmb(m, sprintf("sd(stage[%s]|Subject)", c("a", "b", "c")), "rho(cs(stage|Subject))"))
example("glmmTMB_counts", MASS::epil, "poisson", "y ~ lbase + lage + ar1(period | subject)",
  function(d) glmmTMB(y ~ lbase + lage + ar1(0 + factor(period) | subject), d, poisson),
  function(m) tmb(m, "sd(ar1(period|subject))", "rho(ar1(period|subject))"))

set.seed(0)
additive <- transform(gamSim(1, n = 400, scale = 2, verbose = FALSE), fac = factor(sample(20, 400, replace = TRUE)))
shift <- rnorm(20)[additive$fac] * 0.5
additive <- transform(additive, y = y + shift, yes = rbinom(400, 1, plogis((f - 8) / 2 + shift)), count = rpois(400, exp(f / 5 + shift / 2)))
for (case in list(c("y", "gaussian"), c("yes", "binomial"), c("count", "poisson"))) {
  example(paste0("gamm4_", case[2]), additive, case[2], paste(case[1], "~ s(x0) + x1 + s(x2) + (1 | fac)"),
    function(d) gamm4(as.formula(paste(case[1], '~ s(x0, bs = "cr") + x1 + s(x2, bs = "cr")')), ~ (1 | fac), case[2], d),
    function(m) list(x1 = coef(m$gam)["x1"], "sd(Intercept|fac)" = attr(lme4::VarCorr(m$mer)$fac, "stddev"), eta = family(m$mer)$linkfun(fitted(m$mer))))
}
example("gamm4_mcycle", MASS::mcycle, "gaussian", "accel ~ s(times, k = 20)",
  function(d) gamm4(accel ~ s(times, bs = "cr", k = 20), data = d), function(m) list(sigma = sigma(m$mer), eta = fitted(m$mer)))

# The correlation of two tips is the share of the tree's height that they have in common, with Grafen's branch lengths.
tree_correlation <- function(tree) {
  tips <- length(tree$tip.label)
  below <- diag(1, max(tree$edge), tips)
  for (edge in rev(seq_len(nrow(tree$edge)))) below[tree$edge[edge, 1], ] <- below[tree$edge[edge, 1], ] + below[tree$edge[edge, 2], ]
  heights <- (rowSums(below) - 1) / (tips - 1)
  lengths <- heights[tree$edge[, 1]] - heights[tree$edge[, 2]]
  structure(crossprod(below[tree$edge[, 2], ] * sqrt(lengths)), dimnames = list(tree$tip.label, tree$tip.label))
}
lim <- escalc("ZCOR", ri = ri, ni = ni, data = dat.lim2014$o_o_unadj)
lim <- with(lim, data.frame(yi = c(yi), se = sqrt(vi), article, species, id = seq_along(yi)))
A <- tree_correlation(dat.lim2014$o_o_unadj_tree)
example("metafor_phylogeny", lim, "gaussian", "yi ~ (1 | article) + (1 | id) + (1 | gr(species, cov = A))",
  function(d) rma.mv(yi, se^2, random = list(~ 1 | article, ~ 1 | id, ~ 1 | species), R = list(species = A), data = d),
  function(m) c(Intercept = c(m$b), setNames(as.list(sqrt(m$sigma2)), sprintf("sd(Intercept|%s)", c("article", "id", "gr(species)")))), A)
ishak <- with(dat.ishak2007, na.omit(data.frame(study, time = rep(1:4, each = length(study)), yi = c(y1i, y2i, y3i, y4i), se = sqrt(c(v1i, v2i, v3i, v4i)))))
example("metafor_ar1", ishak, "gaussian", "yi ~ time + ar1(time | study)",
  function(d) rma.mv(yi, se^2, mods = ~ time, random = ~ time | study, struct = "AR", data = d),
  function(m) list(Intercept = m$b[1], time = m$b[2], "sd(ar1(time|study))" = sqrt(m$tau2), "rho(ar1(time|study))" = m$rho))
