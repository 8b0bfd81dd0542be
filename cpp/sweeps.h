// Block coordinate ascent on the dual (Banerjee, El Ghaoui and d'Aspremont, 2008; Friedman, Hastie and Tibshirani,
// 2008). Each column of the dual in turn is set by a lasso on the others.
#pragma once

#include "certificate.h"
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

// `dense_cycles` is the expected cost of finishing by dense steps.
template <class Real>
Swept sweep(Threads& threads, const Problem& problem, const Start& start, double dense_cycles, Certificate& certificate,
            Progress& progress);

}  // namespace gsics
