/**
 * Random-coefficient paths (Lu and Meeker 1993). Unit i has (a, b, c) ~ multi_normal, and reads
 * its path plus normal(0, sigma):
 *
 *   linear       level = a + b t
 *   power        level = a + exp(b) t^exp(c)
 *   exponential  the measured value starts at level a and grows at the relative rate exp(b)
 *   Paris        likewise, and that rate goes as the value to the power c
 *
 * Under stress, t is equivalent time on the stress clock.
 *
 * The data arrive scaled: times end at 1, and levels rise from about 0 over a range of 1.
 */
functions {
  #include functions/censored_normal.stan
  #include functions/pooled_groups.stan
  #include functions/spread_prior.stan
  #include functions/pooled_vectors.stan
  #include functions/soft_positive.stan
  #include functions/stress_clock.stan
}
data {
  int<lower=1> N;                                  // readings
  int<lower=2> n_units;
  array[N] int<lower=1, upper=n_units> unit;       // of each reading
  vector<lower=0>[N] time;
  vector[N] level;
  int<lower=0, upper=N> n_censored;                // the last levels are limits of detection
  vector<lower=-1, upper=1>[n_censored] side;      // see censored_normal.stan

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
  matrix[K, 3] prior_sd;                           // see spread_prior.stan
  vector[3] prior_sigma;                           // see spread_prior.stan

  // The stress clock; see stress_clock.stan.
  int<lower=0> n_stress;
  matrix[n_stress, 2] prior_beta;                  // normal: mean, sd
  int<lower=0, upper=n_stress> n_pooled;           // see pooled_groups.stan
  real<lower=0> sd_group_floor;
  vector[n_stress] pilot_beta;
  vector<lower=0>[n_stress] shift_scale;           // only sets the sampler's coordinates
  matrix[n_units, n_stress] unit_stress;
  int<lower=0> n_legs;                             // 0 unless some unit's stress changed
  vector<lower=0>[n_legs] leg;
  matrix[n_legs, n_stress] leg_stress;
  array[n_legs] int<lower=1> first_leg;
  array[n_legs > 0 ? N : 0] int<lower=1> time_leg; // of each time, among the stretches

  // Each unit's likelihood, linearised by a pilot fit. This only sets the sampler's coordinates.
  matrix[n_units, K * K] weight;
  matrix[n_units, K] pull;
  vector[K] guess;                                 // of the means
  vector<lower=0>[K] guess_sd;                     // their standard error, were the units alike
  vector<lower=0>[K] knee;                         // of the sds; see soft_positive.stan
}
transformed data {
  vector[N] log_time = log(time + 1e-100);
}
parameters {
  vector[K] means_raw;                             // about standard normal
  vector[K] free_sds;
  cholesky_factor_corr[K] correlation_root;
  real<lower=min_sigma> sigma;                     // measurement noise
  matrix[n_units, K] raw;                          // about standard normal
  vector[n_stress] shift_raw;                      // about standard normal
}
transformed parameters {
  vector[n_stress] shift = shift_scale .* shift_raw;   // of beta from the pilot's
  vector[n_units] haste = zeros_vector(n_units);   // what the shift adds to its log acceleration
  if (n_stress) {
    haste = unit_stress * shift;
  }
  vector[K] sds = soft_positive(free_sds, knee);
  // With few units the means' error hangs on the sds, which would make a funnel.
  vector[K] means_sd = inv_sqrt(inv(square(guess_sd) + square(sds) / n_units)
                                + inv_square(prior_mean[ : , 2]));
  vector[K] means = guess + means_sd .* means_raw;
  matrix[n_units, K] coefficient;
  real log_population;                             // density of the coefficients, with the Jacobian
  {
    matrix[K, K] whiten
        = mdivide_left_tri_low(diag_pre_multiply(sds, correlation_root), identity_matrix(K));
    matrix[K, K] precision = crossprod(whiten);
    matrix[n_units, K * K] weight_of_mean = rep_matrix(to_row_vector(precision), n_units);
    matrix[n_units, K] pull_to_mean = rep_matrix(means' * precision, n_units);
    // The data fix b and haste together, so b is sampled as it looks on the pilot's clock.
    int B = free_start + 1;
    if (n_stress && (is_power || is_growth)) {
      pull_to_mean += (is_power ? exp(means[K]) : 1) * haste * precision[B];
    } else if (n_stress) {
      pull_to_mean[ : , B] = col(pull_to_mean, B) .* exp(-haste);
      for (j in K : K * K) {                       // the entries with b, which is the last of K <= 2
        weight_of_mean[ : , j] = col(weight_of_mean, j) .* exp(-(1 + (j == K * K)) * haste);
      }
    }
    matrix[n_units, K + 1] pooled = pooled_vectors(
        weight / square(sigma) + weight_of_mean,
        pull / square(sigma) + pull_to_mean, raw);
    coefficient = pooled[ : , 1 : K];
    log_population = 0;
    if (n_stress) {
      if (is_power) {
        coefficient[ : , B] = col(pooled, B) - exp(col(pooled, K)) .* haste;
      } else if (is_growth) {
        coefficient[ : , B] = col(pooled, B) - haste;
      } else {
        coefficient[ : , B] = col(pooled, B) .* exp(-haste);
        log_population = -sum(haste);
      }
    }
    log_population += sum(pooled[ : , K + 1]) + n_units * sum(log(diagonal(whiten)))
        - dot_self(to_vector((coefficient - rep_matrix(means', n_units)) * whiten')) / 2;
  }
}
model {
  target += log_population + soft_log_slope(free_sds) + sum(log(means_sd));
  target += normal_lpdf(means | prior_mean[ : , 1], prior_mean[ : , 2]);
  target += spread_priors(sds, prior_sd);
  target += normal_lpdf(pilot_beta + shift | prior_beta[ : , 1], prior_beta[ : , 2]);
  target += pooled_groups(pilot_beta + shift, n_pooled, sd_group_floor);
  correlation_root ~ lkj_corr_cholesky(2);
  target += spread_prior([sigma]', prior_sigma);

  if (use_likelihood) {
    vector[n_units] b = coefficient[ : , free_start + 1];
    vector[n_units] c = coefficient[ : , K];
    vector[N] a = zeros_vector(N);
    vector[N] rise;
    vector[N] age = time;
    vector[N] log_age = log_time;
    if (n_stress) {
      vector[N] gain = haste[unit];
      if (n_legs) {
        gain += log_stretches(leg, leg_stress, first_leg, shift)[time_leg];
      }
      age = time .* exp(gain);
      log_age = log_time + gain;
    }
    if (free_start) {
      a = col(coefficient, 1)[unit];
    }
    if (is_power) {
      rise = exp(b[unit] + exp(c)[unit] .* log_age);
    } else if (is_growth) {
      vector[N] growth = (direction * exp(b))[unit] .* age;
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
      rise = b[unit] .* age;
    }
    if (n_censored) {
      target += censored_normal(level, a + rise, sigma, side);
    } else {
      level ~ normal(a + rise, sigma);
    }
  }
}
