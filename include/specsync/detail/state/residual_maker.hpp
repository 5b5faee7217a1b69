#pragma once

#include <functional>
#include <memory>
#include <utility>
#include <vector>

#include "specsync/detail/factors/typed_residual.hpp"

namespace specsync::detail {

/// Makes residuals of one of the caller's types from their saved fields.
template <int d>
struct ResidualMaker {
  typename Residual<d>::Type type;
  const unsigned* unknowns;  ///< of each argument
  std::function<std::shared_ptr<const Residual<d>>(const Argument*, Archive&)> make;
};

/// How to make what a prototype stands for.
template <int d, class Function>
struct Makers {
  static_assert(residual_name<Function> != nullptr, "a residual that is saved has a `name`");
  static_assert(has_saved_fields<Function> || std::is_empty_v<Function>,
                "a residual that is saved lists its members in saved_fields()");

  /// Each begins as a copy of the prototype, which must outlive the list.
  static void add(const Function& prototype, std::vector<ResidualMaker<d>>& list) {
    using Typed = TypedResidual<d, Function>;
    list.push_back({Typed::own_type, Typed::unknowns.data(),
                    [&prototype](const Argument* arguments, [[maybe_unused]] Archive& fields) {
                      Function function = prototype;
                      if constexpr (has_saved_fields<Function>) fields(function);
                      auto typed = std::make_shared<const Typed>(std::move(function), arguments);
                      typed->validate();
                      return typed;
                    }});
  }
};

template <int d, class... Functions>
std::vector<ResidualMaker<d>> makers_of(const Functions&... prototypes) {
  std::vector<ResidualMaker<d>> list;
  (Makers<d, Functions>::add(prototypes, list), ...);
  return list;
}

}  // namespace specsync::detail
