#pragma once

#include <algorithm>
#include <array>
#include <exception>
#include <new>
#include <optional>
#include <string>

#include "specsync/detail/base/callback.hpp"
#include "specsync/detail/factors/information.hpp"
#include "specsync/detail/factors/scaling.hpp"
#include "specsync/detail/geometry/variable_kinds.hpp"
#include "specsync/diagnostics.hpp"

namespace specsync::detail {

class Archive;

/// One block that a residual depends on.
struct Argument {
  NodeKind kind;
  Id id;
  unsigned unknowns;
};

/// The value of each of a residual's arguments, in the world's true coordinates.
template <int d>
using ArgumentValues = Callback<Frame<d>(int)>;

/// A step that leads here is refused, since a residual may have a domain.
class UndefinedResidual : public ResidualError {
  using ResidualError::ResidualError;
};

/// A whitened error of any size on any number of blocks, whatever its type.
template <int d>
class Residual {
 public:
  /// What all residuals of one type have in common.
  struct Type {
    const char* name;  ///< or null
    int rows;
    int arguments;
    const Scaling<d>& (*scaling)() = nullptr;  ///< if it may name a scale
    bool may_be_odometry = true;
  };

  Residual(const Type& own, const Argument* list) : type(own), arguments_(list) {}
  Residual(const Residual&) = delete;
  Residual& operator=(const Residual&) = delete;
  virtual ~Residual() = default;

  const Type& type;
  const Argument& operator[](int k) const { return arguments_[k]; }
  const Argument* begin() const { return arguments_; }
  const Argument* end() const { return arguments_ + type.arguments; }

  /// Returns chi2. The errors, and row by row their gradients by each argument's twist, go to those
  /// arrays unless they are null. Whatever goes wrong is a ResidualError with that handle.
  SPECSYNC_DETAIL_APART double evaluate(Handle handle, ArgumentValues<d> at,
                                        double* errors = nullptr,
                                        Twist<d>* gradients = nullptr) const {
    double chi2 = 0;
    try {
      chi2 = gradients != nullptr ? linearize(at, errors, gradients) : compute(at, errors);
    } catch (const std::bad_alloc&) {
      throw;
    } catch (const std::exception& cause) {
      std::throw_with_nested(
          ResidualError(text(describe(handle), " threw: ", cause.what()), handle));
    } catch (...) {
      std::throw_with_nested(ResidualError(text(describe(handle), " threw"), handle));
    }
    if (!is_finite(chi2)) throw UndefinedResidual(text(describe(handle), " is not finite"), handle);
    for (int k = 0; gradients != nullptr && k < type.rows * type.arguments; ++k) {
      if (is_finite(gradients[k].squared_norm())) continue;
      throw UndefinedResidual(text(describe(handle), " has a Jacobian that is not finite"), handle);
    }
    return chi2;
  }

  /// "the residual Floor of pose 7, variable 0 (handle 12)".
  SPECSYNC_DETAIL_COLD std::string describe(Handle handle) const {
    if (relative_similarity() != nullptr) return text(arguments_[0].id, " -> ", arguments_[2].id);
    constexpr std::array<const char*, 4> nouns{" pose ", "", " landmark ", " variable "};
    std::string name =
        text("the residual ", type.name != nullptr ? text(type.name, ' ') : "", "of");
    for (const Argument& argument : *this) {
      if (argument.kind == NodeKind::scale) continue;
      name = text(name, &argument == begin() ? "" : ",", nouns[static_cast<int>(argument.kind)],
                  argument.id);
    }
    return handle.serial == 0 ? name : text(name, " (handle ", handle.serial, ')');
  }

  /// Its two poses, if it joins no other and no landmark. It may then be odometry.
  SPECSYNC_DETAIL_COLD std::optional<std::array<Id, 2>> pose_pair() const {
    std::array<Id, 2> ids{};
    std::size_t count = 0;
    for (const Argument& argument : *this) {
      if (is_variable(argument.kind)) continue;
      if (argument.kind != NodeKind::pose || count == ids.size()) return std::nullopt;
      ids[count++] = argument.id;
    }
    return count == ids.size() ? std::optional(ids) : std::nullopt;
  }

  /// Whether it joins two places, with too few errors to give one from the other: a range, a
  /// bearing, a pixel. Between two poses it has no variable, for an IMU term is none.
  SPECSYNC_DETAIL_APART bool is_rangelike() const {
    int poses = 0;
    int landmarks = 0;
    for (const Argument& argument : *this) {
      poses += argument.kind == NodeKind::pose ? 1 : 0;
      landmarks += argument.kind == NodeKind::landmark ? 1 : 0;
    }
    const bool has_two_places =
        (poses == 1 && landmarks == 1) || (poses == 2 && type.arguments == 2);
    return has_two_places && axes() < d && references() == nullptr;
  }

