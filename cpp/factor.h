// The Cholesky factorisation of a sparse symmetric matrix, and its dense inverse.
#pragma once

#include "matrix.h"
#include "threads.h"

namespace gsics {

// Variables are eliminated one by one in a minimum-degree order while that is cheap, and the rest as a dense matrix.
class Factor {
  public:
    // Without the inverse, only that rest is held densely. Throws std::bad_alloc if it exceeds `most_bytes`.
    Factor(Threads& threads, const Sparse& matrix, bool wants_inverse, double most_bytes = kInfinity);

    // NaN unless the matrix is positive definite.
    double logdet() const { return logdet_; }
    // Writes the inverse, with each row and column divided by its scale. It is exactly symmetric.
    void write_inverse(const std::vector<double>& scale, View output);

  private:
    void choose_order(const Sparse& matrix);
    void invert_rows(Index begin, Index end);

    Threads& threads_;
    std::vector<int> place_;  // Of each variable in the order of elimination. All below is in that order.
    Sparse multipliers_;      // Of each sparse elimination: the regression of its variable on the later ones.
    Dense<double> work_;
    double logdet_ = 0;
};

}  // namespace gsics
