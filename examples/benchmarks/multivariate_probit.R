# A multivariate probit by BHHH steps over the compiled simulator and scores of mvtnorm, 1.2 or later.
#
#   Rscript multivariate_probit.R DATA.csv DRAWS
#
# Each column y* is regressed on a constant and every column x*. It prints the CPU seconds of the
# fit with its standard errors, and the log likelihood.

suppressPackageStartupMessages(library(mvtnorm))

TOLERANCE <- 1e-5  # on the squared distance to the maximum, in standard errors

# Halton points, (dimensions, draws).
halton_points <- function(dimensions, draws) {
  is_prime <- function(k) all(k %% seq_len(floor(sqrt(k)))[-1] != 0)
  radical_inverse <- function(base) {
    powers <- base^(0:floor(log(draws, base) + 1))
    digits <- outer(seq_len(draws), powers, `%/%`) %% base
    drop(digits %*% (1 / (base * powers)))
  }
  bases <- Filter(is_prime, 2:1000)[seq_len(dimensions)]
  do.call(rbind, lapply(bases, radical_inverse))
}

# The log likelihood and the rows' scores. `theta` holds each outcome's coefficients, and then the
# entries below the unit diagonal of a Cholesky factor, whose rows are scaled to length one.
likelihood <- function(theta, X, success, points) {
  slopes <- seq_len(ncol(X) * nrow(success))
  threshold <- -t(X %*% matrix(theta[slopes], ncol(X)))
  lower <- replace(threshold, !success, -Inf)
  upper <- replace(threshold, success, Inf)
  root <- ltMatrices(theta[-slopes], diag = FALSE, byrow = TRUE)
  box <- slpmvnorm(
    lower, upper, chol = standardize(chol = root), w = points, M = ncol(points), fast = TRUE
  )
  by_threshold <- replace(box$upper, success, box$lower[success])
  by_root <- destandardize(chol = root, score_schol = box$chol)
  by_slopes <- lapply(seq_len(nrow(success)), function(j) -by_threshold[j, ] * X)
  scores <- do.call(cbind, c(by_slopes, list(t(Lower_tri(by_root, byrow = TRUE)))))
  list(theta = theta, value = sum(box$logLik), scores = scores)
}

# From separate probits, halving any step that does not gain.
fit <- function(X, success, points) {
  separate <- apply(success, 1, function(y) glm.fit(X, y, family = binomial("probit"))$coefficients)
  current <- likelihood(c(separate, numeric(choose(nrow(success), 2))), X, success, points)
  repeat {
    gradient <- colSums(current$scores)
    covariance <- solve(crossprod(current$scores))
    step <- drop(covariance %*% gradient)
    repeat {
      if (sum(gradient * step) < TOLERANCE) {
        return(list(value = current$value, std_err = sqrt(diag(covariance))))
      }
      trial <- likelihood(current$theta + step, X, success, points)
      if (trial$value > current$value) break
      step <- step / 2
    }
    current <- trial
  }
}

arguments <- commandArgs(trailingOnly = TRUE)
data <- read.csv(arguments[1])
X <- cbind(1, as.matrix(data[startsWith(names(data), "x")]))
success <- t(as.matrix(data[startsWith(names(data), "y")])) == 1
points <- halton_points(nrow(success) - 1, as.integer(arguments[2]))
taken <- system.time(result <- fit(X, success, points))
cat(sprintf("measured %.3f %.4f\n", taken[["user.self"]] + taken[["sys.self"]], result$value))
