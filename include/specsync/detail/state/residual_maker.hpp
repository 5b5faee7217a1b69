#pragma once

#include <functional>
#include <memory>
#include <utility>

#include "specsync/detail/factors/typed_residual.hpp"

namespace specsync::detail {

/// Makes residuals of one of the caller's types from their saved fields.
template <int d>
struct ResidualMaker {
  typename Residual<d>::Type type;
  const unsigned* unknowns;  ///< of each argument
  std::function<std::shared_ptr<const Residual<d>>(const Argument*, Archive&)> make;
};

/// Each begins as a copy of the prototype, which must outlive this.
template <int d, class Function>
ResidualMaker<d> maker_of(const Function& prototype) {
  using Typed = TypedResidual<d, Function>;
  static_assert(residual_name<Function> != nullptr, "a residual that is saved has a `name`");
  static_assert(has_saved_fields<Function> || std::is_empty_v<Function>,
                "a residual that is saved lists its members in saved_fields()");
  return {{residual_name<Function>, Typed::rows, Typed::blocks},
          Typed::unknowns.data(),
          [&prototype](const Argument* arguments, [[maybe_unused]] Archive& fields) {
            Function function = prototype;
            if constexpr (has_saved_fields<Function>) fields(function);
            return std::make_shared<const Typed>(std::move(function), arguments);
          }};
}

}  // namespace specsync::detail
