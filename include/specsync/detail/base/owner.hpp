#pragma once

#include "specsync/detail/base/platform.hpp"

namespace specsync::detail {

/// Owns an object on the heap, or none. It stands in for std::unique_ptr, whose tuple instantiates
/// some thirty functions for each type.
template <class T>
class Owner {
 public:
  Owner() = default;
  Owner(Owner&& other) noexcept : object_(other.object_) { other.object_ = nullptr; }
  SPECSYNC_DETAIL_COLD Owner& operator=(Owner&& other) noexcept {
    T* taken = other.object_;
    other.object_ = nullptr;
    delete object_;
    object_ = taken;
    return *this;
  }
  SPECSYNC_DETAIL_COLD ~Owner() { delete object_; }

  /// Ends the old object first, so that the two never take memory at once.
  template <class... Arguments>
  SPECSYNC_DETAIL_COLD void emplace(Arguments&&... arguments) {
    reset();
    object_ = new T(static_cast<Arguments&&>(arguments)...);
  }

  void reset() { *this = Owner(); }

  explicit operator bool() const { return object_ != nullptr; }
  T* get() const { return object_; }
  T* operator->() const { return object_; }
  T& operator*() const { return *object_; }

 private:
  T* object_ = nullptr;
};

}  // namespace specsync::detail
