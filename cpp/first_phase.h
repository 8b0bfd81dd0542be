// Finding a positive definite dual when no obvious one exists, or evidence that there is none.
//
// The dual's diagonal is raised by a shift, which falls to zero as the ascent raises its least eigenvalue. If it
// cannot, the precision grows along a recession direction Z, `<cov, Z> + penalty(Z) <= 0`, and there is no solution.
#pragma once

#include "dual.h"

namespace gsics {

struct Inspection {
    double drop = 0;  // How far to lower the shift now.
    bool is_unbounded = false;
};

Inspection inspect(Threads& threads, const Problem& problem, const Box& box, const Point& point, double shift);

}  // namespace gsics
