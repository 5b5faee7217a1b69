#pragma once

// A start for a g2o graph in 3D. Copy this file into your project.

#include <g2o/core/robust_kernel_impl.h>
#include <g2o/core/sparse_optimizer.h>
#include <g2o/types/slam3d/types_slam3d.h>

#include <algorithm>
#include <cmath>
#include <specsync/projection.hpp>
#include <specsync/spectral_init.hpp>
#include <vector>

namespace recipes {

/// The optimizer owns the edges.
struct G2oConversion {
  using Edges = std::vector<g2o::OptimizableGraph::Edge*>;

  specsync::PoseGraph<3> graph;
  Edges measurements;  ///< the edge of each of graph.measurements()
  Edges observations;  ///< and of each of graph.observations()
  Edges left_out;
  Edges without_loss;  ///< passed on without their kernel, such as Tukey's or DCS
};

/// g2o does not normalize every quaternion that it reads.
inline Eigen::Isometry3d rigid(const Eigen::Isometry3d& pose) {
  return specsync::make_pose<3>(specsync::project_to_rotation<3>(pose.linear()),
                                pose.translation());
}

/// None for a kernel of another kind.
inline specsync::Kernel kernel_of(const g2o::OptimizableGraph::Edge& edge) {
  const g2o::RobustKernel* kernel = edge.robustKernel();
  if (dynamic_cast<const g2o::RobustKernelHuber*>(kernel) != nullptr) {
    return specsync::Kernel::huber(kernel->delta());
  }
  if (dynamic_cast<const g2o::RobustKernelCauchy*>(kernel) != nullptr) {
    return specsync::Kernel::cauchy(kernel->delta());
  }
  if (dynamic_cast<const g2o::RobustKernelGemanMcClure*>(kernel) != nullptr) {
    return specsync::Kernel::geman_mcclure(std::sqrt(kernel->delta()));  // its delta is a chi2
  }
  return {};
}

/// False if it is of another type.
inline bool add_edge(specsync::PoseGraph<3>& graph, const g2o::OptimizableGraph::Edge& any) {
  // g2o uses half angles.
  const Eigen::DiagonalMatrix<double, 6> per_radian(1, 1, 1, 0.5, 0.5, 0.5);
  const specsync::Kernel kernel = kernel_of(any);
  const auto id = [&](int k) { return static_cast<specsync::Id>(any.vertex(k)->id()); };
  const auto mount = [&](int k) {
    return rigid(static_cast<const g2o::ParameterSE3Offset*>(any.parameter(k))->offset());
  };
  if (const auto* mounted = dynamic_cast<const g2o::EdgeSE3Offset*>(&any)) {
    graph.add_between_sensors(id(0), id(1), rigid(mounted->measurement()),
                              per_radian * mounted->information() * per_radian, mount(0), mount(1),
                              kernel);
  } else if (const auto* edge = dynamic_cast<const g2o::EdgeSE3*>(&any)) {
    graph.add(id(0), id(1), rigid(edge->measurement()),
              per_radian * edge->information() * per_radian, kernel);
  } else if (const auto* seen = dynamic_cast<const g2o::EdgeSE3PointXYZ*>(&any)) {
    graph.add_sighting(id(0), id(1), seen->measurement(), seen->information(), mount(0), kernel);
  } else if (const auto* prior = dynamic_cast<const g2o::EdgeSE3Prior*>(&any)) {
    graph.add_pose_prior(id(0), rigid(prior->measurement()),
                         per_radian * prior->information() * per_radian, mount(0), kernel);
  } else if (const auto* gps = dynamic_cast<const g2o::EdgeSE3XYZPrior*>(&any)) {
    graph.add_position_prior(id(0), gps->measurement(), gps->information(), kernel);
  } else if (const auto* marker = dynamic_cast<const g2o::EdgeXYZPrior*>(&any)) {
    graph.add_landmark_prior(id(0), marker->measurement(), marker->information(), kernel);
  } else {
    return false;
  }
  return true;
}

/// Takes the edges that initializeOptimization(level) does: those of that level, or all if it is
/// negative. They stay in the order they were added.
inline G2oConversion convert(const g2o::SparseOptimizer& optimizer, int level = 0) {
  G2oConversion made;
  for (const auto& [id, any] : optimizer.vertices()) {
    if (!static_cast<const g2o::OptimizableGraph::Vertex*>(any)->fixed()) continue;
    if (const auto* pose = dynamic_cast<const g2o::VertexSE3*>(any)) {
      made.graph.fix_pose(id, rigid(pose->estimate()));
    }
    if (const auto* point = dynamic_cast<const g2o::VertexPointXYZ*>(any)) {
      made.graph.fix_landmark(id, point->estimate());
    }
  }
  G2oConversion::Edges edges;
  for (g2o::HyperGraph::Edge* each : optimizer.edges()) {
    auto* edge = static_cast<g2o::OptimizableGraph::Edge*>(each);
    if (level < 0 || edge->level() == level) edges.push_back(edge);
  }
  std::sort(edges.begin(), edges.end(), g2o::OptimizableGraph::EdgeIDCompare());
  for (g2o::OptimizableGraph::Edge* edge : edges) {
    if (!add_edge(made.graph, *edge)) {
      made.left_out.push_back(edge);
      continue;
    }
    made.measurements.resize(made.graph.size(), edge);
    made.observations.resize(made.graph.observations().size(), edge);
    if (edge->robustKernel() != nullptr && kernel_of(*edge).loss == specsync::Loss::none) {
      made.without_loss.push_back(edge);
    }
  }
  return made;
}

/// The same, with no word of what it leaves out.
inline specsync::PoseGraph<3> graph_of(const g2o::SparseOptimizer& optimizer) {
  return convert(optimizer).graph;
}

/// The edges that were rejected. setLevel(1) switches one off.
inline G2oConversion::Edges rejected(const G2oConversion& conversion,
                                     const specsync::Result<3>& result) {
  G2oConversion::Edges edges;
  for (const std::size_t k : result.rejected) edges.push_back(conversion.measurements[k]);
  for (const std::size_t k : result.rejected_observations) {
    edges.push_back(conversion.observations[k]);
  }
  return edges;
}

/// Fixed vertices are in the result as they were.
inline void set_estimates(g2o::SparseOptimizer& optimizer, const specsync::Result<3>& result) {
  for (const auto& [id, pose] : result.poses()) {
    static_cast<g2o::VertexSE3*>(optimizer.vertex(static_cast<int>(id)))->setEstimate(pose);
  }
  for (const auto& [id, position] : result.landmark_positions()) {
    static_cast<g2o::VertexPointXYZ*>(optimizer.vertex(static_cast<int>(id)))
        ->setEstimate(position);
  }
}

}  // namespace recipes
