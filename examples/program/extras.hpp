#pragma once

#include <cstdio>
#include <filesystem>
#include <specsync/diagnostics.hpp>
#include <string>
#include <vector>

#ifdef EXAMPLES_BUILD_SCRIPT
#include <unistd.h>
#endif

// The extras take long to compile, and few runs need them. So the first build of examples/run.sh
// leaves them out, and that program has the script add them when they are first asked for.

namespace examples {

#ifdef EXAMPLES_BUILD_SCRIPT

inline constexpr bool has_extras = false;

/// A pipe cannot be read again, so the next program gets its text as standard input.
inline void give_back(const std::string& path, const std::string& text, char** argv) {
  std::error_code missing;
  if (path != "-" && !std::filesystem::is_other(path, missing)) return;
  std::FILE* copy = std::tmpfile();
  if (copy == nullptr || std::fwrite(text.data(), 1, text.size(), copy) != text.size() ||
      std::fseek(copy, 0, SEEK_SET) != 0 || dup2(fileno(copy), STDIN_FILENO) < 0) {
    throw specsync::FileError(path + ": there is no room for a temporary copy");
  }
  while (*argv != nullptr && *argv != path) ++argv;
  if (*argv != nullptr) *argv = const_cast<char*>("-");
}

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
