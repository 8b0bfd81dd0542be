// The way in for a compiled program: a handler for XLA's foreign function interface.
#pragma once

namespace gsics {

void* handler();

}  // namespace gsics
