// Any graph and options that are accepted give a sound result or an honest status, and soon.
// docs/contributing.md has the command.

#include <cstdio>
#include <cstdlib>

#include "solver_case.hpp"

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer's entry point
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  const std::string fault = specsync::fuzz::fault_of(specsync::fuzz::Choices(size, data, size));
  if (fault.empty()) return 0;
  std::fprintf(stderr, "%s\n", fault.c_str());
  std::abort();
}
