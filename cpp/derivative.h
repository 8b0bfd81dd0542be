// The linear system of a solution's derivative. With W the inverse of the precision X, two symmetric matrices satisfy
// `Z = W Y W`. Z is known on the support of X and Y off it, and the rest of each is wanted.
#pragma once

#include "matrix.h"
#include "threads.h"

namespace gsics {

struct Linearisation {
    View precision, covariance;
    View support;  // Nonzero on it, and so on the diagonal.
    View y, z;     // Off the support, z may hold a guess.
};

// Writes Y on the support and Z off it, to a relative error of about `rtol`, or else NaN.
void complete(Threads& threads, const Linearisation& given, double rtol, View out);

}  // namespace gsics
