/**
 * The log prior of standard deviations, up to a constant.
 *
 * @param prior  A row for each: the mean and the sd of a normal, and then 0 if that is of the value
 *               itself, cut at 0, or 1 if it is of its log
 */
real spread_priors(vector sd, matrix prior) {
  if (sum(prior[ : , 3]) == 0) {
    return normal_lpdf(sd | prior[ : , 1], prior[ : , 2]);
  }
  vector[rows(sd)] logged = prior[ : , 3] .* log(sd);
  return normal_lpdf(logged + (1 - prior[ : , 3]) .* sd | prior[ : , 1], prior[ : , 2]) - sum(logged);
}

/** The same with one prior, for a value that may be absent. */
real spread_prior(vector sd, vector prior) {
  if (prior[3] == 0) {
    return normal_lpdf(sd | prior[1], prior[2]);
  }
  return lognormal_lpdf(sd | prior[1], prior[2]);
}
