# The examples with several predictors: nlme's curves, and glmmTMB's random effects in its other formulas.
suppressMessages({library(nlme); library(glmmTMB)})

# nlme's estimates of the intercepts, of the SDs by `group`, and of sigma.
of_curve <- function(group) function(m) {
  fixed <- fixef(m)
  names(fixed) <- sub("\\.\\(Intercept\\)$", "", names(fixed))
  fixed <- fixed[!grepl("\\.", names(fixed))]
  sds <- sqrt(diag(pdMatrix(m$modelStruct$reStruct)[[1]])) * m$sigma
  random <- sub("\\.\\(Intercept\\)$", "", names(sds))
  c(setNames(as.list(fixed), sprintf("%s(Intercept)", names(fixed))),
    setNames(as.list(sds), sprintf("sd(%s(Intercept)|%s)", random, group)), sigma = m$sigma)
}
curve <- function(name, data, formula, group, nonlinear, ...) {
  arguments <- list(...)
  model <- as.formula(formula)
  example(name, "nlme", as.data.frame(data), list(formula = formula, nonlinear = nonlinear),
    function(d) do.call(nlme, c(list(model, data = d, groups = reformulate(group)), arguments)), of_curve(group))
}
own <- function(group, tag = "") sprintf("~ 1 + (1 | %s%s)", tag, group)

curve("Orange", Orange, "circumference ~ SSlogis(age, Asym, xmid, scal)", "Tree", list(Asym = own("Tree"), xmid = "~ 1", scal = "~ 1"),
  fixed = Asym + xmid + scal ~ 1, random = Asym ~ 1, start = c(Asym = 200, xmid = 725, scal = 350))
curve("Theoph", Theoph, "conc ~ SSfol(Dose, Time, lKe, lKa, lCl)", "Subject", list(lKe = "~ 1", lKa = own("Subject"), lCl = own("Subject")),
  fixed = lKe + lKa + lCl ~ 1, random = pdDiag(lKa + lCl ~ 1), start = c(lKe = -2.5, lKa = 0.5, lCl = -3))
curve("Loblolly", Loblolly, "height ~ SSasymp(age, Asym, R0, lrc)", "Seed", list(Asym = own("Seed"), R0 = "~ 1", lrc = "~ 1"),
  fixed = Asym + R0 + lrc ~ 1, random = Asym ~ 1, start = c(Asym = 103, R0 = -8.5, lrc = -3.3))
curve("CO2", CO2, "uptake ~ SSasympOff(conc, Asym, lrc, c0)", "Plant", list(Asym = own("Plant", "p | "), lrc = own("Plant", "p | "), c0 = "~ 1"),
  fixed = Asym + lrc + c0 ~ 1, random = Asym + lrc ~ 1, start = c(Asym = 32, lrc = -4.6, c0 = 43))
curve("Soybean", Soybean, "weight ~ SSlogis(Time, Asym, xmid, scal)", "Plot", list(Asym = own("Plot", "p | "), xmid = own("Plot", "p | "), scal = own("Plot", "p | ")),
  fixed = Asym + xmid + scal ~ 1, random = Asym + xmid + scal ~ 1, start = c(Asym = 19, xmid = 55, scal = 8.5))
curve("Indometh", Indometh, "conc ~ SSbiexp(time, A1, lrc1, A2, lrc2)", "Subject", list(A1 = own("Subject"), lrc1 = own("Subject"), A2 = own("Subject"), lrc2 = "~ 1"),
  fixed = A1 + lrc1 + A2 + lrc2 ~ 1, random = pdDiag(A1 + lrc1 + A2 ~ 1), start = c(A1 = 2.8, lrc1 = 0.8, A2 = 0.5, lrc2 = -1.3))

# glmmTMB's estimates of the intercepts and of their SDs, in the conditional model and in one other.
of_parts <- function(part, prefix, group) function(m) {
  sds <- lapply(VarCorr(m)[c("cond", part)], function(own) attr(own[[1]], "stddev")[[1]])
  setNames(c(fixef(m)$cond[[1]], fixef(m)[[part]][[1]], sds),
    c("Intercept", sprintf("%s(Intercept)", prefix), sprintf("sd(Intercept|%s)", group), sprintf("sd(%s(Intercept)|%s)", prefix, group)))
}
salamanders <- transform(Salamanders, mined = factor(mined, c("no", "yes")), spp = factor(as.character(spp)))
counts <- function(name, formula, family, zero, argument, theirs) {
  example(name, "glmmTMB", salamanders, setNames(list(formula, family, zero), c("formula", "family", argument)),
    function(d) glmmTMB(as.formula(formula), d, theirs, ziformula = as.formula(zero)), of_parts("zi", "zero", "site"))
}
counts("Salamanders, inflated", "count ~ mined + spp + (1 | site)", "poisson", "~ 1 + (1 | site)", "zero", poisson)
counts("Salamanders, hurdle", "count ~ mined + (1 | site)", "poisson", "~ mined + (1 | site)", "hurdle", truncated_poisson)
counts("Salamanders, hurdle, nbinom2", "count ~ mined + spp + (1 | site)", "nbinom2", "~ mined + spp + (1 | site)", "hurdle", truncated_nbinom2)
owls <- "SiblingNegotiation ~ FoodTreatment * SexParent + offset(log(BroodSize)) + (1 | Nest)"
example("Owls, inflated, nbinom1", "glmmTMB", Owls, list(formula = owls, family = "nbinom1", zero = "~ FoodTreatment + (1 | Nest)"),
  function(d) glmmTMB(as.formula(owls), d, nbinom1, ziformula = ~ FoodTreatment + (1 | Nest)), of_parts("zi", "zero", "Nest"))
example("sleepstudy, dispersion", "glmmTMB", lme4::sleepstudy, list(formula = "Reaction ~ Days + (Days | Subject)", dispersion = "~ Days + (1 | Subject)"),
  function(d) glmmTMB(Reaction ~ Days + (Days | Subject), d, dispformula = ~ Days + (1 | Subject)), of_parts("disp", "log_sigma", "Subject"))
