// The solve of one block of variables: its stages, and the answer that they leave.
#pragma once

#include <stdexcept>
#include <string>

#include "progress.h"
#include "start.h"

namespace gsics {

struct Matrices {
    View precision, covariance, dual;  // The covariance is optional.

    Matrices member(Index index) const {
        return {precision.member(index), covariance.member(index), dual.member(index)};
    }
    Matrices restricted(const std::vector<int>& variables) const {
        return {precision.restricted(variables), covariance.restricted(variables), dual.restricted(variables)};
    }
};

struct Answer {
    double objective = 0, logdet = 0, gap = 0;
    bool has_solution = true;
};

// The sweeps did not get through, and dense steps would not fit. The message is the size of the block.
struct NeedsMemory : std::runtime_error {
    explicit NeedsMemory(Index size) : std::runtime_error(std::to_string(size)) {}
};

// The problem may read its cov from `out.covariance`, which is written last.
Answer solve_block(Threads& threads, const Problem& problem, const Guess& guess, double tol, bool may_be_dense,
                   const Matrices& out, Progress& progress);

// The same for a variable that is linked to no other.
Answer solve_alone(const Problem& problem, int variable, const Matrices& out);

}  // namespace gsics
