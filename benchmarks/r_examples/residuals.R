# The examples of residual=, from nlme and mmrm.
suppressMessages({library(nlme); library(mmrm)})

correlation <- function(m) unname(coef(m$modelStruct$corStruct, unconstrained = FALSE))
slopes <- function(m, names) as.list((if (inherits(m, "lme")) fixef(m) else coef(m))[names])
serial <- function(m, names) c(slopes(m, names), sigma = m$sigma, "rho(residual)" = correlation(m))
decaying <- function(m, names) c(slopes(m, names), sigma = m$sigma, "range(residual)" = -2 / log(correlation(m)))

ovary <- transform(as.data.frame(Ovary), day = ave(Time, Mare, FUN = seq_along), a = sin(2 * pi * Time), b = cos(2 * pi * Time))
example("Ovary, gls, corAR1", "nlme", ovary, list(formula = "follicles ~ a + b", residual = "ar1(day | Mare)"),
  function(d) gls(follicles ~ a + b, d, correlation = corAR1(form = ~ 1 | Mare)), function(m) serial(m, c("a", "b")))
example("Ovary, lme, corAR1", "nlme", ovary, list(formula = "follicles ~ a + b + (a || Mare)", residual = "ar1(day | Mare)"),
  function(d) lme(follicles ~ a + b, d, list(Mare = pdDiag(~a)), corAR1()), function(m) serial(m, c("a", "b")))
example("Ovary, lme, corCAR1", "nlme", ovary, list(formula = "follicles ~ a + b + (a || Mare)", residual = "ou(Time | Mare)"),
  function(d) lme(follicles ~ a + b, d, list(Mare = pdDiag(~a)), corCAR1(form = ~Time)), function(m) decaying(m, c("a", "b")))
example("BodyWeight, lme, corCAR1", "nlme", as.data.frame(BodyWeight),
  list(formula = "weight ~ Time * factor(Diet) + (Time | Rat)", residual = "ou(Time | Rat)"),
  function(d) lme(weight ~ Time * Diet, d, ~ Time | Rat, corCAR1(form = ~Time)), function(m) decaying(m, "Time"))
dialyzer <- transform(as.data.frame(Dialyzer), p2 = pressure^2, p3 = pressure^3, p4 = pressure^4, size = log(pressure))
example("Dialyzer, gls, corAR1, varPower", "nlme", dialyzer,
  list(formula = "rate ~ (pressure + p2 + p3 + p4) * factor(QB)", residual = "ar1(index | Subject)", dispersion = "~ size"),
  function(d) gls(rate ~ (pressure + p2 + p3 + p4) * QB, d, corAR1(0.771, form = ~ 1 | Subject), varPower(form = ~pressure)),
  function(m) c(slopes(m, c("pressure", "p2")), "rho(residual)" = correlation(m), "log_sigma(size)" = unname(coef(m$modelStruct$varStruct))))
orthodont <- as.data.frame(Orthodont)
example("Orthodont, gls, corAR1", "nlme", orthodont, list(formula = "distance ~ age * relevel(factor(Sex), 'Male')", residual = "ar1(factor(age) | Subject)"),
  function(d) gls(distance ~ age * Sex, d, corAR1(form = ~ 1 | Subject)), function(m) serial(m, "age"))
example("Orthodont, gls, corCompSymm", "nlme", orthodont, list(formula = "distance ~ age * relevel(factor(Sex), 'Male')", residual = "cs(age | Subject)"),
  function(d) gls(distance ~ age * Sex, d, corCompSymm(form = ~ 1 | Subject)), function(m) serial(m, "age"))
example("Orthodont, gls, corSymm, varIdent", "nlme", orthodont, list(formula = "distance ~ age * relevel(factor(Sex), 'Male')", residual = "us(age | Subject)"),
  function(d) gls(distance ~ age * Sex, d, corSymm(form = ~ 1 | Subject), varIdent(form = ~ 1 | age)),
  function(m) c(slopes(m, "age"), setNames(as.list(correlation(m)), sprintf("rescor(%s)", combn(c(8, 10, 12, 14), 2, paste, collapse = ",")))))

