#pragma once

#include <specsync/diagnostics.hpp>
#include <vector>

#ifdef EXAMPLES_BUILD_SCRIPT
#include <unistd.h>
#endif

// The extras take long to compile, and few runs need them. So the first build of examples/run.sh
// leaves them out, and that program has the script add them when they are first asked for.

namespace examples {

#ifdef EXAMPLES_BUILD_SCRIPT

inline constexpr bool has_extras = false;

/// It does not return: the whole program runs in this one's place.
inline void require_extras(char** argv) {
  std::vector<const char*> command{"env", "SPECSYNC_BUILD_DIR=" EXAMPLES_BUILD_FOLDER,
                                   "SPECSYNC_DEFER_EXTRAS=OFF", EXAMPLES_BUILD_SCRIPT};
  while (*argv != nullptr) command.push_back(*++argv);
  execvp(command[0], const_cast<char**>(command.data()));
  throw specsync::InputError("this run needs a build with -DSPECSYNC_DEFER_EXTRAS=OFF");
}

#else

inline constexpr bool has_extras = true;
inline void require_extras(char** /*argv*/) {}

#endif

}  // namespace examples
