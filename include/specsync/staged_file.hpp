#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cerrno>
#include <charconv>
#include <cstdio>
#include <filesystem>
#include <optional>
#include <string>
#include <string_view>
#include <system_error>
#include <utility>

#include "specsync/detail/io/system_file.hpp"
#include "specsync/diagnostics.hpp"

namespace specsync {

/// New contents for a file, written beside it. commit() replaces the file atomically; until then,
/// and after any error, the old file is intact. Stage several files first to change all or none.
/// A pipe, a device or an open descriptor such as /dev/stdout is written to at commit() instead.
class StagedFile {
 public:
  StagedFile(const std::filesystem::path& path, std::string_view contents)
      : name_(path.string()), target_(path) {
    namespace fs = std::filesystem;
    follow_links();
    std::error_code ignored;
    const fs::file_status status = fs::status(path, ignored);
    if (fs::is_directory(status)) fail(EISDIR);
    if (descriptor_ || (fs::exists(status) && !fs::is_regular_file(status))) {
      withheld_ = contents;
      return;
    }
    if (fs::exists(status)) {
      write(std::fopen(name_.c_str(), "ab"), "");  // a rename would ignore write protection
    }
    std::FILE* file = nullptr;
    for (int attempt = 0; file == nullptr; ++attempt) {
      const fs::path candidate = folder() / detail::text(".specsync-", attempt, ".tmp");
      file = detail::create_new(candidate);
      if (file != nullptr) staging_ = candidate;
      if (const int cause = errno; file == nullptr && cause != EEXIST) {
        fail(cause, detail::text("no file can be made in the folder ", folder().string(), ": "));
      }
    }
    if (fs::exists(status)) {
      detail::copy_owner(target_, file);
      fs::permissions(staging_, status.permissions(), ignored);
    }
    write(file, contents);
  }

  StagedFile(const StagedFile&) = delete;
  StagedFile& operator=(const StagedFile&) = delete;
  ~StagedFile() { discard(); }

  void commit() {
    if (withheld_) {
      const std::string contents = *std::exchange(withheld_, std::nullopt);
      if (descriptor_) std::fflush(nullptr);  // what was printed before comes first
      write(descriptor_ ? detail::open_descriptor(*descriptor_) : std::fopen(name_.c_str(), "wb"),
            contents);
    }
    if (staging_.empty()) return;
    std::error_code error;
    std::filesystem::rename(staging_, target_, error);
    if (error) fail(error.default_error_condition().value());
    staging_.clear();
    detail::sync_folder(folder());
  }

 private:
  std::filesystem::path folder() const {
    return target_.has_parent_path() ? target_.parent_path() : ".";
  }

  /// To the file that a link names, which need not exist yet, or to a descriptor.
  void follow_links() {
    namespace fs = std::filesystem;
    constexpr int max_links = 40;  // Linux's own limit
    for (int links = 0; links < max_links; ++links) {
      std::error_code error;
      const std::string number = target_.filename().string();
      int descriptor = 0;
      if (fs::equivalent(folder(), "/dev/fd", error) &&
          std::from_chars(number.data(), number.data() + number.size(), descriptor).ec ==
              std::errc{}) {
        descriptor_ = descriptor;
        return;
      }
      const fs::path next = fs::read_symlink(target_, error);
      if (error) return;
      target_ = folder() / next;
    }
    fail(ELOOP);
  }

  void write(std::FILE* file, std::string_view contents) {
    if (file == nullptr) fail(errno);
    const bool written =
        std::fwrite(contents.data(), 1, contents.size(), file) == contents.size() &&
        std::fflush(file) == 0 && (staging_.empty() || detail::sync_to_disk(file));
    const int cause = errno;
    if (std::fclose(file) == 0 && written) return;
    const int first_cause = written ? errno : cause;
    discard();
    fail(first_cause);
  }

  void discard() {
    std::error_code ignored;
    if (!staging_.empty()) std::filesystem::remove(std::exchange(staging_, {}), ignored);
  }

  [[noreturn]] void fail(int cause, const std::string& context = "") const {
    throw FileError(detail::text(name_, ": cannot be written: ", context,
                                 std::generic_category().message(cause)));
  }

  std::string name_;
  std::filesystem::path target_;
  std::filesystem::path staging_;
  std::optional<int> descriptor_;
  std::optional<std::string> withheld_;  ///< for what cannot be replaced
};

}  // namespace specsync

#include "specsync/detail/base/pop_macros.hpp"
