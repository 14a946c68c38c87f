/**
 * Signals as trajectories towards failure. For unit i, of kind k and life L:
 *
 *   direction_j(t) = sum_p coefficient[i, j, p] * (t / L)^power_p + noise
 *   coefficient[i] ~ multi_normal(mean[k] + slope[k] * log L, inverse(precision))
 *   log L          ~ normal(log median_life[k], sd_log_life[k])
 *
 * A running unit's L is unknown, and above its age. The directions, their noise and each unit's
 * kind come from a pilot fit. Its readings then reduce to a quadratic log likelihood, and its
 * coefficients integrate out.
 */
functions {
  #include functions/life_families.stan
  #include functions/many_normals.stan
}
data {
  int<lower=1> n_failed;                           // these units come first
  int<lower=0> n_running;
  int<lower=1> n_kinds;
  int<lower=1> K;                                  // coefficients
  array[n_failed + n_running] int<lower=1, upper=n_kinds> kind;
  vector[n_failed + n_running] log_age;            // at failure, or when last known to work
  int<lower=0> n_late;                             // units that were not watched from age 0
  array[n_late] int<lower=1, upper=n_kinds> late_kind;
  vector[n_late] log_entry;

  // The likelihood of the coefficients of powers of t / age. Only the elements of the information
  // that can be other than 0 are given, each with its place in a K x K matrix.
  row_vector<lower=0>[K] power;
  matrix[n_failed + n_running, K] score;
  int<lower=1> n_elements;
  matrix[n_failed + n_running, n_elements] information;
  array[n_elements] int<lower=1, upper=K> row_of;
  array[n_elements] int<lower=1, upper=K> column_of;

  int<lower=0, upper=1> use_likelihood;            // 0: draw from the prior
  matrix<lower=0>[n_kinds, 2] prior_median_life;   // lognormal: median, sd of the log
  matrix<lower=0>[n_kinds, 2] prior_sd_log_life;   // lognormal

  // The other priors are in standard coordinates, in which the pilot's covariance is the identity.
  matrix[K, K] root;                               // of that covariance
  matrix[n_kinds, K] guess;                        // of the mean, at the log life `pivot`
  vector[n_kinds] pivot;
  real<lower=0> sd_mean;
  real<lower=0> sd_slope;
  real<lower=K> freedom;                           // of the precision's Wishart prior
  matrix[K, K] scatter_root;                       // of the inverse of its scale matrix
}
transformed data {
  int n = n_failed + n_running;
  array[4] int lognormal = {0, 1, 0, 0};
  matrix[K, K] whiten = inverse(root);
  matrix[n_elements, K] by_row = rep_matrix(0, n_elements, K);
  array[K * K] int place = rep_array(n_elements + 1, K * K);
  for (e in 1 : n_elements) {
    by_row[e, row_of[e]] = 1;
    place[(column_of[e] - 1) * K + row_of[e]] = e;
  }
  // Where each element of a lower triangular matrix is among 0, its diagonal and the rest.
  array[K * K] int triangle = rep_array(1, K * K);
  for (j in 1 : K) {
    triangle[(j - 1) * K + j] = 1 + j;
    for (i in j + 1 : K) {
      triangle[(j - 1) * K + i] = 1 + K + ((i - 1) * (i - 2)) %/% 2 + j;
    }
  }
}
parameters {
  vector[n_kinds] log_median;
  vector[n_kinds] log_sd;
  matrix[n_kinds, K] standard_mean;
  matrix[n_kinds, K] standard_slope;
  vector[K] log_diagonal;                          // of the standard precision's Cholesky factor
  vector[(K * (K - 1)) %/% 2] below_diagonal;
  vector[n_running] free_life;                     // its normal score, where its age is far below
}
transformed parameters {
  matrix[K, K] precision_root
      = to_matrix(append_row(0, append_row(exp(log_diagonal), below_diagonal))[triangle], K, K);
}
model {
  vector[n_kinds] sd_log_life = exp(log_sd);
  log_median ~ normal(log(prior_median_life[ : , 1]), prior_median_life[ : , 2]);
  log_sd ~ normal(log(prior_sd_log_life[ : , 1]), prior_sd_log_life[ : , 2]);
  to_vector(standard_mean) ~ normal(0, sd_mean);
  to_vector(standard_slope) ~ normal(0, sd_slope);
  // The Wishart density, with the Jacobian of the factor and of its diagonal's logs.
  target += dot_product(freedom + 1 - linspaced_vector(K, 1, K), log_diagonal)
            - dot_self(to_vector(scatter_root' * precision_root)) / 2;

  if (use_likelihood) {
    vector[n] z = (log_age - log_median[kind]) ./ sd_log_life[kind];
    vector[n] log_life = log_age;
    matrix[n, K] pull = score;
    matrix[n, n_elements] weight = information;
    target += -sum(log_sd[kind[1 : n_failed]]) - dot_self(head(z, n_failed)) / 2;
    if (n_running > 0) {
      vector[n_running] excess = log1p_exp(free_life - tail(z, n_running));
      target += -dot_self(tail(z, n_running) + excess) / 2
                + sum(free_life - tail(z, n_running) - excess);
      log_life += append_row(zeros_vector(n_failed), excess) .* sd_log_life[kind];
      matrix[n, K] shrink = exp((log_age - log_life) * power);
      pull = pull .* shrink;
      weight = weight .* shrink[ : , row_of] .* shrink[ : , column_of];
    }
    if (n_late > 0) {
      target += -sum(family_log_survivals(
          (log_entry - log_median[late_kind]) ./ sd_log_life[late_kind], lognormal));
    }

    matrix[n_kinds, K] means = guess + standard_mean * root';
    matrix[n_kinds, K] slopes = standard_slope * root';
    matrix[n, K] centre = means[kind] + diag_pre_multiply(log_life - pivot[kind], slopes[kind]);
    matrix[n, K] rest = pull - (weight .* centre[ : , column_of]) * by_row;
    target += sum((pull + rest) .* centre) / 2;

    // integrate_normals adds a standard normal prior, so that is swapped for the coefficients' own.
    matrix[K, K] precision = tcrossprod(whiten' * precision_root);
    target += n * sum(log_diagonal) + integrate_normals(
        append_col(weight, zeros_vector(n))[ : , place]
        + rep_matrix(to_row_vector(add_diag(precision, -1)), n),
        rest, ones_vector(n));
  } else {
    free_life ~ std_normal();
  }
}
