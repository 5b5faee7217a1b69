#pragma once

namespace specsync::detail {

template <class Signature>
class Callback;

/// Refers to a callable that outlives it. It lets an algorithm be compiled once for all its
/// callers, at a fraction of std::function's compile time.
template <class Return, class... Arguments>
class Callback<Return(Arguments...)> {
 public:
  template <class Callable>
  Callback(const Callable& callable) : callable_(&callable), call_(&call<Callable>) {}

  Return operator()(Arguments... arguments) const { return call_(callable_, arguments...); }

 private:
  template <class Callable>
  static Return call(const void* erased, Arguments... arguments) {
    return (*static_cast<const Callable*>(erased))(arguments...);
  }

  const void* callable_;
  Return (*call_)(const void*, Arguments...);
};

}  // namespace specsync::detail
