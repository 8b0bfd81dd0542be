// The choice of the instruction set.
#include <cstdlib>
#include <string_view>

#include "kernels.h"

namespace gsics {
namespace {

const InstructionSet& choose() {
#ifdef GSICS_X86
    const char* variable = std::getenv("GSICS_INSTRUCTIONS");
    const std::string_view cap = variable != nullptr ? variable : "";
    __builtin_cpu_init();
    if (cap != "baseline" && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) {
        return cap != "avx2" && __builtin_cpu_supports("avx512f") ? avx512 : avx2;
    }
#endif
    return baseline;
}

}  // namespace

const InstructionSet& instruction_set() {
    static const InstructionSet& chosen = choose();
    return chosen;
}

template <>
const Kernels<float>& kernels() {
    return instruction_set().for_float;
}

template <>
const Kernels<double>& kernels() {
    return instruction_set().for_double;
}

}  // namespace gsics
