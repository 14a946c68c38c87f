/**
 * A vector autoregression that is stationary for any input (Ansley and Kohn 1986).
 *
 * Each free matrix becomes a partial autocorrelation, and Whittle's recursion builds the best
 * prediction from 0, 1, ..., p earlier values. The shorter ones give the exact likelihood
 * of the records that follow a gap.
 *
 * @param free  p square matrices, stacked
 * @param root  Cholesky factor of the innovations if `by_innovation`, else of the process itself
 * @return      Row block s, for s earlier values: [Cholesky factor of the error, Phi_1 .. Phi_p]
 */
matrix var_predictors(matrix free, matrix root, int by_innovation) {
  int K = rows(root);
  int p = rows(free) %/% K;
  matrix[K * (p + 1), K * (p + 1)] table = rep_matrix(0, K * (p + 1), K * (p + 1));
  // Each lag shrinks the error by the inverse of its `widen`, so work back to the process's own.
  array[p] matrix[K, K] widen;
  matrix[K, K] ahead = root;                       // error factors, forwards and backwards in time
  for (back in 1 : p) {
    int s = p + 1 - back;
    widen[s] = cholesky_decompose(add_diag(tcrossprod(free[(s - 1) * K + 1 : s * K]), 1));
    if (by_innovation) {
      ahead = ahead * widen[s];
    }
  }
  matrix[K, K] behind = ahead;
  matrix[K, K * p] forward = rep_matrix(0, K, K * p);   // on the values, latest first
  matrix[K, K * p] backward = rep_matrix(0, K, K * p);  // the same for the value before them
  table[1 : K, 1 : K] = ahead;
  for (s in 1 : p) {
    matrix[K, K] partial = mdivide_left_tri_low(widen[s], free[(s - 1) * K + 1 : s * K]);
    matrix[K, K] last = mdivide_right_tri_low(ahead * partial, behind);
    matrix[K, K * p] before = forward;
    if (s > 1) {
      forward[ : , 1 : (s - 1) * K] = before[ : , 1 : (s - 1) * K] - last * backward[ : , 1 : (s - 1) * K];
    }
    forward[ : , (s - 1) * K + 1 : s * K] = last;
    if (s < p) {
      matrix[K, K] first = mdivide_right_tri_low(behind * partial', ahead);
      if (s > 1) {
        matrix[K, (s - 1) * K] moved = backward[ : , 1 : (s - 1) * K] - first * before[ : , 1 : (s - 1) * K];
        backward[ : , K + 1 : s * K] = moved;
      }
      backward[ : , 1 : K] = first;
      behind = behind * cholesky_decompose(add_diag(-crossprod(partial), 1));
    }
    ahead = mdivide_right_tri_low(ahead, widen[s]);
    table[s * K + 1 : (s + 1) * K] = append_col(ahead, forward);
  }
  return table;
}
