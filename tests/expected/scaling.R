# Simulates a small study, and writes it to scaling.csv with what limma and edgeR make of it.
# Run in this folder: Rscript scaling.R. The file here is from R 4.2.2, limma 3.54.1, edgeR 3.40.2.

set.seed(6)
n <- 160
groups <- c("a", "a", "a", "b", "b", "b")
level <- rnorm(n, 18, 2)
logged <- sapply(seq_along(groups), function(j) {
  bias <- rnorm(1, 0, 0.5) + rnorm(1, 0, 0.1) * (level - 18) + rnorm(1, 0, 0.02) * (level - 18)^2
  level + bias + 0.2 * rt(n, 3) + 2 * (groups[j] == "b") * (seq_len(n) <= 20)
})
without <- function(x, share) {
  # Every feature keeps a value: limma counts an empty row as a point of the distribution.
  lost <- matrix(runif(length(x)) < rep(share, each = n), n)
  lost[cbind(seq_len(n), sample(ncol(x), n, replace = TRUE))] <- FALSE
  replace(x, lost, NA)
}
complete <- signif(2^logged, 7)
gaps <- without(complete, c(0, 0.1, 0.3, 0.2, 0.05, 0.5))
ties <- replace(2^round(logged), is.na(gaps), NA)
sparse <- without(complete, rep(0.93, 6))

quantiles <- function(x) 2^limma::normalizeQuantiles(log2(x))
by_group <- function(x) {
  for (group in unique(groups)) {
    rows <- rowSums(!is.na(x[, groups == group])) > 0
    x[rows, groups == group] <- quantiles(x[rows, groups == group])
  }
  x
}
loess <- function(x, span = 0.7, ...) {
  2^limma::normalizeCyclicLoess(log2(x), span = span, method = "fast", ...)
}
factors <- function(x, ...) edgeR::calcNormFactors(replace(x, is.na(x), 0), method = "TMM", ...)

values <- list(
  complete = complete, gaps = gaps, ties = ties, sparse = sparse,
  quantile_complete = quantiles(complete),
  quantile_gaps = quantiles(gaps),
  quantile_ties = quantiles(ties),
  quantile_by = by_group(gaps),
  quantile_arithmetic = limma::normalizeQuantiles(ties),
  loess_complete = loess(complete),
  loess_gaps = loess(gaps),
  loess_ties = loess(ties, iterations = 1),
  loess_narrow = loess(gaps, span = 0.25, iterations = 2)
)
samples <- paste0("s", seq_along(groups))
write.csv(
  data.frame(
    feature = seq_len(n), sample = rep(samples, each = n), group = rep(groups, each = n),
    lapply(values, function(x) signif(c(x), 10))
  ),
  "scaling.csv", row.names = FALSE, quote = FALSE, na = ""
)
write.csv(
  data.frame(
    sample = samples,
    complete = factors(complete),
    gaps = factors(gaps),
    sparse = factors(sparse),
    # Equal ratios of powers of two tie exactly in R too. Equal sums of logarithms may not.
    ties = factors(ties, sumTrim = 0),
    options = factors(gaps, refColumn = 5, logratioTrim = 0.1, sumTrim = 0.2, doWeighting = FALSE)
  ),
  "tmm_factors.csv", row.names = FALSE, quote = FALSE
)
