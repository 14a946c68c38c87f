/**
 * Cumulative exposure model (Hong and Meeker 2010). A unit fails when its exposure
 *
 *   u(t) = integral_0^t exp(beta' x(s)) ds
 *
 * reaches a random U, where (log U - log scale) / sigma follows a standard family.
 * Covariates arrive centred, so `scale` is the characteristic life in average conditions.
 *
 * A row is a unit up to its failure, its censoring, its late entry, the inspection that found it
 * failed, or the inspection before that. It may stand for several units. Its log exposure is
 *
 *   log t + beta' (its mean x) + log mean of exp(beta' (x - its mean x)).
 *
 * The last term is summed over the records, or is read from a polynomial in beta that the
 * caller checks against that sum.
 */
functions {
  #include functions/pooled_groups.stan
  #include functions/life_families.stan
  #include functions/random_offset.stan

  vector monomials(vector place, array[,] int powers) {
    vector[size(powers)] terms = ones_vector(size(powers));
    for (j in 1 : size(powers)) {
      for (k in 1 : rows(place)) {
        for (i in 1 : powers[j, k]) {
          terms[j] *= place[k];
        }
      }
    }
    return terms;
  }
}
data {
  int<lower=0> n_failed;                           // rows, in this order
  int<lower=0> n_censored;
  int<lower=0> n_entered;
  int<lower=0> n_found;                            // the first of these had an inspection before
  int<lower=0> n;                                  // all rows, with those inspections last
  vector<lower=0>[n] weight;                       // how many units each stands for
  int<lower=0> K;                                  // covariates, standardised; then group contrasts
  vector[n] log_time;
  matrix[n, K] mean_x;
  vector[K] x_at_failure;                          // summed over the failures
  array[4] int<lower=0, upper=1> family;           // see life_families.stan

  int<lower=0> n_records;                          // for the exact sum
  matrix[n_records, K] deviation;                  // from the row's mean x
  vector<lower=0>[n_records] share;                // of the row's time
  array[n_records > 0 ? n + 1 : 0] int<lower=1> first_record;

  int<lower=0> n_terms;                            // for the polynomial
  int<lower=0> n_axes;
  vector[K] middle;                                // where it is centred
  matrix[n_axes, K] axes;                          // map its region to about the unit ball
  array[n_terms, n_axes] int<lower=0> powers;
  matrix[n_terms > 0 ? n : 0, n_terms] polynomial;

  int<lower=0, upper=1> use_likelihood;            // 0: draw from the prior
  vector<lower=0>[2] prior_scale;                  // lognormal: median, sd of the log
  vector<lower=0>[2] prior_sigma;                  // lognormal
  matrix[K, 2] prior_beta;                         // normal: mean, sd
  int<lower=0, upper=K> n_pooled;                  // see pooled_groups.stan
  real<lower=0> sd_group_floor;
  // prior_scale may be of another quantile of life, in other conditions. Its log is then
  // log_scale + [sigma, beta] * to_quantile, and is sampled in place of log_scale.
  int<lower=0, upper=1> has_quantile;
  vector[K + 1] to_quantile;

  // A Laplace approximation, which sets the sampler's coordinates and nothing else.
  vector[K + 2] guess;
  matrix[K + 2, K + 2] guess_root;
  real<lower=0, upper=1> coupled;                  // 1: sample beta / sigma and -log scale / sigma
}
transformed data {
  int n_known = n_failed + n_censored + n_entered; // rows that tell an age exactly
  int n_before = n - n_known - n_found;
  // How each row's log survival counts.
  vector[n] times_counted = weight .* append_row(
      append_row(zeros_vector(n_failed), ones_vector(n_censored)),
      append_row(append_row(-ones_vector(n_entered), zeros_vector(n_found)), ones_vector(n_before)));
}
parameters {
  vector[K + 2] raw;
}
transformed parameters {
  // Under heavy censoring the data fix the share failed, which is a function of these ratios.
  vector[K + 2] free = guess + guess_root * raw;
  real sigma = exp(free[1]);
  real log_scale = free[2] * exp(coupled * free[1]);
  vector[K] beta = free[3 : K + 2] * exp(coupled * free[1]);
  real quantile_shift = dot_product(append_row(sigma, beta), to_quantile);
  log_scale -= quantile_shift;
  real log_jacobian = coupled * (K + 1) * free[1];
  real log_likelihood = 0;
  if (use_likelihood) {
    vector[n] log_exposure = log_time;
    if (K > 0) {
      log_exposure += mean_x * beta;
      log_likelihood += dot_product(x_at_failure, beta);
    }
    if (n_records > 0) {
      log_exposure += log(unit_sums(share .* exp(deviation * beta), first_record));
    }
    if (n_terms > 0) {
      // tanh keeps the polynomial from running wild while the chains look for the posterior.
      log_exposure += polynomial * monomials(2 * tanh(axes * (beta - middle) / 2), powers);
    }
    if (n_failed + n_found + has_quantile == 0) {
      // Survivors alone put a wall under the scale, as sharp as sigma is small. Measure from it.
      real wall = log_sum_exp(log_exposure / sigma + log(weight));
      log_scale = sigma * (wall + free[2]) + 3 * log1p_exp(free[2]);
      log_jacobian = log(sigma + 3 * inv_logit(free[2]));
    }
    vector[n] z = (log_exposure - log_scale) / sigma;
    vector[n] log_survival = family_log_survivals(z, family);
    log_likelihood += dot_product(times_counted, log_survival);
    if (n_failed > 0) {
      log_likelihood += dot_product(weight[1 : n_failed],
          family_log_densities(z[1 : n_failed], family) - log_exposure[1 : n_failed] - free[1]);
    }
    if (n_found > 0) {                             // it did not last from one inspection to the next
      vector[n_found] lasted = segment(log_survival, n_known + 1, n_found);
      if (n_before > 0) {
        lasted -= append_row(tail(log_survival, n_before), zeros_vector(n_found - n_before));
      }
      log_likelihood += dot_product(segment(weight, n_known + 1, n_found),
                                    log(-expm1(fmin(lasted, 0)) + 1e-300));
    }
  }
}
model {
  target += log_likelihood + log_jacobian;
  target += normal_lpdf(free[1] | log(prior_sigma[1]), prior_sigma[2]);
  target += normal_lpdf(log_scale + quantile_shift | log(prior_scale[1]), prior_scale[2]);
  target += normal_lpdf(beta | prior_beta[ : , 1], prior_beta[ : , 2]);
  target += pooled_groups(beta, n_pooled, sd_group_floor);
}
