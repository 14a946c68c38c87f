/**
 * Standardised coordinates for effects x ~ normal(0, prior_sd).
 *
 * Suppose that the log likelihood is roughly (pull x - weight x^2 / 2) / sigma^2. Then x
 * is roughly normal given sigma and prior_sd, and x = pooled_mean + pooled_sd .* raw makes
 * `raw` about standard normal. That is the non-centred form where the data say little and
 * the centred form where they say much, so neither funnel arises. It is only a change of
 * variables, with log Jacobian sum(log(pooled_sd)): a poor guess costs speed, not accuracy.
 */
vector pooled_sd(vector weight, real sigma, real prior_sd) {
  return inv_sqrt(weight / square(sigma) + inv_square(prior_sd));
}

vector pooled_mean(vector pull, vector spread, real sigma) {
  return pull .* square(spread / sigma);
}
