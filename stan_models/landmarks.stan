/**
 * Remaining life as a regression on a unit's latest signals. At each landmark, an age at which a
 * unit was read:
 *
 *   log(remaining life + shift) ~ normal(terms * coefficient, sd_residual)
 *   coefficient                 ~ normal(0, sd_residual / sqrt(penalty))
 *
 * For a running unit the response is censored. A unit has several landmarks, which tell of one
 * life, so each counts with a `weight` below 1.
 */
functions {
  #include functions/life_families.stan
}
data {
  int<lower=1> K;                                  // terms
  real<lower=0> weight;
  int<lower=0> n_failed;                           // landmarks of units that failed
  int<lower=0> n_rows;
  matrix[n_rows, K + 1] failed;                    // has the cross-products of their terms and response
  int<lower=0> n_running;
  matrix[n_running, K + 1] running;                // terms, and the response so far

  int<lower=0, upper=1> use_likelihood;            // 0: draw from the prior
  vector<lower=0>[K] penalty;
  vector<lower=0>[2] prior_sd_residual;            // lognormal: median, sd of the log

  // A pilot fit, which sets the sampler's coordinates and nothing else.
  vector[K] guess;
  matrix[K, K] guess_root;                         // of the covariance, over the residual variance
}
transformed data {
  array[4] int lognormal = {0, 1, 0, 0};
}
parameters {
  real log_sd;
  vector[K] standard;
}
transformed parameters {
  real sd_residual = exp(log_sd);
  vector[K] coefficient = guess + sd_residual * (guess_root * standard);
}
model {
  log_sd ~ normal(log(prior_sd_residual[1]), prior_sd_residual[2]);
  // The powers of sd_residual in this prior and in the Jacobian cancel.
  target += -dot_product(penalty, square(coefficient / sd_residual)) / 2;

  if (use_likelihood) {
    vector[K + 1] to_error = append_row(-coefficient, 1) / sd_residual;
    if (n_rows > 0) {
      target += -weight * (n_failed * log_sd + dot_self(failed * to_error) / 2);
    }
    if (n_running > 0) {
      target += weight * sum(family_log_survivals(running * to_error, lognormal));
    }
  }
}
