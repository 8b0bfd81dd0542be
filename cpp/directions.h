// The two search directions of the dense ascent. Both move only the free entries, where `free` is one.
#pragma once

#include "dual.h"

namespace gsics {

// The gradient over `X_ii X_jj` with a Barzilai-Borwein length, corrected by the last step as in L-BFGS.
// Returns that length. `length` is kept where there is no last step, or one that shows no curvature.
double gradient_direction(Threads& threads, const Point& point, const Point* previous, const Dense<float>& free,
                          double length, const Matrix& direction);

struct NewtonOptions {
    double rtol;
    int most_steps;
    double damping;  // Of the dual's dominant factors in the preconditioner.
};

// Fixing this share of the entries lifts the small curvatures, and the preconditioner is damped to match.
double damping_for(double share);

struct LinearSolve {
    int steps;
    double reduction;  // Of the residual, in the preconditioner's norm.
};

// Conjugate gradients on `X D X = rhs` over the free entries, with products in `Real`.
template <class Real>
LinearSolve solve_on_free(Threads& threads, const Matrix& x, const Matrix& rhs, const Dense<float>& free,
                          const NewtonOptions& options, const Matrix& direction);

}  // namespace gsics
