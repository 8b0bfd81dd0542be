// The way in for a compiled program: the handlers for XLA's foreign function interface.
#pragma once

namespace gsics {

void* solve_handler();
void* complete_handler();

}  // namespace gsics
