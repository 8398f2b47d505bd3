# Run irace, which writes each batch of runs to stdout and reads their costs from stdin.
# Arguments: the parameters' text, the number of instances, the budget, the seed and the test.
arguments <- commandArgs(trailingOnly = TRUE)
answers <- file("stdin", "r")
setwd(tempdir())  # since irace leaves a dump in the working folder when it fails

send <- function(word, table) {
  cat(word, nrow(table), "\n")
  write.csv(table, stdout(), row.names = FALSE)
  flush(stdout())
}

run_batch <- function(experiments, ...) {
  batch <- do.call(rbind, lapply(experiments, function(one) one$configuration))
  batch$instance <- sapply(experiments, function(one) one$instance)
  batch$seed <- sapply(experiments, function(one) one$seed)
  send("RUN", batch)
  costs <- as.numeric(readLines(answers, nrow(batch)))
  lapply(costs, function(cost) list(cost = cost, time = NA))
}

scenario <- list(
  instances = seq_len(as.integer(arguments[2])) - 1,
  sampleInstances = FALSE,
  maxExperiments = as.integer(arguments[3]),
  seed = as.integer(arguments[4]),
  testType = arguments[5],
  targetRunnerParallel = run_batch,
  logFile = "",
  quiet = TRUE
)
elites <- irace::irace(scenario, irace::readParameters(text = arguments[1]))
send("BEST", irace::removeConfigurationsMetaData(elites[1, ]))
