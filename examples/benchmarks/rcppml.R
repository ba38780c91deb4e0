# RcppML's time to a target objective. nmf_speed.py calls it with the file of X', its
# rows and columns, the rank and the target.
suppressMessages({library(Matrix); library(RcppML)})
given <- commandArgs(trailingOnly = TRUE)
numbers <- as.numeric(given[-1])
X <- if (endsWith(given[1], ".mtx")) {
  as(readMM(given[1]), "CsparseMatrix")
} else {
  matrix(readBin(given[1], "double", numbers[1] * numbers[2]), numbers[1])
}
target <- numbers[4]

run <- function(n) {
  seconds <- system.time(
    model <- nmf(X, numbers[3], tol = 0, maxit = n, seed = 1, verbose = FALSE)
  )[["elapsed"]]
  w <- model$w %*% diag(model$d)
  squares <- sum(X^2) + sum(crossprod(w) * tcrossprod(model$h))
  list(n = n, seconds = seconds, objective = squares / 2 - sum(crossprod(w, X) * model$h))
}

# Iterations grow by half, so it is charged the last run that misses the target.
missed <- list(n = 0, seconds = 0)
repeat {
  result <- run(ceiling(1.5 * missed$n + 2))
  if (result$objective <= target) break
  missed <- result
  if (missed$seconds > 8 || missed$n > 1000) break
}
cat(sprintf("over %.3g s (%d)", missed$seconds, missed$n))
if (result$objective > target) {
  cat(sprintf(", still %.2f%% above", 100 * (result$objective / target - 1)))
}
