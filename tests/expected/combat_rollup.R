# Simulates small tables and writes them with the values of sva::ComBat and stats::medpolish.
# Run in this folder: Rscript combat_rollup.R. The files there are from sva 3.46.0.

suppressMessages(library(sva))
set.seed(6)

write_table <- function(table, name) {
  numbers <- vapply(table, is.double, logical(1))
  table[numbers] <- lapply(table[numbers], round, digits = 9)
  write.csv(table, name, row.names = FALSE, na = "", quote = FALSE)
}

# ComBat: batches of unequal size, each with its own shifts and spread, on the log2 scale.
sizes <- c(b1 = 5, b2 = 7, b3 = 6)
batch <- rep(names(sizes), sizes)
n_features <- 25
n_samples <- length(batch)
samples <- data.frame(
  condition = unlist(lapply(sizes, function(n) rep_len(c("case", "control", "treated"), n))),
  age = round(runif(n_samples, 40, 80))
)
noise <- function(n_columns, ...) matrix(rnorm(n_features * n_columns, ...), n_features)
in_batch <- as.integer(factor(batch))
complete <- round(
  rnorm(n_features, 20, 2) + noise(3, 0.2, 0.6)[, in_batch] +
    noise(3, sd = 0.5)[, as.integer(factor(samples$condition))] +
    outer(rnorm(n_features, sd = 0.01), samples$age) +
    noise(n_samples, sd = 0.3) * exp(noise(3, sd = 0.3))[, in_batch],
  3
)
gaps <- complete
for (feature in seq(1, n_features, by = 2)) gaps[feature, sample(n_samples, 2)] <- NA
constant <- complete
constant[3, ] <- 17
constant[8, batch == "b2"] <- 12
lone <- complete
lone[, 2:5] <- NA

both <- model.matrix(~ condition + age, samples)
settings <- list(
  plain = list(),
  condition = list(mod = model.matrix(~condition, samples)),
  both = list(mod = both),
  reference = list(mod = both, ref.batch = "b2"),
  mean_only = list(mod = both, mean.only = TRUE),
  mean_only_reference = list(mean.only = TRUE, ref.batch = "b3")
)
inputs <- list(complete = complete, gaps = gaps, constant = constant, lone = lone)
result <- data.frame(
  feature = sprintf("F%02d", row(complete)), sample = sprintf("s%02d", col(complete)),
  batch = batch[col(complete)], samples[col(complete), ], lapply(inputs, as.vector)
)
for (input in names(inputs)) {
  for (setting in if (input %in% c("complete", "gaps")) names(settings) else "plain") {
    adjusted <- inputs[[input]]
    used <- colSums(!is.na(adjusted)) > 0
    arguments <- c(list(adjusted[, used], batch[used]), settings[[setting]])
    adjusted[, used] <- suppressMessages(do.call(ComBat, arguments))
    result[[paste(input, setting, sep = ".")]] <- as.vector(adjusted)
  }
}
write_table(result, "combat.csv")

# Median polish: a matrix for each protein and batch, with gaps and outliers. The first feature is
# complete, so that the samples are connected.
peptides <- proteins <- NULL
for (n_features in c(1, 2, 3, 4, 5, 7, 9, 12, 21)) {
  for (batch in c("b1", "b2")) {
    n_samples <- if (batch == "b1") 4 else 11
    values <- rnorm(n_features, 20, 2) + rep(rnorm(n_samples), each = n_features) +
      0.2 * matrix(rt(n_features * n_samples, df = 3), n_features)
    values <- round(values, 3)
    values[row(values) > 1 & runif(length(values)) < 0.3] <- NA
    protein <- sprintf("P%02d", n_features)
    polish <- function(...) {
      fit <- suppressWarnings(medpolish(values, na.rm = TRUE, trace.iter = FALSE, ...))
      fit$overall + fit$col
    }
    peptides <- rbind(peptides, na.omit(data.frame(
      feature = sprintf("%s.%02d", protein, row(values)), protein, batch,
      sample = sprintf("s%02d", col(values)), intensity = as.vector(values)
    )))
    proteins <- rbind(proteins, data.frame(
      protein, batch, sample = sprintf("s%02d", seq_len(n_samples)),
      default = polish(), one_iteration = polish(maxiter = 1), tight = polish(eps = 1e-6, maxiter = 50)
    ))
  }
}
write_table(peptides, "rollup_peptides.csv")
write_table(proteins, "rollup_medpolish.csv")
