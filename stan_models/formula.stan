/**
 * Random-coefficient paths with a written formula. `path` gives the measured value, in the user's
 * units, and is replaced for each formula.
 *
 * Each of its M coefficients comes from a term: itself, or the log of its size. K terms are jointly
 * normal over units, C are common to all, and a known start may fix one more. A term is
 * term_shift + term_factor * the parameter here. Under stress, t is equivalent time.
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

  // The formula: top * (1 - exp(-t / scale))
  vector path(vector t, matrix c, vector duration, vector direction) {
    vector[rows(t)] c_top = col(c, 1);
    vector[rows(t)] c_scale = col(c, 2);
    return (c_top .* ((1.0) - exp(((-t) ./ c_scale))));
  }
}
data {
  int<lower=1> N;                                  // readings
  int<lower=2> n_units;
  array[N] int<lower=1, upper=n_units> unit;       // of each reading
  vector<lower=0>[N] time;
  vector[N] level;                                 // direction * (value, or its log - origin) / span
  int<lower=0, upper=N> n_censored;                // the last levels are limits of detection
  vector<lower=-1, upper=1>[n_censored] side;      // see censored_normal.stan

  int<lower=1> K;
  int<lower=0> C;
  int<lower=K + C> M;
  array[M] int<lower=0, upper=K + C> place;        // of each coefficient's term; 0 for start_value
  array[M] int<lower=0, upper=1> is_logged;
  vector[M] term_shift;
  vector[M] term_factor;
  vector[M] term_sign;
  real<lower=0> duration;
  int<lower=-1, upper=1> direction;
  int<lower=0, upper=1> exact_start;               // 1: paths are moved to begin at start_value
  real start_value;
  int<lower=0, upper=1> takes_log;
  real origin;
  real<lower=0> span;

  int<lower=0, upper=1> use_likelihood;            // 0: draw from the prior
  real<lower=0> min_sigma;                         // keeps noise-free data proper
  matrix[K, 2] prior_mean;                         // normal: mean, sd
  matrix[C, 2] prior_common;                       // normal: mean, sd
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
  matrix[n_units, K * (C + 1)] coupling;           // the pull lost to each common term, and to haste
  vector[K + C] guess;                             // of the means and the common terms
  matrix[K + C, K + C] guess_root;                 // a root of its covariance
  vector<lower=0>[K] knee;                         // of the sds; see soft_positive.stan
}
parameters {
  vector[K + C] centres_raw;                       // about standard normal
  vector[K] free_sds;
  cholesky_factor_corr[K] correlation_root;
  real<lower=min_sigma> sigma;                     // measurement noise
  matrix[n_units, K] raw;                          // about standard normal
  vector[n_stress] shift_raw;                      // about standard normal
}
transformed parameters {
  vector[K + C] means = guess + guess_root * centres_raw;   // and then the common terms
  vector[n_stress] shift = shift_scale .* shift_raw;   // of beta from the pilot's
  vector[n_units] haste = zeros_vector(n_units);   // what the shift adds to its log acceleration
  if (n_stress) {
    haste = unit_stress * shift;
  }
  vector[K] sds = soft_positive(free_sds, knee);
  matrix[n_units, K] coefficient;
  real log_population;                             // density of the coefficients, with the Jacobian
  {
    matrix[K, K] whiten
        = mdivide_left_tri_low(diag_pre_multiply(sds, correlation_root), identity_matrix(K));
    matrix[K, K] precision = crossprod(whiten);
    matrix[n_units, K] own_pull = pull;
    for (j in 1 : C) {
      own_pull -= coupling[ : , (j - 1) * K + 1 : j * K] * (means[K + j] - guess[K + j]);
    }
    if (n_stress) {
      own_pull -= coupling[ : , C * K + 1 : (C + 1) * K] .* rep_matrix(haste, K);
    }
    matrix[n_units, K + 1] pooled = pooled_vectors(
        weight / square(sigma) + rep_matrix(to_row_vector(precision), n_units),
        own_pull / square(sigma) + rep_matrix(means[1 : K]' * precision, n_units), raw);
    coefficient = pooled[ : , 1 : K];
    log_population = sum(pooled[ : , K + 1]) + n_units * sum(log(diagonal(whiten)))
        - dot_self(to_vector((coefficient - rep_matrix(means[1 : K]', n_units)) * whiten')) / 2;
  }
}
model {
  target += log_population + soft_log_slope(free_sds);
  target += normal_lpdf(means[1 : K] | prior_mean[ : , 1], prior_mean[ : , 2]);
  for (j in 1 : C) {
    target += normal_lpdf(means[K + j] | prior_common[j, 1], prior_common[j, 2]);
  }
  target += spread_priors(sds, prior_sd);
  target += normal_lpdf(pilot_beta + shift | prior_beta[ : , 1], prior_beta[ : , 2]);
  target += pooled_groups(pilot_beta + shift, n_pooled, sd_group_floor);
  correlation_root ~ lkj_corr_cholesky(2);
  target += spread_prior([sigma]', prior_sigma);

  if (use_likelihood) {
    matrix[n_units, M] c;
    for (m in 1 : M) {
      vector[n_units] term = rep_vector(start_value, n_units);
      if (place[m] > K) {
        term = rep_vector(term_shift[m] + term_factor[m] * means[place[m]], n_units);
      } else if (place[m]) {
        term = term_shift[m] + term_factor[m] * col(coefficient, place[m]);
      }
      if (place[m] && is_logged[m]) {
        term = term_sign[m] * exp(term);
      }
      c[ : , m] = term;
    }
    vector[N] age = duration * time;
    if (n_stress) {
      vector[N] gain = haste[unit];
      if (n_legs) {
        gain += log_stretches(leg, leg_stress, first_leg, shift)[time_leg];
      }
      age = age .* exp(gain);
    }
    vector[N] value = path(age, c[unit], rep_vector(duration, N), rep_vector(direction, N));
    if (exact_start) {
      vector[n_units] ones = ones_vector(n_units);
      value += (start_value - path(0 * ones, c, duration * ones, direction * ones))[unit];
    }
    if (takes_log) {
      value = log(fmax(value, 1e-100));
    }
    if (n_censored) {
      target += censored_normal(level, (value - origin) * (direction / span), sigma, side);
    } else {
      level ~ normal((value - origin) * (direction / span), sigma);
    }
  }
}
