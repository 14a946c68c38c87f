/**
 * The stress clock. A unit ages at the rate exp(stress * beta), where beta = pilot_beta + shift.
 * The contrasts of any groups are the last columns of `stress`.
 *
 * Times arrive on the pilot's clock, so only the shift is left to apply. It hastens a whole unit by
 * unit_stress * shift, from its mean stress. If a unit's stress changed, the shift also stretches
 * its readings' times unevenly, which this function gives.
 *
 * @param leg         The time from one reading to the next, sorted by unit
 * @param leg_stress  The stress meanwhile, less the unit's mean
 * @param first_leg   For each leg, its unit's first
 * @return 0 for time 0, and then the log of the factor by which each leg's end moves
 */
vector log_stretches(vector leg, matrix leg_stress, array[] int first_leg, vector shift) {
  int n = rows(leg);
  vector[n + 1] before = append_row(0, cumulative_sum(leg));
  vector[n + 1] after = append_row(0, cumulative_sum(leg .* exp(leg_stress * shift)));
  return append_row(0, log((tail(after, n) - after[first_leg])
                           ./ (tail(before, n) - before[first_leg])));
}
