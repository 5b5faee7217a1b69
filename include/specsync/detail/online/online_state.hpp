#pragma once

#include <memory>
#include <optional>
#include <utility>

#include "specsync/detail/cost/factor_fit.hpp"
#include "specsync/detail/online/local_update.hpp"
#include "specsync/detail/online/movements.hpp"
#include "specsync/detail/online/restart.hpp"

namespace specsync::detail {

enum class Scope {
  local,  ///< as far as the changes reach
  whole,  ///< by the batch solver
};

/// All that an OnlineSolver has. The graph changes only once an update has succeeded. The smoother
/// is derived from it, so an update that breaks off in any way simply drops that.
template <int d>
class OnlineState {
 public:
  static constexpr int size = pose_freedom<d>;

  explicit OnlineState(OnlineOptions given) : options(std::move(given)) {}

  const OnlineOptions options;
  OnlineGraph<d> graph;
  Movements<d> movements;
  double chi2 = 0;

  UpdateReport update(Scope scope) {
    graph.prepare(options);
    movements.make_room(graph);
    Attempt attempt{std::move(smoother_), verdicts_, newest_};
    UpdateReport report;
    if (scope == Scope::whole || !update_locally(attempt, report)) restart(attempt, report);
    if (report.ok()) commit(std::move(attempt), report);
    return report;
  }

  /// For the last version of the graph.
  Smoother<d>& smoother() {
    if (!smoother_) smoother_ = last_smoother();
    return *smoother_;
  }

  Result<d> result(bool with_covariances) const {
    return diagnose_answer(graph, options, verdicts_.scale(), with_covariances);
  }

  /// Of the step of `to`, less that of `from`, in the axes of `to`. Nothing if the answer depends
  /// on what is undetermined.
  std::optional<PoseMatrix<d>> covariance(Link ends) {
    LinearSystem<d>& system = smoother().system();
    const Values<d>& at = system.points;
    const auto between = [&](Link link) {
      const Small<d> arm = at.translation(link.to) - at.translation(link.from);
      return system.predict(link, {{}, PoseMatrix<d>::identity(), arm, {}, 1}).covariance;
    };
    const bool is_relative = ends.from != graph.world;
    if (smoother().edge_count() == 0) return PoseMatrix<d>{};
    PoseMatrix<d> matrix = between({graph.world, ends.to});
    if (!system.is_determined(matrix, ends.to)) return std::nullopt;
    const int other = is_relative ? ends.from : observer_of(ends.to);
    if (other != graph.world && !system.is_determined(between({graph.world, other}), other)) {
      return std::nullopt;
    }
    if (is_relative) matrix = ends.from == ends.to ? PoseMatrix<d>{} : between(ends);
    return in_rotated_axes<d>(at.rotation(ends.to).transposed(), matrix);
  }

  /// The same for a variable, as the entries of its matrix.
  std::vector<double> variable_covariance(Id first, const unsigned* unknowns, int blocks) {
    graph.store.variables.require(first, unknowns, blocks);
    LinearSystem<d>& system = smoother().system();
    Buffer<int> nodes;
    for (int k = 0; k < blocks; ++k) {
      const int node = graph.find(NodeKind::variable, first + k, Version::last);
      if (node == absent) return unconstrained_entries(count_unknowns(unknowns, blocks));
      if (!covariance({graph.world, node})) return {};
      nodes.push_back(node);
    }
    const Dense matrix =
        VariableRows<d>(nodes, unknowns, system.points)
            .rows()
            .covariance([&](const SparseColumns& map) { return system.inverse_form(map); });
    return {matrix.data(), matrix.data() + matrix.rows() * matrix.cols()};
  }

  /// They tell exactly what is undetermined, at the price of a factor of the whole graph.
  const Covariances<d>& batch_covariances() {
    if (!covariances_) {
      const Result<d> whole = result(true);
      if (!whole.ok()) throw NumericalError(whole.message);
      covariances_ = whole.covariances;
    }
    return *covariances_;
  }

 private:
  struct Attempt {
    std::unique_ptr<Smoother<d>> smoother;
    Verdicts verdicts;
    Small<d, d> newest;
  };

  /// A pose that sees a landmark, and so shares its freedom to turn; else the world.
  int observer_of(int node) {
    for (const int e : graph.nodes[node].edges) {
      const OnlineEdge<d>& edge = graph.edges[e];
      if (edge.standing == Standing::in_use && edge.shape == Shape::point &&
          edge.from != graph.world && edge.to == node) {
        return edge.from;
      }
    }
    return graph.world;
  }

  std::unique_ptr<Smoother<d>> last_smoother() const {
    return smoother_at(Version::last, graph.answer,
                       [&](int e) { return graph.edges[e].standing == Standing::held_back; });
  }

