#pragma once

#include "specsync/detail/base/push_macros.hpp"

#include <cmath>
#include <map>
#include <memory>
#include <vector>

#include "specsync/detail/similarity/factors.hpp"
#include "specsync/detail/state/residual_maker.hpp"
#include "specsync/pose_graph.hpp"
#include "specsync/result.hpp"

// Sim(3), for a camera whose scale drifts. With this header, a PoseGraph<3> and an OnlineSolver<3>
// take add_similarity(). docs/similarities.md has the rules.

namespace specsync {

/// It takes the point x to `pose * (scale * x)`. In a residual of the caller's, T carries
/// derivatives.
template <class T>
struct SimilarityOf {
  using Point = Eigen::Matrix<T, 3, 1>;

  Eigen::Transform<T, 3, Eigen::Isometry> pose =
      Eigen::Transform<T, 3, Eigen::Isometry>::Identity();
  T scale = T(1);

  Point operator*(const Point& point) const { return pose * Point(scale * point); }

  SimilarityOf operator*(const SimilarityOf& other) const {
    SimilarityOf product{pose * other.pose, scale * other.scale};
    product.pose.translation() = *this * Point(other.pose.translation());
    return product;
  }

  SimilarityOf inverse() const {
    SimilarityOf back{pose.inverse(), T(1) / scale};
    back.pose.translation() *= back.scale;
    return back;
  }
};

using Similarity = SimilarityOf<double>;
using SimilarityMap = std::map<Id, Similarity>;

/// Of the logarithm of a similarity: the translation in the unit of the pose that is measured, the
/// rotation in radians, and then the logarithm of the scale. Zeros leave the scale unmeasured.
using SimilarityInformation = Eigen::Matrix<double, 7, 7>;

/// world_S_camera, from a Result<3> or an OnlineSolver<3>.
template <class Solved>
Similarity similarity_of(const Solved& solved, Id id) {
  return {solved.pose(id), solved.scale(id)};
}

/// What add_similarity() was given. The information is its positive semidefinite part.
struct SimilarityMeasurement {
  Id from;
  Id to;
  Similarity from_S_to;
  SimilarityInformation information;
  Handle handle;
};

/// The type of the last argument of load(), for a state that has similarities.
struct WithSimilarities {};
inline constexpr WithSimilarities with_similarities{};

namespace detail {

/// Times the information on a turn, it holds a scale: that gives way by a thousandth as much.
inline constexpr double firm_share = 1e6;

/// Throws InputError unless the scale is positive.
inline ScaledFrame scaled_frame_of(const Similarity& given) {
  if (!(given.scale > 0)) SimilarityFields::refuse_scale(given.scale);
  return {Frame<3>::of(given.pose), std::log(given.scale)};
}

inline Similarity similarity_from(const ScaledFrame& value) {
  return {value.frame.pose(), std::exp(value.log_scale)};
}

template <>
struct VariableKind<3, Similarity> {
  static constexpr std::array<unsigned, 2> unknowns{pose_unknowns<3>, scale_unknowns};
  static constexpr auto scaling = &similarity_scaling;

  static void split(const Similarity& value, Frame<3>* frames) {
    const ScaledFrame own = scaled_frame_of(value);
    frames[0] = own.frame;
    frames[1] = scale_frame<3>(own.log_scale);
  }

  template <class Block>
  static SimilarityOf<typename Block::Number> join(const Block* blocks) {
    using std::exp;
    return {VariableKind<3, Pose<3>>::join(blocks), exp(blocks[1].translation(0))};
  }
};

template <>
struct SimilarityCalls<3> {
  using Made = std::shared_ptr<const Residual<3>>;

  SPECSYNC_DETAIL_APART static Made relative(Id from, Id to, const Similarity& from_S_to,
                                             const SimilarityInformation& information) try {
    if (from == to) throw InputError("it is a self loop, but must join two poses");
    check_information(information.data(), SimilarityFactor::size);
    for (int k = 0; k < SimilarityFactor::size; ++k) {
      if (information(k, k) >= 0) continue;
      throw InputError(text("the information has the negative diagonal entry ", information(k, k)));
    }
    SimilarityFields fields{scaled_frame_of(from_S_to), {}, whitening_of(from_eigen(information))};
    fields.check();
    return std::make_shared<const RelativeSimilarity>(from, to, fields);
  } catch (const InputError& cause) {
    throw InputError(text("the similarity ", from, " -> ", to, ": ", cause.what()));
  }

  /// It holds the ratio of the scales at 1.
  static Made relative(Id from, Id to, const Pose<3>& from_T_to,
                       const Information<3>& information) {
    const PoseMatrix<3> given = from_eigen(information);
    SimilarityMatrix whole{};
    whole.set_part(0, 0, given);
    const double of_turns = given.part<3, 3>(3, 3).trace();
    whole(6, 6) = firm_share * (of_turns > 0 ? of_turns : 1);
    return relative(from, to, Similarity{from_T_to}, to_eigen(whole));
  }

  SPECSYNC_DETAIL_COLD static Made scale_prior(Id pose, double scale, double information) try {
    require(information >= 0, "the information", information, "finite and at least 0");
    SimilarityFields fields{scaled_frame_of({Pose<3>::Identity(), scale})};
    fields.whitening(6, 6) = std::sqrt(information);
    fields.check();
    return std::make_shared<const SimilarityPrior>(pose, fields);
  } catch (const InputError& cause) {
    throw InputError(text("the prior on the scale of pose ", pose, ": ", cause.what()));
  }
};

template <>
struct Makers<3, WithSimilarities> {
  SPECSYNC_DETAIL_COLD static void add(WithSimilarities /*tag*/,
                                       std::vector<ResidualMaker<3>>& list) {
    const auto read = [](const Argument* arguments, int count, Archive& archive) {
      for (int k = 0; k < count; ++k) {
        if (arguments[k].kind != (k % 2 == 0 ? NodeKind::pose : NodeKind::scale)) {
          throw InputError("it is of a variable");
        }
      }
      auto fields = archive.read<SimilarityFields>();
      fields.check();
      return fields;
    };
    list.push_back({RelativeSimilarity::own_type, SimilarityFactor::unknowns.data(),
                    [read](const Argument* ends, Archive& archive) {
                      return std::make_shared<const RelativeSimilarity>(ends[0].id, ends[2].id,
                                                                        read(ends, 4, archive));
                    }});
    list.push_back({SimilarityPrior::own_type, SimilarityFactor::unknowns.data(),
                    [read](const Argument* ends, Archive& archive) {
                      return std::make_shared<const SimilarityPrior>(ends[0].id,
                                                                     read(ends, 2, archive));
                    }});
  }
};

}  // namespace detail

/// In the order that they were added.
inline std::vector<SimilarityMeasurement> similarities_in(const PoseGraph<3>& graph) {
  std::vector<SimilarityMeasurement> all;
  for (std::size_t k = 0; k < graph.residual_count(); ++k) {
    const Handle handle = graph.residual_handle(k);
    const auto* edge =
        detail::RelativeSimilarity::of(*detail::store_of(graph).residual(handle.slot));
    if (edge == nullptr) continue;
    all.push_back({(*edge)[0].id, (*edge)[2].id, detail::similarity_from(edge->value()),
                   detail::to_eigen(edge->information()), handle});
  }
  return all;
}

}  // namespace specsync

#ifndef SPECSYNC_DETAIL_EXTERN_SIMILARITY
#include "specsync/detail/similarity/similarity_scaling.hpp"
#endif

#include "specsync/detail/base/pop_macros.hpp"
