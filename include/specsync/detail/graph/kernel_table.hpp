#pragma once

#include <cstddef>

#include "specsync/detail/base/buffer.hpp"
#include "specsync/diagnostics.hpp"
#include "specsync/kernel.hpp"

namespace specsync::detail {

inline void check_kernel(Kernel kernel) {
  require_enumerator("kernel.loss", kernel.loss, Loss::geman_mcclure);
  require(kernel.width > 0, "kernel.width", kernel.width, "positive and finite");
}

/// The kernels of a list of measurements. It takes no room until one has a kernel.
class KernelTable {
 public:
  /// Indices must ascend.
  void set(std::size_t index, Kernel kernel) {
    if (kernel.loss == Loss::none) return;
    while (listed() < index) kernels_.append({});
    kernels_.append(kernel);
  }

  Kernel get(std::size_t index) const {
    return index < listed() ? kernels_[static_cast<Index>(index)] : Kernel{};
  }

  bool empty() const { return kernels_.empty(); }

 private:
  std::size_t listed() const { return static_cast<std::size_t>(kernels_.size()); }

  Buffer<Kernel> kernels_;
};

}  // namespace specsync::detail
