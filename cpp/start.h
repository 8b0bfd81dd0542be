// Starting points for the dual, in scaled units.
#pragma once

#include "problem.h"

namespace gsics {

// An earlier solution in the caller's units. It may be unrelated to the problem, and may hold NaN.
struct Guess {
    View precision, dual;
    bool is_extrapolated = false;  // To this problem's rho, from two earlier solutions.

    Guess restricted(const std::vector<int>& variables) const {
        return {precision.restricted(variables), dual.restricted(variables), is_extrapolated};
    }
};

class Start {
  public:
    // A cold start.
    explicit Start(const Problem& problem) : problem_(&problem) {}
    // Cold too if the guess is absent or not finite.
    Start(const Problem& problem, const Guess& guess);
    // From an earlier stage. The precision is scaled, and the dual in the caller's units.
    Start(const Problem& problem, Sparse precision, View dual);

    bool is_warm() const { return static_cast<bool>(guess_.dual); }
    // Whether the guess lies at the limits on its support, as a solution of this very problem does.
    bool is_at_limits() const { return is_at_limits_; }
    // If it is warm: symmetric, and without the entries that the problem forbids.
    const Sparse& precision() const { return precision_; }

    // The guess moved within the limits, or else cov shrunk towards its diagonal as far as they allow. That is positive
    // definite if cov is semidefinite and it shrinks at all.
    template <class Real>
    Dense<Real> dual(Threads& threads) const;

  private:
    double kept_share() const;

    const Problem* problem_;
    Guess guess_;
    Sparse precision_;
    double ratio_ = 1;  // Scaling the distance from cov to the new penalty tends to keep the dual definite.
    bool is_at_limits_ = false;
};

}  // namespace gsics
