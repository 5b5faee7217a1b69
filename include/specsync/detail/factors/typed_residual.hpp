#pragma once

#include <algorithm>
#include <array>
#include <tuple>
#include <type_traits>
#include <utility>

#include "specsync/detail/base/archive.hpp"
#include "specsync/detail/factors/residual.hpp"
#include "specsync/detail/geometry/dual.hpp"
#include "specsync/variable.hpp"

namespace specsync::detail {

/// Whether an id can name it, as a pose and its scale. Its kind then has a `scaling()`.
template <int d, class Value, class = void>
inline constexpr bool is_scaled = false;
template <int d, class Value>
inline constexpr bool is_scaled<d, Value, std::void_t<decltype(VariableKind<d, Value>::scaling)>> =
    true;

template <int d, class First, class... Others>
constexpr auto scaling_among() -> const Scaling<d>& (*)() {
  if constexpr (is_scaled<d, First>) {
    return VariableKind<d, First>::scaling;
  } else if constexpr (sizeof...(Others) > 0) {
    return scaling_among<d, Others...>();
  } else {
    return nullptr;
  }
}

/// What the caller gives for one variable of a residual.
template <int d, class Value>
struct Key {
  NodeKind kind;
  Id id;

  Key(Variable<Value> variable) : kind(NodeKind::variable), id(variable.id) {}

  template <class Integer, std::enable_if_t<std::is_integral_v<Integer>, bool> = true>
  Key(Integer vertex)
      : kind(std::is_same_v<Value, Translation<d>> ? NodeKind::landmark : NodeKind::pose),
        id(static_cast<Id>(vertex)) {
    static_assert(std::is_same_v<Value, Pose<d>> || std::is_same_v<Value, Translation<d>> ||
                      is_scaled<d, Value>,
                  "an id names a Pose<d>, a Similarity, or a landmark's Translation<d>; anything "
                  "else comes from add_variable()");
  }

  Argument block(int k, unsigned unknowns) const {
    if (kind == NodeKind::variable) return {kind, id + k, unknowns};
    return {k == 0 ? kind : NodeKind::scale, id, unknowns};
  }
};

/// A block as join() takes it, with the derivatives by a step in its own axes.
template <int d, int freedom>
struct SeededBlock {
  using Number = Dual<freedom>;
  const Frame<d>* frame;
  unsigned unknowns;
  int first;  ///< of the unknowns, among all

  SPECSYNC_DETAIL_INLINE Number translation(int row) const {
    Number number = frame->translation[row];
    for (int k = 0; k < d && (unknowns >> k & 1U) != 0; ++k) {
      number.slopes[first + k] = frame->rotation(row, k);
    }
    return number;
  }

  /// R hat(w) has the columns R (w x e_col).
  SPECSYNC_DETAIL_INLINE Number rotation(int row, int col) const {
    Number number = frame->rotation(row, col);
    double* slopes = number.slopes.values + first + count_unknowns(unknowns & shift_unknowns<d>);
    if constexpr (d == 2) {
      slopes[0] = col == 0 ? frame->rotation(row, 1) : -frame->rotation(row, 0);
    } else {
      slopes[(col + 1) % 3] = -frame->rotation(row, (col + 2) % 3);
      slopes[(col + 2) % 3] = frame->rotation(row, (col + 1) % 3);
    }
    return number;
  }
};

template <class Function, class = void>
inline constexpr bool has_jacobian = false;
template <class Function>
inline constexpr bool has_jacobian<Function, std::void_t<decltype(&Function::jacobian)>> = true;

template <class Function, class = void>
inline constexpr const char* residual_name = nullptr;
template <class Function>
inline constexpr const char* residual_name<Function, std::void_t<decltype(Function::name)>> =
    Function::name;

template <class Function, class = void>
inline constexpr bool has_validate = false;
template <class Function>
inline constexpr bool
    has_validate<Function, std::void_t<decltype(std::declval<const Function&>().validate())>> =
        true;

template <class Function, class = void>
inline constexpr bool may_be_odometry = true;
template <class Function>
inline constexpr bool may_be_odometry<Function, std::void_t<decltype(Function::may_be_odometry)>> =
    Function::may_be_odometry;

template <int d, class Function, class Declared = typename Function::Variables>
class TypedResidual;

/// A caller's struct as the solvers take it.
template <int d, class Function, class... Values>
class TypedResidual<d, Function, Variables<Values...>> final : public Residual<d> {
 public:
  static_assert(sizeof...(Values) > 0 && Function::size > 0,
                "a residual has a variable, and a size");

