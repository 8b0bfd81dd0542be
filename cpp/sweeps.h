// Block coordinate ascent on the dual (Banerjee, El Ghaoui and d'Aspremont, 2008; Friedman, Hastie and Tibshirani,
// 2008). Each column of the dual in turn is set by a lasso on the others.
#pragma once

#include "certificate.h"
#include "column.h"
#include "progress.h"
#include "start.h"

namespace gsics {

enum class Swept : unsigned char {
    kFinished,     // The certificate is final, or the steps ran out.
    kOutOfDigits,  // Rounding in this dtype bars the way.
    kTooSlow,      // Dense steps would be quicker.
    // After the two below, the certificate is left without the sweeps' pair.
    kTooCostly,   // One sweep costs too large a share of a dense solve.
    kIndefinite,  // The dual is not positive definite.
};

// What the dense ascent takes as a rule, in the cycles that the sweeps count.
double dense_cycles(Index size);

// Passes over the columns, for one source of the covariance's rows.
class Sweeper {
  public:
    struct Report {
        double change = 0, cycles = 0;
        bool is_definite = true, is_whole = true;

        void add(const ColumnReport& column, double residual, double least_residual) {
            change += column.change / (residual * residual);
            cycles += column.cycles;
            is_definite &= residual > least_residual && std::isfinite(change);
        }
    };

    virtual ~Sweeper() = default;
    // It stops early if its columns are on course to cost more than `most_cycles`.
    virtual Report sweep(const Effort& effort, double most_cycles) = 0;
    virtual void certify() = 0;
};

// Sweeps until the verdict is final, or that is out of reach. `epsilon` is that of the dual's dtype.
Swept converge(Sweeper& sweeper, const Verdict& verdict, Index size, double epsilon, double dense_cycles,
               Progress& progress);

// Of an edge's two columns, the later one has set its entry of the dual, and decides whether it is kept.
template <class Real>
Sparse precision_of(const std::vector<Regression<Real>>& regressions);

// `dense_cycles` is the expected cost of finishing by dense steps.
template <class Real>
Swept sweep(Threads& threads, const Problem& problem, const Start& start, double dense_cycles, Certificate& certificate,
            Progress& progress);

}  // namespace gsics
