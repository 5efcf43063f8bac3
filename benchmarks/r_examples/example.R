# How a set of examples is run. Each writes its data, its estimates under vbglmm's names, and its time, to a folder.
# compare.py gives this that folder and the set's own file. It needs jsonlite.
folder <- commandArgs(trailingOnly = TRUE)[1]

# `arguments` are those of vbglmm.fit, and `read` gives a named list of estimates.
example <- function(name, peer, data, arguments, fit, read) {
  seconds <- Inf
  for (turn in 1:5) {
    start <- Sys.time()
    model <- fit(data)
    summary(model)
    seconds <- min(seconds, as.numeric(Sys.time() - start, units = "secs"))
  }
  write.csv(data, file.path(folder, paste0(name, ".csv")), row.names = FALSE)
  about <- list(name = name, peer = peer, arguments = arguments, seconds = seconds, estimates = lapply(read(model), unname))
  cat(jsonlite::toJSON(about, auto_unbox = TRUE, digits = NA), "\n", file = file.path(folder, "examples.jsonl"), append = TRUE)
}

source(commandArgs(trailingOnly = TRUE)[2])
