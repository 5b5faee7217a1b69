#pragma once

#include <CLI/CLI.hpp>
#include <algorithm>
#include <functional>
#include <iostream>
#include <map>
#include <new>
#include <specsync/diagnostics.hpp>
#include <specsync/options.hpp>
#include <specsync/version.hpp>
#include <string>

namespace examples {

enum class Exit { done = 0, numerical_failure = 1, bad_input = 2 };

inline const std::map<std::string, specsync::Method>& methods() {
  static const std::map<std::string, specsync::Method> by_name{
      {"spectral", specsync::Method::spectral},
      {"rotation-only", specsync::Method::rotation_only},
      {"unweighted", specsync::Method::unweighted},
      {"chordal", specsync::Method::chordal},
      {"odometry", specsync::Method::odometry}};
  return by_name;
}

template <class Enum>
std::string name_of(Enum value, const std::map<std::string, Enum>& choices) {
  const auto is_it = [&](const auto& choice) { return choice.second == value; };
  return std::find_if(choices.begin(), choices.end(), is_it)->first;
}

/// An option whose value is one of the names in `choices`.
template <class Enum>
CLI::Option* add_choice(CLI::App& app, const std::string& flag, Enum& value,
                        const std::map<std::string, Enum>& choices, const std::string& help) {
  const auto assign = [&value, choices](const std::string& name) { value = choices.at(name); };
  return app.add_option_function<std::string>(flag, assign, help)
      ->check(CLI::IsMember(choices))
      ->type_name("")
      ->default_str(name_of(value, choices));
}

inline const std::map<std::string, specsync::Loss>& losses() {
  static const std::map<std::string, specsync::Loss> by_name{
      {"none", specsync::Loss::none},
      {"huber", specsync::Loss::huber},
      {"cauchy", specsync::Loss::cauchy},
      {"geman-mcclure", specsync::Loss::geman_mcclure}};
  return by_name;
}

inline void add_kernel_flags(CLI::App& app, specsync::Kernel& kernel) {
  CLI::Option* loss = add_choice(app, "--kernel", kernel.loss, losses(),
                                 "Minimize chi2 under this loss on all but the odometry");
  app.add_option("--kernel-width", kernel.width, "In standard deviations")
      ->capture_default_str()
      ->needs(loss);
}

/// Declares the flags, parses the command line, runs `job`, and turns faults into an exit status.
inline int run_program(int argc, char** argv, const char* description,
                       const std::function<void(CLI::App&)>& declare,
                       const std::function<void()>& job) noexcept {
  const auto complain = [](const char* cause, Exit status) {
    std::cerr << "error: " << cause << '\n';
    return static_cast<int>(status);
  };
  try {
    CLI::App app(description);
    app.set_version_flag("--version", "specsync " SPECSYNC_VERSION);
    declare(app);
    try {
      app.parse(argc, argv);
    } catch (const CLI::ParseError& error) {
      return static_cast<int>(app.exit(error) == 0 ? Exit::done : Exit::bad_input);
    }
    job();
    if (!std::cout.flush()) return complain("standard output cannot be written", Exit::bad_input);
    return static_cast<int>(Exit::done);
  } catch (const specsync::NumericalError& error) {
    return complain(error.what(), Exit::numerical_failure);
  } catch (const std::bad_alloc&) {
    return complain("out of memory", Exit::numerical_failure);
  } catch (const std::exception& error) {
    return complain(error.what(), Exit::bad_input);
  }
}

}  // namespace examples
