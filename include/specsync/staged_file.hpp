#pragma once

#include <cerrno>
#include <cstdio>
#include <filesystem>
#include <string>
#include <string_view>
#include <system_error>
#include <utility>

#include "specsync/diagnostics.hpp"

#if __has_include(<unistd.h>)
#include <unistd.h>
#endif

namespace specsync {

/// New contents for a file, written beside it. commit() replaces the file atomically; until then,
/// and after any error, the old file is intact. Stage several files first to change all or none.
class StagedFile {
 public:
  StagedFile(const std::filesystem::path& path, std::string_view contents) : target_(path) {
    namespace fs = std::filesystem;
    std::error_code ignored;
    const fs::file_status status = fs::status(path, ignored);
    if (fs::is_directory(status)) fail(EISDIR);
    if (fs::exists(status) && !fs::is_regular_file(status)) {
      write(std::fopen(path.string().c_str(), "wb"), contents);  // a pipe cannot be replaced
      return;
    }
    if (fs::exists(status)) {
      write(std::fopen(path.string().c_str(), "ab"), "");  // a rename would ignore write protection
      target_ = fs::canonical(path);                       // and would replace a link
    }
    std::FILE* file = nullptr;
    for (int attempt = 0; file == nullptr; ++attempt) {
      staging_ = target_.parent_path() / detail::text(".specsync-", attempt, ".tmp");
      file = std::fopen(staging_.string().c_str(), "wbx");
      if (file == nullptr && errno != EEXIST) fail(errno);
    }
    if (fs::exists(status)) fs::permissions(staging_, status.permissions(), ignored);
    write(file, contents);
  }

  StagedFile(const StagedFile&) = delete;
  StagedFile& operator=(const StagedFile&) = delete;
  ~StagedFile() { discard(); }

  void commit() {
    if (staging_.empty()) return;
    std::error_code error;
    std::filesystem::rename(staging_, target_, error);
    if (error) fail(error.value());
    staging_.clear();
  }

 private:
  void write(std::FILE* file, std::string_view contents) {
    if (file == nullptr) fail(errno);
    bool written = std::fwrite(contents.data(), 1, contents.size(), file) == contents.size() &&
                   std::fflush(file) == 0;
#if __has_include(<unistd.h>)
    written = written && (staging_.empty() || fsync(fileno(file)) == 0);
#endif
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

  [[noreturn]] void fail(int cause) const {
    throw FileError(detail::text(target_.string(),
                                 ": cannot be written: ", std::generic_category().message(cause)));
  }

  std::filesystem::path target_;
  std::filesystem::path staging_;
};

}  // namespace specsync