  static constexpr int rows = Function::size;
  static constexpr int blocks = (blocks_in<d, Values> + ...);
  static constexpr int freedom = (freedom_of<d, Values> + ...);
  static constexpr
      typename Residual<d>::Type own_type{residual_name<Function>, rows, blocks,
                                          scaling_among<d, Values...>(), may_be_odometry<Function>};
  using Keys = std::tuple<Key<d, Values>...>;
  using Frames = std::array<Frame<d>, blocks>;

  /// Of all blocks.
  static constexpr std::array<unsigned, blocks> unknowns = [] {
    std::array<unsigned, blocks> all{};
    int next = 0;
    const auto add = [&](const auto& masks) {
      for (const unsigned mask : masks) all[next++] = mask;
    };
    (add(VariableKind<d, Values>::unknowns), ...);
    return all;
  }();

  TypedResidual(Function function, const Keys& keys)
      : Residual<d>(own_type, arguments_), function_(std::move(function)) {
    int next = 0;
    const auto add = [&](const auto& key, int count) {
      for (int k = 0; k < count; ++k, ++next) arguments_[next] = key.block(k, unknowns[next]);
    };
    std::apply([&](const Key<d, Values>&... key) { (add(key, blocks_in<d, Values>), ...); }, keys);
  }

  /// On arguments that have those unknowns.
  TypedResidual(Function function, const Argument* arguments)
      : Residual<d>(own_type, arguments_), function_(std::move(function)) {
    std::copy_n(arguments, blocks, arguments_);
  }

  const Function& function() const { return function_; }

  /// Throws what the caller's struct does.
  void validate() const {
    if constexpr (has_validate<Function>) function_.validate();
  }

  bool save_fields([[maybe_unused]] Archive& archive) const override {
    // An archive that writes changes nothing.
    if constexpr (has_saved_fields<Function>) archive(const_cast<Function&>(function_));
    return has_saved_fields<Function> || std::is_empty_v<Function>;
  }

  template <class Table>
  static void require_variables(const Keys& keys, const Table& table) {
    std::apply(
        [&](const Key<d, Values>&... key) {
          ((key.kind == NodeKind::variable ? table.template require<Values>(key.id) : void()), ...);
        },
        keys);
  }

  static Frames split(const Values&... values) {
    Frames frames;
    int next = 0;
    ((VariableKind<d, Values>::split(values, &frames[next]), next += blocks_in<d, Values>), ...);
    return frames;
  }

  static Small<rows> errors_at(const Function& function, const Frames& frames) {
    return entries_of<rows, 1>(call<double>(function, plain(frames)));
  }

  /// By the steps of all variables, side by side and in their own axes.
  static Small<rows, freedom> jacobian_at(const Function& function, const Frames& frames,
                                          Small<rows>& errors) {
    if constexpr (has_jacobian<Function>) {
      errors = errors_at(function, frames);
      const auto by_hand = [&](const auto&... values) { return function.jacobian(values...); };
      return entries_of<rows, freedom>(
          apply(by_hand, plain(frames), std::index_sequence_for<Values...>()));
    } else {
      std::array<SeededBlock<d, freedom>, blocks> seeded;
      for (int k = 0, first = 0; k < blocks; first += count_unknowns(unknowns[k++])) {
        seeded[k] = {&frames[k], unknowns[k], first};
      }
      const auto duals = call<Dual<freedom>>(function, seeded);
      Small<rows, freedom> jacobian;
      for (int row = 0; row < rows; ++row) {
        errors[row] = duals[row].value;
        for (int col = 0; col < freedom; ++col) jacobian(row, col) = duals[row].slopes[col];
      }
      return jacobian;
    }
  }

