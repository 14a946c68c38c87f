/**
 * Seasonal vector autoregression of K covariates (Hong et al. 2015, Section 6):
 *
 *   x(t)  = mean + seasonal sine + trend * t + level[unit] + scale(t) .* e(t)
 *   e(t)  = Phi_1 e(t - 1) + ... + Phi_p e(t - p) + multi_normal(0, Sigma), stationary
 *   scale = 1 + a sine of amplitude below 1, or 1
 *   level ~ normal(0, sd_level), integrated out
 *
 * A row points to a record and the p before it. Rows are sorted by how many of those exist, so
 * that no lag reaches across a gap. Without seasonal variance the likelihood is quadratic in
 * the rows, and they arrive rotated into a few with the same cross-products.
 */
functions {
  #include functions/spread_prior.stan
  #include functions/stationary_var.stan
  #include functions/many_normals.stan
  #include functions/random_offset.stan
}
data {
  int<lower=1> K;                                  // covariates, standardised
  int<lower=0> p;                                  // lags
  int<lower=1> n_basis;                            // 1, then any sine and cosine, then any time
  int<lower=1> N;                                  // records
  matrix[N, K] x;
  matrix[N, n_basis] basis;
  int<lower=1> n_rows;
  array[p + 1, n_rows] int<lower=1, upper=N> record;   // of each row, by lag from 0
  array[p + 2] int<lower=1> first_row;             // with 0, 1, ..., p lags, then n_rows + 1
  vector<lower=0>[p + 1] n_records;                // that those rows stand for

  int<lower=0, upper=K> n_varying;                 // covariates with seasonal variance
  matrix[n_varying, K] varying;                    // 1 where they are

  int<lower=0> n_owners;                           // rotated units; 0 without levels
  array[p + 1, n_owners + 1] int<lower=1> first;   // each one's first row within a lag count
  vector[n_rows] exposure;                         // a row's multiple of its owner's level
  vector<lower=0>[n_owners] copies;                // units that an owner stands for

  int<lower=0, upper=1> use_likelihood;            // 0: draw from the prior
  matrix[n_basis * K, 2] prior_coefficient;        // normal: mean, sd
  matrix[K, 3] prior_sd;                           // see spread_prior.stan
  matrix[n_owners > 0 ? K : 0, 3] prior_sd_level;  // see spread_prior.stan

  // A least-squares guess, which sets the sampler's coordinates and nothing else.
  matrix[n_basis, K] guess;
  matrix[n_basis, K] guess_sd;
  int<lower=0, upper=1> by_innovation;             // 0: sample e(t)'s spread, as suits the prior
}
parameters {
  matrix[n_basis, K] coefficient_raw;
  matrix[2, n_varying] swing_raw;                  // sine and cosine of the scale
  // The data fix the innovations, but not the spread of a slow process: that is derived.
  vector<lower=0>[K] sd_innovation;
  cholesky_factor_corr[K] correlation_root;        // of the innovations
  matrix[p * K, K] partial_raw;                    // about atanh of the partial autocorrelations
  vector<lower=0>[n_owners > 0 ? K : 0] sd_level;
}
transformed parameters {
  matrix[n_basis, K] coefficient = guess + guess_sd .* coefficient_raw;
  matrix[2, n_varying] swing;
  for (k in 1 : n_varying) {
    swing[ : , k] = swing_raw[ : , k] / sqrt(1 + dot_self(swing_raw[ : , k]));
  }
  matrix[K * (p + 1), K * (p + 1)] predictors
      = var_predictors(sinh(partial_raw), diag_pre_multiply(sd_innovation, correlation_root),
                       by_innovation);
  vector[K] sd_process = sqrt(rows_dot_self(predictors[1 : K, 1 : K]));   // of e(t)
}
model {
  to_vector(coefficient) ~ normal(prior_coefficient[ : , 1], prior_coefficient[ : , 2]);
  to_vector(swing_raw) ~ std_normal();
  // The priors are on e(t): normal for its sd and LKJ(1) for its correlations. Then the Jacobian.
  target += spread_priors(sd_process, prior_sd);
  correlation_root ~ lkj_corr_cholesky(1);
  target += K * sum(log(sd_innovation ./ sd_process))
            + 2 * dot_product(reverse(linspaced_vector(K, 1, K)),
                              log(diagonal(predictors[1 : K, 1 : K])
                                  ./ (sd_innovation .* diagonal(correlation_root))));
  to_vector(partial_raw) ~ std_normal();
  target += spread_priors(sd_level, prior_sd_level);

  matrix[N, K] e = x - basis * coefficient;
  matrix[N, K] scale = rep_matrix(1, N, K);
  if (use_likelihood && n_varying > 0) {
    scale = 1 + basis[ : , 2 : 3] * (swing * varying);
    e = e ./ scale;
    target += -sum(log(scale));
  }
  matrix[n_owners, K * K] information = rep_matrix(0, n_owners, K * K);
  matrix[n_owners, K] score = rep_matrix(0, n_owners, K);
  for (s in 0 : p) {
    int from = first_row[s + 1];
    int to = first_row[s + 2] - 1;
    int n = to - from + 1;
    if (use_likelihood && n > 0) {
      matrix[K, K * (p + 1)] block = predictors[s * K + 1 : (s + 1) * K];
      matrix[K, K] whiten = mdivide_left_tri_low(block[ : , 1 : K], identity_matrix(K))';
      matrix[n, K] error = rep_matrix(0, n, K);    // whitened, with the levels still in it
      matrix[n_owners > 0 ? n : 0, K * K] by_level = rep_matrix(0, n_owners > 0 ? n : 0, K * K);
      for (lag in 0 : s) {
        matrix[K, K] weight = whiten;
        if (lag > 0) {
          weight = -block[ : , lag * K + 1 : (lag + 1) * K]' * whiten;
        }
        array[n] int at = record[lag + 1, from : to];
        error += e[at] * weight;
        for (k in 1 : rows(sd_level)) {
          by_level[ : , (k - 1) * K + 1 : k * K] = by_level[ : , (k - 1) * K + 1 : k * K]
              + (exposure[from : to] ./ col(scale, k)[at]) * (sd_level[k] * weight[k]);
        }
      }
      target += -dot_self(to_vector(error)) / 2 + n_records[s + 1] * sum(log(diagonal(whiten)));
      for (k in 1 : rows(sd_level)) {
        matrix[n, K] own = by_level[ : , (k - 1) * K + 1 : k * K];
        score[ : , k] = score[ : , k] + unit_sums((own .* error) * ones_vector(K), first[s + 1]);
        for (j in k : K) {
          information[ : , (k - 1) * K + j] = information[ : , (k - 1) * K + j] + unit_sums(
              (own .* by_level[ : , (j - 1) * K + 1 : j * K]) * ones_vector(K), first[s + 1]);
        }
      }
    }
  }
  if (n_owners > 0) {
    target += integrate_normals(information, score, copies);
  }
}
