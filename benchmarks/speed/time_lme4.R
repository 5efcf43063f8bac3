# Times lme4 on one model, or glmmTMB if lme4 lacks its family, and prints the seconds and the peak megabytes.
# The arguments are the formula, the family, a CSV file, and any columns of numbers that are factors.
suppressMessages(library(lme4))
arguments <- commandArgs(trailingOnly = TRUE)
model <- as.formula(arguments[1])
family <- arguments[2]
data <- read.csv(arguments[3], stringsAsFactors = TRUE)
for (name in arguments[-(1:3)]) data[[name]] <- factor(data[[name]])
fit <- if (family == "gaussian") {
  function() lmer(model, data)
} else if (family %in% c("binomial", "poisson")) {
  function() glmer(model, data, family = family)
} else {
  distribution <- list(beta = glmmTMB::beta_family(), gamma = Gamma("log"), negativebinomial = glmmTMB::nbinom2())
  function() glmmTMB::glmmTMB(model, data, distribution[[family]])
}
invisible(summary(glmer(cbind(incidence, size - incidence) ~ (1 | herd), cbpp, binomial)))

seconds <- c()
while (length(seconds) < 30 && sum(seconds) < 3) {
  started <- Sys.time()
  suppressMessages(suppressWarnings(summary(fit())))
  seconds <- c(seconds, as.double(Sys.time() - started, units = "secs"))
}
status <- if (file.exists("/proc/self/status")) grep("VmHWM", readLines("/proc/self/status"), value = TRUE)
cat(min(seconds), if (is.null(status)) "nan" else as.numeric(gsub("\\D", "", status)) / 1024, "\n")
