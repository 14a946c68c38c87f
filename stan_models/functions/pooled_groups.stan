/**
 * Partial pooling of the groups' log speeds, whose n orthonormal contrasts end `beta`.
 *
 * They are normal(0, tau), with p(tau) proportional to exp(-n floor^2 / (2 tau^2)) / tau. Here tau is
 * integrated out, which leaves no funnel. The floor lies below what the data could tell from 0.
 *
 * @param n  0 if there are no groups, or too few to pool
 */
real pooled_groups(vector beta, int n, real sd_floor) {
  real log_density = 0;
  if (n > 0) {
    log_density = -0.5 * n * log(n * square(sd_floor) + dot_self(tail(beta, n)));
  }
  return log_density;
}