# The SDs and correlations of a covariance matrix over visits, and a treatment's effect.
unstructured <- function(covariance, suffix = "") {
  pairs <- combn(rownames(covariance), 2)
  c(setNames(as.list(sqrt(diag(covariance))), sprintf("sigma(%s%s)", rownames(covariance), suffix)),
    setNames(as.list(cov2cor(covariance)[t(pairs)]), sprintf("rescor(%s,%s%s)", pairs[1, ], pairs[2, ], suffix)))
}
treated <- function(m) list("ARMCD[T.TRT]" = coef(m)[["ARMCDTRT"]])
fev <- function(name, term, residual, read, ...) {
  fixed <- "FEV1 ~ RACE + SEX + ARMCD * AVISIT"
  example(paste("fev_data,", name), "mmrm", fev_data, list(formula = fixed, residual = residual, ...),
    function(d) mmrm(as.formula(paste(fixed, "+", term)), d), function(m) c(treated(m), read(VarCorr(m))))
}
first <- function(v) list("rho(residual)" = cov2cor(v)[1, 2])
fev("us", "us(AVISIT | USUBJID)", "us(AVISIT | USUBJID)", unstructured)
fev("us by arm", "us(AVISIT | ARMCD / USUBJID)", "us(AVISIT | USUBJID, by = ARMCD)", function(v) c(unstructured(v$PBO, "|PBO"), unstructured(v$TRT, "|TRT")))
fev("ar1", "ar1(AVISIT | USUBJID)", "ar1(VISITN | USUBJID)", function(v) c(first(v), sigma = sqrt(v[1, 1])))
fev("ar1h", "ar1h(AVISIT | USUBJID)", "ar1(VISITN | USUBJID)", first, dispersion = "~ AVISIT")
fev("cs", "cs(AVISIT | USUBJID)", "cs(AVISIT | USUBJID)", function(v) c(first(v), sigma = sqrt(v[1, 1])))
fev("toep", "toep(AVISIT | USUBJID)", "toep(AVISIT | USUBJID)", function(v) setNames(as.list(cov2cor(v)[1, -1]), sprintf("rho(residual,%d)", 1:3)))
fev("sp_exp", "sp_exp(VISITN | USUBJID)", "ou(VISITN | USUBJID)", function(v) list("range(residual)" = -2 / log(cov2cor(v)[1, 2])))

# 200 patients, of whom about a third drop out before the last visit.
for (visits in c(6, 10)) {
  set.seed(visits)
  trial <- expand.grid(AVISIT = sprintf("V%02d", 1:visits), id = factor(1:200))
  week <- as.integer(trial$AVISIT)
  sds <- seq(1, 2, length.out = visits)
  covariance <- outer(sds, sds) * (0.3 + 0.7 * 0.7^abs(outer(1:visits, 1:visits, "-")))
  trial$ARMCD <- factor(c("PBO", "TRT")[1 + as.integer(trial$id) %% 2])
  trial$baseline <- rnorm(200)[trial$id]
  trial$y <- 0.5 * trial$baseline + 0.1 * week * (trial$ARMCD == "TRT") + c(t(chol(covariance)) %*% matrix(rnorm(visits * 200), visits))
  trial <- trial[week <= 1 + rgeom(200, 1 - (2 / 3)^(1 / (visits - 1)))[trial$id], ]
  example(sprintf("200 patients, %d visits", visits), "mmrm", trial, list(formula = "y ~ baseline + ARMCD * AVISIT", residual = "us(AVISIT | id)"),
    function(d) mmrm(y ~ baseline + ARMCD * AVISIT + us(AVISIT | id), d), function(m) c(treated(m), unstructured(VarCorr(m))))
}
