/**
 * Functional principal components (Zhou, Serban and Gebraeel 2011). For unit i at time t:
 *
 *   level    = mean(t) + sum_k score[i, k] * eigenfunction_k(t) + W_i(t) + normal(0, sigma)
 *   score[i] ~ multi_normal(score_mean, diag(sd_score) * correlation * diag(sd_score))
 *   W_i      = sd_residual * Brownian motion on a bent clock that ends at 1, or 0
 *
 * The mean, the eigenfunctions and the clock come from smoothing. Each unit's readings are
 * rotated so that they are independent given its scores, with variances sigma^2 +
 * sd_residual^2 * spread. The likelihood then needs only weighted cross-products, and the
 * scores integrate out as in the paper's Proposition 1.
 */
functions {
  #include functions/spread_prior.stan
  #include functions/many_normals.stan
  #include functions/soft_positive.stan
}
data {
  int<lower=1> n_units;
  int<lower=1> K;                                  // components, scaled to scores of about sd 1
  int<lower=1> n_spreads;
  vector<lower=0>[n_spreads] spread;               // nodes, between which readings are shared out
  vector[n_spreads] n_readings;                    // at each
  vector[n_spreads] squares;                       // of the demeaned levels

  // From 1 / variance to the units' cross-products: of the eigenfunctions with each other, and
  // then with the demeaned level. `pair` places the former in a K x K matrix.
  matrix[n_units * ((K * (K + 3)) %/% 2), n_spreads] products;
  array[K * K] int<lower=1> pair;

  int<lower=0, upper=1> has_residual;              // 0: white noise alone
  int<lower=0, upper=1> use_likelihood;            // 0: draw from the prior
  real<lower=0> min_sigma;                         // keeps noise-free data proper

  matrix[K, 2] prior_score_mean;                   // normal: mean, sd
  matrix[K, 3] prior_sd_score;                     // see spread_prior.stan
  vector[3] prior_sigma;                           // see spread_prior.stan
  vector[3] prior_sd_residual;                     // see spread_prior.stan

  vector<lower=0>[K + 1 + has_residual] knee;      // of each scale; see soft_positive.stan
}
transformed data {
  int n_sums = (K * (K + 3)) %/% 2;
}
parameters {
  vector[K] score_mean;
  cholesky_factor_corr[K] correlation_root;
  vector[K + 1 + has_residual] free_scale;
}
transformed parameters {
  vector[K + 1 + has_residual] scales = soft_positive(free_scale, knee);
  vector[K] sd_score = scales[1 : K];
  real sigma = min_sigma + scales[K + 1];          // measurement noise
  vector[has_residual] sd_residual = tail(scales, has_residual);   // of W at the last time
}
model {
  target += soft_log_slope(free_scale);
  score_mean ~ normal(prior_score_mean[ : , 1], prior_score_mean[ : , 2]);
  correlation_root ~ lkj_corr_cholesky(2);
  target += spread_priors(sd_score, prior_sd_score);
  target += spread_prior([sigma]', prior_sigma);
  target += spread_prior(sd_residual, prior_sd_residual);

  if (use_likelihood) {
    vector[n_spreads] weight = inv(square(sigma) + square(sum(sd_residual)) * spread);
    matrix[n_units, n_sums] sums = to_matrix(products * weight, n_units, n_sums);
    matrix[n_units, K * K] information = sums[ : , pair];
    matrix[n_units, K] pull = sums[ : , n_sums - K + 1 : n_sums];
    target += (dot_product(n_readings, log(weight)) - dot_product(squares, weight)) / 2;

    // The scores' mean is taken off first, or a vanishing sd would leave huge terms to cancel.
    matrix[n_units, K] rest
        = pull - to_matrix(to_matrix(information, n_units * K, K) * score_mean, n_units, K);
    target += sum((pull + rest) * score_mean) / 2;

    // integrate_normals adds a standard normal prior, so that is swapped for the scores' own.
    matrix[K, K] whiten
        = mdivide_left_tri_low(diag_pre_multiply(sd_score, correlation_root), identity_matrix(K));
    target += n_units * sum(log(diagonal(whiten))) + integrate_normals(
        information + rep_matrix(to_row_vector(add_diag(crossprod(whiten), -1)), n_units),
        rest, ones_vector(n_units));
  }
}
