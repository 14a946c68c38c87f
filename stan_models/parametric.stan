/**
 * Random-coefficient paths (Lu and Meeker 1993). Unit i has (a, b, c) ~ multi_normal, and reads
 * its path plus normal(0, sigma):
 *
 *   linear       level = a + b t
 *   power        level = a + exp(b) t^exp(c)
 *   exponential  the measured value starts at level a and grows at the relative rate exp(b)
 *   Paris        likewise, and that rate goes as the value to the power c
 *
 * The data arrive scaled: times end at 1, and levels rise from about 0 over a range of 1.
 */
functions {
  #include functions/pooled_vectors.stan
  #include functions/soft_positive.stan
}
data {
  int<lower=1> N;                                  // readings
  int<lower=2> n_units;
  array[N] int<lower=1, upper=n_units> unit;       // of each reading
  vector<lower=0>[N] time;
  vector[N] level;

  int<lower=0, upper=1> is_power;
  int<lower=0, upper=1> is_growth;                 // exponential or Paris
  int<lower=0, upper=1> free_start;                // 0: a is exactly 0, and left out
  int<lower=1, upper=3> K;                         // coefficients
  int<lower=-1, upper=1> direction;                // of the measured value
  real<lower=0> log_span;                          // the levels' unit in natural logs, or 0
  real floor_level;                                // without logs: where the measured value is 0

  int<lower=0, upper=1> use_likelihood;            // 0: draw from the prior
  real<lower=0> min_sigma;                         // keeps noise-free data proper
  matrix[K, 2] prior_mean;                         // normal: mean, sd
  matrix[K, 2] prior_sd;                           // normal, cut at 0
  vector[2] prior_sigma;                           // normal, cut at min_sigma

  // Each unit's likelihood, linearised by a pilot fit. This only sets the sampler's coordinates.
  matrix[n_units, K * K] weight;
  matrix[n_units, K] pull;
  vector[K] guess;                                 // of the means, and of its standard error
  vector<lower=0>[K] guess_sd;
  vector<lower=0>[K] knee;                         // of the sds; see soft_positive.stan
}
transformed data {
  vector[N] log_time = log(time + 1e-100);
}
parameters {
  vector<offset=guess, multiplier=guess_sd>[K] means;
  vector[K] free_sds;
  cholesky_factor_corr[K] correlation_root;
  real<lower=min_sigma> sigma;                     // measurement noise
  matrix[n_units, K] raw;                          // about standard normal
}
transformed parameters {
  vector[K] sds = soft_positive(free_sds, knee);
  matrix[n_units, K] coefficient;
  real log_population;                             // density of the coefficients, with the Jacobian
  {
    matrix[K, K] whiten
        = mdivide_left_tri_low(diag_pre_multiply(sds, correlation_root), identity_matrix(K));
    matrix[K, K] precision = crossprod(whiten);
    matrix[n_units, K + 1] pooled = pooled_vectors(
        weight / square(sigma) + rep_matrix(to_row_vector(precision), n_units),
        pull / square(sigma) + rep_matrix(means' * precision, n_units), raw);
    coefficient = pooled[ : , 1 : K];
    log_population = sum(pooled[ : , K + 1]) + n_units * sum(log(diagonal(whiten)))
        - dot_self(to_vector((coefficient - rep_matrix(means', n_units)) * whiten')) / 2;
  }
}
model {
  target += log_population + soft_log_slope(free_sds);
  means ~ normal(prior_mean[ : , 1], prior_mean[ : , 2]);
  target += normal_lpdf(sds | prior_sd[ : , 1], prior_sd[ : , 2]);
  correlation_root ~ lkj_corr_cholesky(2);
  sigma ~ normal(prior_sigma[1], prior_sigma[2]);

  if (use_likelihood) {
    vector[n_units] b = coefficient[ : , free_start + 1];
    vector[n_units] c = coefficient[ : , K];
    vector[N] a = zeros_vector(N);
    vector[N] rise;
    if (free_start) {
      a = col(coefficient, 1)[unit];
    }
    if (is_power) {
      rise = exp(b[unit] + exp(c)[unit] .* log_time);
    } else if (is_growth) {
      vector[N] growth = (direction * exp(b))[unit] .* time;
      if (K == free_start + 2) {
        // A crack grows without bound as `left` reaches 0; the root rounds that corner off.
        vector[N] left = 1 - c[unit] .* growth;
        growth = -log((left + sqrt(square(left) + 1e-6)) / (1 + sqrt(1 + 1e-6))) ./ c[unit];
      }
      if (log_span > 0) {
        rise = (direction / log_span) * growth;
      } else {
        rise = (a - floor_level) .* expm1(growth);
      }
    } else {
      rise = b[unit] .* time;
    }
    level ~ normal(a + rise, sigma);
  }
}