 private:
  static std::array<PlainBlock<d>, blocks> plain(const Frames& frames) {
    std::array<PlainBlock<d>, blocks> parts;
    for (int k = 0; k < blocks; ++k) parts[k].frame = frames[k];
    return parts;
  }

  template <int height, int width, class Matrix>
  static Small<height, width> entries_of(const Matrix& given) {
    static_assert(Matrix::RowsAtCompileTime == height && Matrix::ColsAtCompileTime == width,
                  "jacobian() returns a matrix of `size` rows, with a column for each unknown");
    Small<height, width> entries;
    for (int k = 0; k < height * width; ++k) entries[k] = given(k % height, k / height);
    return entries;
  }

  template <class Callable, class Block, std::size_t... k>
  static auto apply(const Callable& callable, const std::array<Block, blocks>& parts,
                    std::index_sequence<k...> /*variables*/) {
    constexpr auto first_of = [](std::size_t variable) {
      return ((k < variable ? blocks_in<d, Values> : 0) + ...);
    };
    return callable(VariableKind<d, Values>::join(&parts[first_of(k)])...);
  }

  /// A residual of size 1 may return a number.
  template <class Number, class Block>
  static Eigen::Matrix<Number, rows, 1> call(const Function& function,
                                             const std::array<Block, blocks>& parts) {
    using Errors = Eigen::Matrix<Number, rows, 1>;
    const auto as_vector = [&](const auto&... values) {
      using Returned = decltype(function(values...));
      static_assert(
          std::is_same_v<Returned, Errors> || (rows == 1 && std::is_same_v<Returned, Number>),
          "a residual returns an Eigen::Matrix<T, size, 1>, and no expression");
      return Errors(function(values...));
    };
    return apply(as_vector, parts, std::index_sequence_for<Values...>());
  }

  static Frames gather(ArgumentValues<d> at) {
    Frames frames;
    for (int k = 0; k < blocks; ++k) frames[k] = at(k);
    return frames;
  }

  double compute(ArgumentValues<d> at, double* errors) const override {
    const Small<rows> own = errors_at(function_, gather(at));
    if (errors != nullptr) std::copy_n(own.values, rows, errors);
    return own.squared_norm();
  }

  double linearize(ArgumentValues<d> at, double* errors, Twist<d>* gradients) const override {
    const Frames frames = gather(at);
    Small<rows> own;
    const Small<rows, freedom> jacobian = jacobian_at(function_, frames, own);
    for (int row = 0; row < rows; ++row) {
      errors[row] = own[row];
      for (int k = 0, col = 0; k < blocks; ++k) {
        Twist<d> gradient;
        for (int axis = 0; axis < pose_freedom<d>; ++axis) {
          gradient[axis] = (unknowns[k] >> axis & 1U) != 0 ? jacobian(row, col++) : 0;
        }
        *gradients++ = in_world_axes(frames[k], gradient);
      }
    }
    return own.squared_norm();
  }

  Function function_;
  // NOLINTNEXTLINE(modernize-avoid-c-arrays): the base takes its address before it is built
  Argument arguments_[blocks];
};

/// Null if it is of another type.
template <class Function, int d>
const Function* function_in(const Residual<d>& any) {
  using Typed = TypedResidual<d, Function>;
  return &any.type == &Typed::own_type ? &static_cast<const Typed&>(any).function() : nullptr;
}

}  // namespace specsync::detail