  /// How many numbers it measures. Its other rows are zero.
  virtual int axes() const { return type.rows; }

  /// Null unless it is a built-in measurement of a similarity.
  virtual const MeasuredSimilarity<d>* similarity() const { return nullptr; }

  /// The same for one between two poses.
  const MeasuredSimilarity<d>* relative_similarity() const {
    const MeasuredSimilarity<d>* own = type.scaling != nullptr ? similarity() : nullptr;
    return own != nullptr && !own->is_prior ? own : nullptr;
  }

  /// Of a joint summary: a value for each argument at which it is about met. Else null.
  virtual const Frame<d>* references() const { return nullptr; }

  /// Writes the caller's struct. False if that does not say how.
  virtual bool save_fields(Archive& /*archive*/) const { return false; }

  /// Throws InputError unless the arguments differ.
  SPECSYNC_DETAIL_COLD void require_distinct() const {
    for (const Argument& argument : *this) {
      for (const Argument* other = begin(); other != &argument; ++other) {
        if (other->kind == argument.kind && other->id == argument.id) {
          throw InputError("it names one of them twice");
        }
      }
    }
  }

 private:
  virtual double compute(ArgumentValues<d> at, double* errors) const = 0;
  virtual double linearize(ArgumentValues<d> at, double* errors, Twist<d>* gradients) const = 0;

  const Argument* arguments_;
};

/// A residual to first order, in memory that another owns. Both solvers linearize by this.
template <int d>
struct ResidualModel {
  static constexpr int size = pose_freedom<d>;

  const Residual<d>* residual;
  const int* nodes;     ///< by argument; negative for one that is fixed
  Twist<d>* gradients;  ///< and after them the errors: room() in all
  double weight = 1;    ///< of its kernel and its switch

  static Index room(const Residual<d>& of) { return of.type.rows * (of.type.arguments + 1); }
  int rows() const { return residual->type.rows; }
  int arguments() const { return residual->type.arguments; }
  Twist<d>& gradient(int row, int k) const { return gradients[row * arguments() + k]; }
  int argument_at(int node) const {
    return static_cast<int>(std::find(nodes, nodes + arguments(), node) - nodes);
  }
  double* errors() const { return reinterpret_cast<double*>(gradients + rows() * arguments()); }

  /// Returns chi2.
  double linearize(Handle handle, ArgumentValues<d> at) const {
    return residual->evaluate(handle, at, errors(), gradients);
  }

  /// Of one row, under a vector of twists.
  double change(int row, const double* twists) const {
    double sum = 0;
    for (int k = 0; k < arguments(); ++k) {
      if (nodes[k] >= 0) sum += gradient(row, k).dot(Twist<d>::at(twist_at<d>(twists, nodes[k])));
    }
    return sum;
  }

  /// The adjoint of that.
  void add_row(int row, double factor, double* twists) const {
    for (int k = 0; k < arguments(); ++k) {
      if (nodes[k] >= 0) (factor * gradient(row, k)).add_to(twist_at<d>(twists, nodes[k]));
    }
  }

  /// Of half its cost, by one argument.
  Twist<d> slope(int k) const {
    Twist<d> sum{};
    for (int row = 0; row < rows(); ++row) sum += weight * errors()[row] * gradient(row, k);
    return sum;
  }

  /// Its block of the Gauss-Newton matrix for two arguments.
  SPECSYNC_DETAIL_APART PoseMatrix<d> hessian(int a, int b) const {
    auto sum = PoseMatrix<d>::zero();
    for (int row = 0; row < rows(); ++row) {
      const Twist<d> left = weight * gradient(row, a);
      multiply<size, 1, size, Store::add>(sum.values, left.values, gradient(row, b).values);
    }
    return sum;
  }
};

/// The same with memory of its own.
template <int d>
struct OwnResidualModel : ResidualModel<d> {
  OwnResidualModel() = default;
  OwnResidualModel(const Residual<d>& of, const int* on)
      : ResidualModel<d>{&of, on, nullptr}, numbers_(ResidualModel<d>::room(of)) {
    this->gradients = numbers_.data();
  }
  OwnResidualModel(OwnResidualModel&&) noexcept = default;
  OwnResidualModel& operator=(OwnResidualModel&&) noexcept = default;

 private:
  Buffer<Twist<d>> numbers_;
};

}  // namespace specsync::detail
