// The solver's entry: from the caller's buffers to solutions, block by block.
#pragma once

#include "block.h"

namespace gsics {

struct Settings {
    double tol = 0;
    int max_steps = 0;
    Index record = 0;
    bool may_split = true;
    Index most_dense = std::numeric_limits<Index>::max();  // The largest block for which dense steps fit in memory.
    std::function<void(double)> watch;
};

struct Result {
    Status status = Status::kConverged;
    Answer answer;
    Progress progress;  // Of the slowest block, but with the gaps of all added up.
};

// The status, the steps and the counters.
inline void write_counts(const Result& result, std::int32_t* out) {
    out[0] = static_cast<std::int32_t>(result.status);
    out[1] = result.progress.steps;
    std::copy(result.progress.counters.begin(), result.progress.counters.end(), out + 2);
}

template <class Real>
void write_record(const Progress& progress, Index record, Real* out) {
    for (Index step = 0; step < record; ++step) {
        out[step] = static_cast<Real>(step < length(progress.gaps) ? progress.gaps[step] : kInfinity);
    }
}

// After a failure the matrices are NaN.
Result solve(Threads& threads, const Input& input, double rho, const Guess& guess, const Settings& settings,
             const Matrices& out);

// Solves for each rho in turn, from the solution before it. `out` holds stacks.
std::vector<Result> solve_path(Threads& threads, const Data& data, const std::vector<double>& rhos, Guess guess,
                               const Settings& settings, const Matrices& out);

}  // namespace gsics
