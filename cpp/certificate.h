// A true bound on the distance of a sparse precision from the optimum. docs/method.md derives it.
#pragma once

#include "problem.h"

namespace gsics {

// Holds the last pair that it was given: the precision itself, and the dual in the caller's output.
class Certificate {
  public:
    Certificate(Threads& threads, const Problem& problem, double tol, View dual);

    // Both are symmetric and scaled. They are rounded to the caller's dtype, and the dual is moved within its limits.
    template <class Real>
    void check(Sparse precision, const Dense<Real>& dual);

    const Sparse& precision() const { return precision_; }
    View dual() const { return dual_; }
    // It holds if the precision is positive definite.
    double gap() const { return gap_; }
    double tol() const { return tol_; }

    // Whether to stop: the gap is within `tol`, or as small as rounding allows.
    bool is_final() const { return shortfall_ <= 1; }
    // The factor by which a solver's error must still fall.
    double shortfall() const { return shortfall_; }
    // The estimated gap at which the first check is worth its cost.
    double first_goal() const;

  private:
    bool wants_digits() const;

    Threads& threads_;
    const Problem& problem_;
    double tol_;
    View dual_;
    Sparse precision_;
    double gap_ = kInfinity, shortfall_ = kInfinity;
};

// Decides when a solver's own measure of its error calls for a check, and learns from each.
class Schedule {
  public:
    Schedule(const Certificate& certificate, double gap_per_error)
        : gap_per_error_(gap_per_error), due_(certificate.first_goal() / gap_per_error) {}

    double due() const { return due_; }
    double estimate(double error) const { return gap_per_error_ * error; }
    void learn(const Certificate& certificate, double error) {
        gap_per_error_ = std::min(certificate.gap(), 1.0) / error;
        due_ = error / std::max(certificate.shortfall(), 1.1);
    }

  private:
    double gap_per_error_, due_;
};

// The nearest number of the output's dtype for which the limits hold as computed.
double inward(const Entry& entry, double value, View output);

// The matrix product `precision @ dual - I`, through the trace of its square and a bound on the error of that.
struct Mismatch {
    double squared, error;
};
template <class Real>
Mismatch mismatch_of(Threads& threads, const Dense<Real>& residual, double norms);

}  // namespace gsics
