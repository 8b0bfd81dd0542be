// Projected ascent on the dual with dense steps: scaled gradients until the binding entries settle, then Newton-CG.
// It serves what the sweeps do not: nearly full graphs, nearly singular duals, and the first phase.
#pragma once

#include "certificate.h"
#include "progress.h"
#include "start.h"

namespace gsics {

// Returns false if the problem has no solution. Otherwise the certificate holds the last pair.
bool ascend(Threads& threads, const Problem& problem, const Start& start, Certificate& certificate, Progress& progress);

}  // namespace gsics
