// Any bytes are either refused with a FileError, or give a solver that can be updated, read, and
// saved to a state that loads again. The fields are sealed anew, or the checksum would refuse
// nearly all. docs/contributing.md has the command.

#include <cstdint>
#include <cstdlib>
#include <specsync/online_file.hpp>
#include <specsync/similarity.hpp>
#include <sstream>

#include "../saved_residual.hpp"

namespace {

template <int d, class... More>
void try_to_load(const std::string& bytes, More... more) {
  specsync::OnlineSolver<d> solver;
  const specsync::testing::Beacon<d> prototype;
  try {
    std::istringstream in(bytes);
    specsync::load(solver, in, prototype, more...);
  } catch (const specsync::FileError&) {
    return;
  }
  std::stringstream again;
  specsync::save(solver, again);
  specsync::OnlineSolver<d> second;
  specsync::load(second, again, prototype, more...);
  if (second.handles() != solver.handles()) std::abort();
  try {
    solver.update();
    solver.update();
    if (!solver.handles().empty()) solver.result();
  } catch (const specsync::InputError&) {
    return;  // such as a residual that is not finite
  }
}

}  // namespace

// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer's entry point
extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  using namespace specsync::detail;
  const std::string bytes(reinterpret_cast<const char*>(data), size);
  const std::size_t around = state_header_size + Archive::word_size;
  const std::string resealed =
      size < around ? "" : sealed(bytes.substr(state_header_size, size - around));
  try_to_load<2>(bytes);
  try_to_load<2>(resealed);
  try_to_load<3>(resealed, specsync::with_similarities);
  return 0;
}

// Bytes that are put in or taken out would shift every later word, so this changes words alone.
// NOLINTNEXTLINE(readability-identifier-naming): libFuzzer's hooks
extern "C" std::size_t LLVMFuzzerMutate(std::uint8_t* data, std::size_t size, std::size_t most);

// NOLINTNEXTLINE(readability-identifier-naming): the same
extern "C" std::size_t LLVMFuzzerCustomMutator(std::uint8_t* data, std::size_t size,
                                               std::size_t most, unsigned seed) {
  constexpr std::size_t word = specsync::detail::Archive::word_size;
  if (size < word || seed % 16 == 0) return LLVMFuzzerMutate(data, size, most);
  std::uint8_t* place = data + seed / 16 % (size / word) * word;
  LLVMFuzzerMutate(place, seed % 2 == 0 ? word : 1, seed % 2 == 0 ? word : 1);
  return size;
}
