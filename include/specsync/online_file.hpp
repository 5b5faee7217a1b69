#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cerrno>
#include <filesystem>
#include <fstream>
#include <istream>
#include <new>
#include <ostream>
#include <string>
#include <system_error>
#include <tuple>
#include <vector>

#include "specsync/detail/state/state_reader.hpp"
#include "specsync/detail/state/state_writer.hpp"
#include "specsync/online.hpp"
#include "specsync/staged_file.hpp"

// An online solver's whole state in a file or a stream. docs/lifelong.md has the rules, and
// docs/state-format.md the format.

namespace specsync {

/// The type of an argument of load(), for a state that has ranges or bearings.
struct WithRangesAndBearings {};
inline constexpr WithRangesAndBearings with_ranges_and_bearings{};

namespace detail {

template <int d>
struct Makers<d, WithRangesAndBearings> {
  static void add(WithRangesAndBearings /*tag*/, std::vector<ResidualMaker<d>>& list) {
    static const std::tuple<Range<d>, PoseRange<d>, Bearing<d>> prototypes;
    Makers<d, Range<d>>::add(std::get<0>(prototypes), list);
    Makers<d, PoseRange<d>>::add(std::get<1>(prototypes), list);
    Makers<d, Bearing<d>>::add(std::get<2>(prototypes), list);
  }
};

template <int d>
struct StateFile {
  static std::string bytes_of(const OnlineSolver<d>& solver);
  static void load(OnlineSolver<d>& solver, std::istream& in, const std::string& name,
                   const std::vector<ResidualMaker<d>>& makers);
};

template <int d>
std::string StateFile<d>::bytes_of(const OnlineSolver<d>& solver) {
  return StateWriter<d>(*solver.state_).run();
}

template <int d>
void StateFile<d>::load(OnlineSolver<d>& solver, std::istream& in, const std::string& name,
                        const std::vector<ResidualMaker<d>>& makers) try {
  const std::string fields = unsealed(in);
  solver.state_ = StateReader<d>(fields, makers).run(solver.options());
} catch (const InputError& cause) {
  throw FileError(text(name, ": cannot be loaded: ", cause.what()));
} catch (const NumericalError& cause) {
  throw FileError(text(name, ": cannot be loaded: ", cause.what()));
} catch (const std::ios_base::failure& cause) {
  throw FileError(text(name, ": cannot be read: ", cause.code().message()));
} catch (const std::bad_alloc&) {
  throw FileError(name + ": there is not enough memory to load it");
}

#ifdef SPECSYNC_DETAIL_EXTERN_LIFELONG
extern template struct StateFile<2>;
extern template struct StateFile<3>;
#endif

}  // namespace detail

/// Writes all that the solver has, with the changes that wait for an update. Open the stream in
/// binary mode. Throws FileError if that fails, and InputError, before anything is written, if one
/// of the caller's residuals has no `name` or no saved_fields().
template <int d>
void save(const OnlineSolver<d>& solver, std::ostream& out) {
  const std::string bytes = detail::StateFile<d>::bytes_of(solver);
  if (out.write(bytes.data(), static_cast<std::streamsize>(bytes.size())).flush()) return;
  throw FileError("the stream: cannot be written");
}

/// The same to a file, which it replaces atomically.
template <int d>
void save(const OnlineSolver<d>& solver, const std::filesystem::path& path) {
  StagedFile(path, detail::StateFile<d>::bytes_of(solver)).commit();
}

/// Makes the solver the one that was saved, with its handles, and solves nothing. It takes the
/// saved `robust` and `kernel`, and keeps its other options. Give a prototype for each type of the
/// caller's residuals: each is restored as a copy of that, into which its saved_fields() are read.
/// For those that are built in, give `with_ranges_and_bearings` or `with_similarities`.
///
/// It reads no further than the state. Any fault throws FileError and leaves the solver as it was.
/// It is a fault, too, if the solver was given a `robust` or a `kernel` that differs.
template <int d, class... Residuals>
void load(OnlineSolver<d>& solver, std::istream& in, const Residuals&... prototypes) {
  detail::StateFile<d>::load(solver, in, "the stream", detail::makers_of<d>(prototypes...));
}

template <int d, class... Residuals>
void load(OnlineSolver<d>& solver, const std::filesystem::path& path,
          const Residuals&... prototypes) {
  std::ifstream in(path, std::ios::binary);
  if (const int cause = errno; !in) {
    throw FileError(path.string() + ": cannot be read: " + std::generic_category().message(cause));
  }
  detail::StateFile<d>::load(solver, in, path.string(), detail::makers_of<d>(prototypes...));
}

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
