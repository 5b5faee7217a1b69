#pragma once

#include <cerrno>
#include <cstdio>
#include <filesystem>

#if !defined(_WIN32) && __has_include(<unistd.h>)
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>
#define SPECSYNC_DETAIL_POSIX
#endif

// What writing a file safely needs beyond standard C++. Without POSIX it makes do.

namespace specsync::detail {

#ifdef SPECSYNC_DETAIL_POSIX

/// Null, with errno set to EEXIST, if there is such a file.
inline std::FILE* create_new(const std::filesystem::path& path) {
  return std::fopen(path.c_str(), "wbx");
}

/// A stream that shares a descriptor's position, as the shell has set it.
inline std::FILE* open_descriptor(int descriptor) {
  const int copy = dup(descriptor);
  std::FILE* file = copy < 0 ? nullptr : fdopen(copy, "wb");
  if (file == nullptr && copy >= 0) close(copy);
  return file;
}

inline bool sync_to_disk(std::FILE* file) { return fsync(fileno(file)) == 0; }

/// So that a rename in it survives a power cut. Not every file system can.
inline void sync_folder(const std::filesystem::path& folder) {
  const int descriptor = open(folder.c_str(), O_RDONLY);
  if (descriptor < 0) return;
  fsync(descriptor);
  close(descriptor);
}

/// The owner and the group, as far as this process may give them away.
inline bool copy_owner(const std::filesystem::path& from, std::FILE* to) {
  struct stat old {};
  if (stat(from.c_str(), &old) != 0) return false;
  return fchown(fileno(to), old.st_uid, old.st_gid) == 0 ||
         fchown(fileno(to), static_cast<uid_t>(-1), old.st_gid) == 0;
}

#else

inline std::FILE* create_new(const std::filesystem::path& path) {
  std::error_code ignored;
  if (!std::filesystem::exists(path, ignored)) return std::fopen(path.string().c_str(), "wb");
  errno = EEXIST;
  return nullptr;
}

inline std::FILE* open_descriptor(int /*descriptor*/) {
  errno = ENOENT;
  return nullptr;
}

inline bool sync_to_disk(std::FILE* /*file*/) { return true; }
inline void sync_folder(const std::filesystem::path& /*folder*/) {}
inline bool copy_owner(const std::filesystem::path& /*from*/, std::FILE* /*to*/) { return false; }

#endif

}  // namespace specsync::detail