  std::unique_ptr<Smoother<d>> smoother_at(Version version, const std::vector<Frame<d>>& values,
                                           Callback<bool(int)> is_held_back) const {
    auto smoother = std::make_unique<Smoother<d>>(graph, options.tolerance);
    for (int slot = 0; slot < graph.node_slots(); ++slot) {
      const OnlineNode<d>& node = graph.nodes[slot];
      if (node.is_in(version)) {
        smoother->set_node(slot, values[slot],
                           version == Version::last ? !node.is_fixed : !node.fixed_at);
      }
    }
    // Whole edges go first, so that no other gets a hold in their place.
    const Buffer<int> edges = graph.edges_in(version);
    for (const bool are_whole : {true, false}) {
      for (const int e : edges) {
        const OnlineEdge<d>& edge = graph.edges[e];
        if (edge.axes == 0 || is_held_back(e) || (edge.axes == size) != are_whole) continue;
        smoother->add_edge(e, edge.kernel.weight(smoother->chi2_of(edge)));
      }
    }
    smoother->rest();
    return smoother;
  }

  SPECSYNC_DETAIL_COLD void restart(Attempt& attempt, UpdateReport& report) const {
    attempt.smoother.reset();
    BatchAnswer<d> answer = solve_in_batch(graph, options);
    const Result<d>& result = answer.result;
    report = {result.status,
              result.message,
              result.ok() ? result.warnings : std::vector<Warning>(),
              true,
              {},
              {}};
    if (!report.ok()) return;
    attempt.smoother =
        smoother_at(Version::next, answer.values, [&](int e) { return answer.is_held_back[e]; });
    if (!is_finite(attempt.smoother->total().chi2)) {
      report.status = Status::numerical_failure;
      report.message = "the arithmetic overflowed";
    }
    attempt.verdicts.note_review(result.noise_scale.value_or(1),
                                 static_cast<double>(graph.store.size()));
  }

  /// False if the batch solver is needed.
  bool update_locally(Attempt& attempt, UpdateReport& report) const try {
    if (!attempt.smoother) attempt.smoother = last_smoother();
    LocalUpdate<d> local(graph, options, *attempt.smoother, attempt.verdicts);
    if (!local.run(attempt.newest)) return false;
    if (local.plausible_cost == 0 || local.added_cost <= local.plausible_cost) return true;
    report.warnings.push_back({WarningKind::suspect_closures, 1, 0,
                               text("the new measurements add ", rounded(local.added_cost),
                                    " to chi2, which points to a false one or to overconfident "
                                    "information; try --robust (robust.enabled)")});
    return true;
  } catch (const Cancelled&) {
    report.status = Status::cancelled;
    report.message = cancelled_message;
    return true;
  } catch (const UndefinedResidual&) {
    return false;  // the batch solver's steps can keep within a domain
  } catch (const ResidualError& error) {
    if (!graph.edges[error.handle.slot].is_leaving) throw;
    return false;
  }

  void commit(Attempt attempt, UpdateReport& report) {
    Smoother<d>& smoother = *attempt.smoother;
    const auto standing_of = [&](int e) {
      return graph.edges[e].axes == 0 || smoother.system().has_edge(e) ? Standing::in_use
                                                                       : Standing::held_back;
    };
    Buffer<int> judged;
    if (report.used_batch_solver) judged = graph.edges_in(Version::next);
    for (const int e : graph.arriving) {
      if (!report.used_batch_solver && !graph.edges[e].is_leaving) judged.push_back(e);
    }
    for (const int e : judged) {
      const bool was_held_back = graph.edges[e].standing == Standing::held_back;
      if (was_held_back == (standing_of(e) == Standing::held_back)) continue;
      (was_held_back ? report.readmitted : report.held_back).push_back(graph.store.handle(e));
    }
    chi2 = std::max(smoother.total().chi2, 0.0);  // nothing from here on can throw
    for (const int e : judged) graph.edges[e].standing = standing_of(e);
    for (const int node : smoother.moved()) {
      graph.answer[node] = smoother.values().frame(node);
      movements.note(node);
    }
    graph.commit();

    smoother_ = std::move(attempt.smoother);
    verdicts_ = attempt.verdicts;
    newest_ = attempt.newest;
    covariances_.reset();
  }

  std::unique_ptr<Smoother<d>> smoother_;
  Verdicts verdicts_;
  Small<d, d> newest_ = Small<d, d>::identity();  ///< the rotation of the last pose to be placed
  std::shared_ptr<const Covariances<d>> covariances_;
};

}  // namespace specsync::detail
