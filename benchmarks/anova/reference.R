# Writes each example's data, and the tests of lmerTest (Satterthwaite) or afex (Kenward-Roger), to a folder.
suppressMessages({library(lmerTest); library(afex)})
folder <- commandArgs(trailingOnly = TRUE)[1]
data(Machines, package = "nlme")
data(md_15.1, md_16.1, md_16.4, obk.long, sk2011.1, package = "afex")

# R tests a factor where the covariates that it interacts with are zero, and vbglmm at their means.
centred <- function(data, name) {
  data <- na.omit(data)
  data[[name]] <- data[[name]] - mean(data[[name]])
  data
}
examples <- list(
  sleepstudy = list("lmerTest", Reaction ~ Days + (Days | Subject), sleepstudy),
  cake = list("lmerTest", angle ~ recipe * temperature + (1 | recipe:replicate), cake),
  TVbo = list("lmerTest", Coloursaturation ~ TVset * Picture + (1 | Assessor) + (1 | Assessor:TVset), TVbo),
  sharpness = list(
    "lmerTest", Sharpnessofmovement ~ TVset * Picture + (1 | Assessor) + (1 | Assessor:Picture), TVbo
  ),
  ham = list(
    "lmerTest", Informed.liking ~ Gender + Information * Product + (1 | Consumer) + (1 | Consumer:Product), ham
  ),
  carrots = list(
    "lmerTest", Preference ~ sens2 * Homesize + (sens2 | Consumer),
    centred(carrots[c("Preference", "sens2", "Homesize", "Consumer")], "sens2")
  ),
  Machines = list("afex", score ~ Machine + (1 | Worker) + (1 | Worker:Machine), as.data.frame(Machines)),
  md_15.1 = list("afex", iq ~ timecat + (time | id), md_15.1),
  md_16.1 = list("afex", severity ~ sex + (1 | id), md_16.1),
  md_16.4 = list("afex", induct ~ cond * cog + (1 | room:cond), centred(md_16.4, "cog")),
  obk.long = list("afex", value ~ treatment * phase * hour + (1 | id) + (1 | id:phase), obk.long),
  sk2011.1 = list(
    "afex", response ~ instruction * inference * plausibility + (1 | id) + (1 | id:inference), sk2011.1
  )
)

tests <- lapply(names(examples), function(name) {
  package <- examples[[name]][[1]]
  formula <- examples[[name]][[2]]
  data <- examples[[name]][[3]][all.vars(formula)]
  table <- if (package == "afex") {
    mixed(formula, data, method = "KR", progress = FALSE)$anova_table
  } else {
    anova(lmerTest::lmer(formula, data), type = 3)
  }
  data[] <- lapply(data, function(column) if (is.factor(column)) paste0("L", column) else column)
  write.csv(data, file.path(folder, paste0(name, ".csv")), row.names = FALSE)
  data.frame(
    example = name, package = package, formula = paste(deparse(formula), collapse = ""), term = rownames(table),
    df = table[[if (package == "afex") "num Df" else "NumDF"]], p = table[["Pr(>F)"]]
  )
})
write.csv(do.call(rbind, tests), file.path(folder, "tests.csv"), row.names = FALSE)
